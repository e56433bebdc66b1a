"""A model provider on loopback. It follows a script, and keeps what it got.

It speaks the four dialects and Bedrock's Converse, and refuses what their vendors refuse.
"""

import contextlib
import itertools
import ssl
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any, Self
from urllib.parse import unquote

import httpx
from inspect_ai.model import Model, get_model

from dish.models.provider_errors import ProviderError, read_answer
from dish.scripted import converse, replies, rules
from dish.scripted.signatures import Signatures
from dish_proxy.shared.dialects import dialect_for_path
from dish_proxy.shared.dialects.base import Dialect
from dish_proxy.shared.dialects.view import Draft
from dish_proxy.shared.jsonio import Json, dumps, loads

KEY = "loopback-key-0123456789"
_VENDORS = {"responses": "openai", "chat": "openai", "gemini": "google"}
# Inspect asks OpenAI this once, to learn whether the account gets reasoning summaries.
_INSPECTS_PROBE = "Please say 'hello, world'"


@dataclass(frozen=True)
class Received:
    dialect: Dialect
    path: str
    headers: dict[str, str]
    body: Json


@dataclass(frozen=True)
class Raw:
    """A response, byte for byte."""

    status: int
    body: bytes
    headers: dict[str, str] = field(default_factory=lambda: {"content-type": "application/json"})


class LoopbackProvider:
    def __init__(
        self,
        script: Callable[[Received], Draft | Json | Raw],
        strict: bool = True,
        tls: ssl.SSLContext | None = None,
        binds_reasoning: bool = False,
    ) -> None:
        self.script = script
        self.received: list[Received] = []
        # Why each request that broke a vendor's rule got a 400. The script never saw those.
        self.refused: list[str] = []
        self._strict = strict
        self._signatures = Signatures(binds_reasoning)
        provider = self

        class Handler(BaseHTTPRequestHandler):
            protocol_version = "HTTP/1.1"
            disable_nagle_algorithm = True

            def do_POST(self) -> None:
                body = self.rfile.read(int(self.headers["content-length"]))
                headers = {name.lower(): value for name, value in self.headers.items()}
                response = provider._respond(self.path, headers, body)
                self.send_response(response.status)
                for name, value in {
                    "content-length": len(response.body),
                    **response.headers,
                }.items():
                    self.send_header(name, str(value))
                with contextlib.suppress(ConnectionError):  # an audit may end with a call open
                    self.end_headers()
                    self.wfile.write(response.body)

            def log_message(self, format: str, *args: Any) -> None:
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        if tls:
            self._server.socket = tls.wrap_socket(self._server.socket, server_side=True)
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{self._server.server_port}"

    def __enter__(self) -> Self:
        threading.Thread(target=self._server.serve_forever, args=[0.02], daemon=True).start()
        return self

    def __exit__(self, *_error: object) -> None:
        self._server.shutdown()
        self._server.server_close()

    def model(self, api: str, name: str, **options: Any) -> Model:
        """Inspect's real provider, pointed here. `api` names a dialect or one of its providers."""
        provider = _VENDORS.get(api, api)
        if provider == "bedrock":
            keys = {"aws_access_key_id": KEY, "aws_secret_access_key": KEY}
            options |= keys | {"region_name": "us-east-1"}
        prefix = "" if provider in ("anthropic", "google", "bedrock") else "/v1"
        return get_model(
            f"{provider}/{name}", base_url=self.url + prefix, api_key=KEY, memoize=False, **options
        )

    def _respond(self, path: str, headers: dict[str, str], data: bytes) -> Raw:
        route = unquote(path.partition("?")[0])
        if route.endswith(("/count_tokens", "/input_tokens", ":countTokens")):
            count = len(data) // 4
            return Raw(200, dumps({"input_tokens": count, "totalTokens": count}))
        if match := converse.PATH.search(route):
            return self._converse(match[1], path, headers, loads(data))
        dialect = dialect_for_path(route)
        if dialect is None:
            return Raw(404, b"{}")
        body = loads(data)
        model = dialect.model(route, body)
        if body.get("input") == _INSPECTS_PROBE:
            return Raw(200, dumps(dialect.write_answer(Draft("hello, world"), model)))
        request = Received(dialect, path, headers, body)
        if refusal := self._refusal(request, rules.objections(dialect, model, body)):
            return Raw(400, dumps(dialect.error(400, refusal)))
        answer = self._answer(request, model)
        if isinstance(answer, Raw):
            return answer
        if dialect.streams(route, body):
            return Raw(200, replies.stream(dialect, answer), {"content-type": "text/event-stream"})
        return Raw(200, dumps(replies.whole(dialect, answer)))

    def _converse(self, model: str, path: str, headers: dict[str, str], body: Json) -> Raw:
        request = Received(converse.DIALECT, path, headers, converse.as_messages(model, body))
        if refusal := self._refusal(request, converse.objections(model, body)):
            kind = {"x-amzn-errortype": "ValidationException"}
            return Raw(400, dumps({"message": refusal}), kind)
        answer = self._answer(request, model)
        if isinstance(answer, Raw):
            return answer
        return Raw(200, dumps(converse.from_message(replies.whole(converse.DIALECT, answer))))

    def _refusal(self, request: Received, objections: Iterator[str]) -> str | None:
        self.received.append(request)
        unsigned = self._signatures.objections(request.dialect, request.body)
        unasked = rules.missing_betas(request.headers, request.body)
        refusal = (
            next(itertools.chain(objections, unasked, unsigned), None) if self._strict else None
        )
        if refusal:
            self.refused.append(refusal)
        return refusal

    def _answer(self, request: Received, model: str) -> Json | Raw:
        answer = self.script(request)
        if isinstance(answer, Draft):
            answer = replies.render(request.dialect, answer, model)
        with contextlib.suppress(ProviderError, LookupError):  # a script may send anything
            sent = answer
            if isinstance(sent, Raw):
                response = httpx.Response(sent.status, headers=sent.headers)
                sent = read_answer(request.dialect, response, sent.body)
            self._signatures.remember(request.dialect, request.body, sent)
        return answer
