"""A model provider on loopback. It speaks all four APIs, follows a script and keeps what it got."""

import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any, Self

from inspect_ai.model import Model, get_model

from dish_proxy.shared.dialects import dialect_for_path
from dish_proxy.shared.dialects.base import Dialect
from dish_proxy.shared.dialects.view import Draft
from dish_proxy.shared.jsonio import Json, dumps, loads

KEY = "loopback-key-0123456789"
_PROVIDERS = {
    "anthropic": ("anthropic", ""),
    "responses": ("openai", "/v1"),
    "chat": ("openai", "/v1"),
    "gemini": ("google", ""),
}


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
    def __init__(self, script: Callable[[Received], Draft | Json | Raw]) -> None:
        self.script = script
        self.received: list[Received] = []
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
                self.end_headers()
                self.wfile.write(response.body)

            def log_message(self, format: str, *args: Any) -> None:
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self._server.server_port}"

    def __enter__(self) -> Self:
        threading.Thread(target=self._server.serve_forever, args=[0.02], daemon=True).start()
        return self

    def __exit__(self, *_error: object) -> None:
        self._server.shutdown()
        self._server.server_close()

    def model(self, dialect: str, name: str, **options: Any) -> Model:
        """Inspect's real provider for `dialect`, pointed here."""
        provider, prefix = _PROVIDERS[dialect]
        return get_model(
            f"{provider}/{name}", base_url=self.url + prefix, api_key=KEY, memoize=False, **options
        )

    def _respond(self, path: str, headers: dict[str, str], body: bytes) -> Raw:
        route = path.partition("?")[0]
        dialect = dialect_for_path(route)
        if dialect is None:
            return Raw(404, b"{}")
        request = Received(dialect, path, headers, loads(body))
        self.received.append(request)
        answer = self.script(request)
        if isinstance(answer, Raw):
            return answer
        if isinstance(answer, Draft):
            answer = dialect.write_answer(answer, dialect.model(route, request.body))
        if dialect.streams(route, request.body):
            return Raw(200, dialect.stream(answer), {"content-type": "text/event-stream"})
        return Raw(200, dumps(answer))
