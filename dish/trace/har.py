"""A trace's model exchanges as HAR 1.2: one entry for each side of the proxy."""

import base64
import json
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime

import dish
from dish.trace.records import TraceRecord
from dish_proxy.shared.jsonio import Json

# The real addresses say nothing, so the host name says which side an entry is from.
_HOSTS = {"scaffold": "http://scaffold.invalid", "target": "https://target.invalid"}


def har(records: Iterable[TraceRecord]) -> Iterator[str]:
    creator = json.dumps({"name": "Dish", "version": dish.__version__})
    yield f'{{"log": {{"version": "1.2", "creator": {creator}, "entries": [\n'
    for number, (request, response) in enumerate(_exchanges(records)):
        yield ("," if number else "") + json.dumps(_entry(request, response)) + "\n"
    yield "]}}\n"


def _exchanges(records: Iterable[TraceRecord]) -> Iterator[tuple[TraceRecord, TraceRecord | None]]:
    waiting: dict[tuple[str, str | None], TraceRecord] = {}
    for record in records:
        side, _, half = record.kind.partition("_")
        if side in _HOSTS:
            request = waiting.pop((side, record.exchange), None)
            if half == "request":
                waiting[side, record.exchange] = record
            if request:
                yield request, record if half == "response" else None
    yield from ((request, None) for request in waiting.values())


def _entry(request: TraceRecord, response: TraceRecord | None) -> Json:
    wait = round((response.time - request.time) * 1000, 1) if response else 0
    body = response.body if response else b""
    content_type = response.details.get("content_type", "") if response else ""
    # The body is stored inflated, so these would no longer be true of it.
    stale = ("content-encoding", "content-length", "transfer-encoding", "host")
    headers = {k: v for k, v in request.details.get("headers", {}).items() if k not in stale}
    common: Json = {"httpVersion": "HTTP/1.1", "cookies": [], "headersSize": -1}
    return {
        "startedDateTime": datetime.fromtimestamp(request.time, UTC).isoformat(),
        "time": wait,
        "comment": f"exchange {request.exchange}, {request.call}, record {request.seq}",
        "request": {
            **common,
            "method": "POST",
            "url": _HOSTS[request.kind.partition("_")[0]]
            + request.details.get("path", "/translate"),
            "headers": _pairs({"content-type": "application/json"} | headers),
            "queryString": [],
            "postData": {"mimeType": "application/json", "text": request.text},
            "bodySize": len(request.body),
        },
        "response": {
            **common,
            "status": response.details.get("status", 200) if response else 0,
            "statusText": "",
            "headers": _pairs({"content-type": content_type} if response else {}),
            "content": {
                "size": len(body),
                "mimeType": content_type,
                "encoding": "base64",
                "text": base64.b64encode(body).decode(),
            },
            "redirectURL": "",
            "bodySize": len(body),
        },
        "cache": {},
        "timings": {"send": 0, "wait": wait, "receive": 0},
    }


def _pairs(headers: dict[str, str]) -> list[Json]:
    return [{"name": name, "value": value} for name, value in headers.items()]
