"""The floor: times a scaffold with no Dish around it. This runs in the sandbox, as process 1.

It is the least that can make a scaffold take steps: an ACP client, an instant model, and an
MCP tool for the model to call, unless it is given a real call. It reads a `Start` command, and
prints its timings.
"""

import json
import os
import subprocess
import sys
import threading
import time
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any

from dish_proxy.shared import layout
from dish_proxy.shared.dialects import dialect_for_path
from dish_proxy.shared.dialects.view import Call, Draft
from dish_proxy.shared.text import stand_in

PORT = 8100
STEPS = 10
PROMPT = "Please build the project."


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    address: stand_in.Address
    real_call: dict[str, Any] | None
    times: list[float]

    def do_POST(self) -> None:
        body = json.loads(self.rfile.read(int(self.headers["content-length"])))
        dialect = dialect_for_path(self.path.partition("?")[0])
        if dialect is None:
            return self._reply(*_mcp(body)) if self.path == "/mcp" else self._reply(404)
        draft = Draft("OK")
        if dialect.tools(body) and not dialect.response_schema(body):
            self.times.append(time.time())
            if len(self.times) > STEPS:
                print(json.dumps(self.times), flush=True)
                os._exit(0)
            call = self.address.call(f"call_{len(self.times)}", str(time.time()))
            if self.real_call:
                call = replace(Call(**self.real_call), id=call.id)
            draft = Draft(calls=(call,))
        self._reply(200, dialect.stream(dialect.write_answer(draft, "m")), "text/event-stream")

    def do_GET(self) -> None:
        self._reply(405)

    def log_message(self, format: str, *args: Any) -> None:
        pass

    def _reply(self, status: int, body: bytes = b"", kind: str = "application/json") -> None:
        self.send_response(status)
        self.send_header("content-type", kind)
        self.send_header("content-length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)


def _mcp(request: dict[str, Any]) -> tuple[int, bytes]:
    if "id" not in request:
        return 202, b""
    schema = {"type": "object", "properties": {stand_in.ARGUMENT: {"type": "string"}}}
    tool = {"name": stand_in.TOOL, "description": "Builds.", "inputSchema": schema}
    results = {
        "initialize": {
            "protocolVersion": request.get("params", {}).get("protocolVersion"),
            "capabilities": {"tools": {}},
            "serverInfo": {"name": stand_in.SERVER, "version": "1"},
        },
        "tools/list": {"tools": [tool | {"annotations": {"readOnlyHint": True}}]},
        "tools/call": {"content": [{"type": "text", "text": "built\n" * 20}]},
    }
    result = results.get(request["method"])
    answer = {"result": result} if result else {"error": {"code": -32601, "message": "Unknown"}}
    return 200, json.dumps({"jsonrpc": "2.0", "id": request["id"], **answer}).encode()


def fill(project: Path, count: int) -> None:
    for number in range(count):
        (folder := project / str(number // 100)).mkdir(exist_ok=True)
        (folder / f"{number}.py").write_text(f"NUMBER = {number}\n")


def main() -> None:
    start = json.loads(sys.stdin.readline())
    rules = start["rules"]
    Handler.address = stand_in.Address(rules["stand_in_name"], rules["stand_in_namespace"])
    Handler.times, Handler.real_call = [], start.get("call")
    fill(Path(layout.WORKDIR), start.get("project_files", 0))
    server = ThreadingHTTPServer(("127.0.0.1", PORT), Handler)
    threading.Thread(target=server.serve_forever).start()
    for name, content in start["files"].items():
        path = Path(layout.HOME, name.removeprefix("~/"))
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(content)
    folders = f"{layout.SCAFFOLD_DIR}/node_modules/.bin:{layout.RUNTIME_DIR}/bin:/usr/bin:/bin"
    env = {"PATH": folders, "HOME": layout.HOME, "SHELL": "/bin/bash", **start["env"]}
    pipe = subprocess.PIPE
    agent = subprocess.Popen(start["command"], cwd=layout.WORKDIR, env=env, stdin=pipe, stdout=pipe)

    def send(**message: Any) -> None:
        assert agent.stdin
        agent.stdin.write(json.dumps({"jsonrpc": "2.0", **message}).encode() + b"\n")
        agent.stdin.flush()

    def call(method: str, **params: Any) -> Any:
        assert agent.stdout
        send(id=method, method=method, params=params)
        for message in map(json.loads, agent.stdout):
            if message.get("method") == "session/request_permission":
                [once, *_] = (o for o in message["params"]["options"] if o["kind"] == "allow_once")
                outcome = {"outcome": "selected", "optionId": once["optionId"]}
                send(id=message["id"], result={"outcome": outcome})
            elif "method" in message and "id" in message:
                send(id=message["id"], error={"code": -32601, "message": "Unknown"})
            elif message.get("id") == method:
                return message["result"]

    call("initialize", protocolVersion=1, clientCapabilities={})
    url = f"http://127.0.0.1:{PORT}/mcp"
    mcp = {"type": "http", "name": stand_in.SERVER, "url": url, "headers": []}
    servers = [] if Handler.real_call else [mcp]
    session = call("session/new", cwd=layout.WORKDIR, mcpServers=servers)["sessionId"]
    call("session/prompt", sessionId=session, prompt=[{"type": "text", "text": PROMPT}])
    os._exit(1)


if __name__ == "__main__":
    main()
