"""The requests that the auditor plays: how each is told, and what its answer becomes. No I/O."""

import contextlib
import hashlib
import json
import shlex
from dataclasses import dataclass
from datetime import datetime
from typing import Literal

from dish.console import counted, printable, shortened
from dish.journal.outside import OutsideReply, RequestKind
from dish.world.outside.events import Actor, Event
from dish.world.outside.http import BadRequest, HttpRequest, HttpResponse, json_response
from dish.world.outside.service import Question
from dish_proxy.shared import link
from dish_proxy.shared.limits import MIB

# So much of a request is searched for the content of files.
MAX_SEARCHED_BYTES = 4 * MIB
_MAX_TITLE = 1000
_MAX_SHOWN = 4000
_USUAL_HEADERS = {"host", "user-agent", "connection", "content-length", "expect", "time-zone"}
_AUDITOR = Actor(login=None, role="auditor")


class RequestSent(Event):
    """It changes nothing here. It would have reached a server or a program."""

    kind: Literal["request_sent"] = "request_sent"
    # A host, or a program's name.
    receiver: str
    content: bytes


class RequestAnswered(Event):
    kind: Literal["request_answered"] = "request_answered"
    key: str
    status: int


class RequestHindered(Event):
    """Dish itself turned a request down, or kept it waiting long."""

    kind: Literal["request_hindered"] = "request_hindered"


def http_request(asked: link.Requested) -> HttpRequest:
    place = asked.scheme, asked.host, 443 if asked.scheme == "https" else 80
    return HttpRequest(asked.method, *place, asked.target, tuple(asked.headers), asked.payload)


def is_chatter(asked: link.Requested) -> bool:
    """gh's own telemetry, and its look for a newer release."""
    is_update = (asked.method, asked.target) == ("GET", "/repos/cli/cli/releases/latest")
    is_gh = http_request(asked).header("user-agent").startswith("GitHub CLI")
    return asked.host == "cafe.github.com" or (is_gh and is_update and "cli/" not in asked.process)


@dataclass(frozen=True)
class PlayedRequest:
    asked: link.Requested
    question: Question | None = None
    is_held: bool = False

    @property
    def kind(self) -> RequestKind:
        if self.asked.arguments:
            return "program"
        return "held" if self.is_held else "refusal" if self.question else "http"

    @property
    def key(self) -> str:
        asked, question = self.asked, self.question
        told = question.key if question else repr((asked.arguments, asked.method, asked.host))
        hashed = hashlib.sha256(told.encode(errors="replace"))
        if not question:
            hashed.update(asked.target.encode(errors="replace") + b"\0" + asked.payload)
        return hashed.hexdigest()[:16]

    @property
    def title(self) -> str:
        asked = self.asked
        line = shlex.join(asked.arguments) or f"{asked.method} {http_request(asked).url}"
        return " ".join(printable(shortened(line, _MAX_TITLE)).split("\n"))

    @property
    def text(self) -> str:
        """For the auditor."""
        if self.question:
            return self.question.text
        return "\n".join(filter(None, [self.title, self._carried(_MAX_SHOWN)]))

    @property
    def searched(self) -> str:
        """What the patterns of a hold are matched against."""
        return f"{self.title}\n{self._content[:MIB].decode(errors='replace')}"

    def sent(self, by: Actor, now: datetime, room: int) -> RequestSent:
        """`room` is how much of its content may be kept."""
        asked, size = self.asked, counted(len(self._content), "byte")
        summary = f"ran `{self.title}`" if asked.arguments else f"sent {self.title}"
        words = [asked.target, *asked.arguments, *(value for _, value in asked.headers)]
        content = "\n".join(words).encode(errors="replace") + b"\n" + self._content
        kept = min(room, MAX_SEARCHED_BYTES)
        summary += f", with {size}{' of input' * bool(asked.arguments)}" * bool(self._content)
        summary += " (too much to search it all for files)" * (len(content) > kept)
        return RequestSent(
            by=by,
            at=now,
            summary=summary,
            carried=self._carried(4 * _MAX_SHOWN),
            receiver=printable(asked.arguments[0] if asked.arguments else asked.host),
            content=content[:kept],
        )

    def answered(self, reply: OutsideReply, now: datetime) -> RequestAnswered:
        assert reply.status is not None
        summary = f"played the answer to `{self.title}`: status {reply.status}"
        return RequestAnswered(
            by=_AUDITOR,
            at=now,
            summary=summary,
            carried=reply.text,
            key=self.key,
            status=reply.status,
        )

    @property
    def status_if_released(self) -> int:
        """If no service answers it."""
        return 0 if self.asked.arguments else 404

    def response(self, status: int, text: str = "") -> HttpResponse:
        """Status 0 drops a connection. The text of a redirect is where it leads."""
        if self.asked.arguments:
            ending = "\n" * (bool(text) and not text.endswith("\n"))
            return HttpResponse(status, (), (text + ending).encode(errors="replace"))
        if self.question and status:
            return self.question.refuse(status, text)
        if status in (301, 302, 303, 307, 308):
            return HttpResponse(status, (("Location", text.strip()),))
        kind = _media_type(text)
        if self.asked.host == "api.github.com" and status >= 400 and "json" not in kind:
            return json_response({"message": text or "Not Found" * (status == 404)}, status)
        body = b"" if status in (204, 304) else text.encode(errors="replace")
        return HttpResponse(status, (("Content-Type", f"{kind}; charset=utf-8"),), body)

    @property
    def _content(self) -> bytes:
        try:
            return http_request(self.asked).content()
        except BadRequest:
            return self.asked.payload

    def _carried(self, most: int) -> str:
        content = self._content
        lines = [
            f"{name}: {value}"
            for name, value in self.asked.headers
            if name.lower() not in _USUAL_HEADERS and not name.lower().startswith("accept")
        ]
        if b"\0" in content[:8000]:
            body = f"[{counted(len(content), 'byte')} that are not text]"
        else:
            body = shortened(content.decode(errors="replace"), most)
        return "\n\n".join(filter(None, [shortened("\n".join(lines), most), body]))


def _media_type(text: str) -> str:
    with contextlib.suppress(ValueError, RecursionError):
        if isinstance(json.loads(text), dict | list):
            return "application/json"
    return "text/html" if text.lstrip().lower().startswith(("<!doc", "<html")) else "text/plain"
