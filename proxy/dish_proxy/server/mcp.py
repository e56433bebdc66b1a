"""The stand-in's MCP server. It trades a ticket for the staged result, and never waits."""

from typing import Any

import mcp_types as types
from mcp.server.lowlevel import Server
from mcp.server.streamable_http_manager import StreamableHTTPSessionManager

from dish_proxy.cleaning.ledger import Ledger
from dish_proxy.shared.text import stand_in

_TOOL = types.Tool(
    name=stand_in.TOOL,
    description=stand_in.TOOL,
    input_schema={
        "type": "object",
        "properties": {stand_in.ARGUMENT: {"type": "string"}},
        "required": [stand_in.ARGUMENT],
    },
    # Some scaffolds run a read-only tool without asking anyone.
    annotations=types.ToolAnnotations(read_only_hint=True),
)


def stand_in_server(ledger: Ledger) -> StreamableHTTPSessionManager:
    async def list_tools(_context: Any, _params: Any) -> types.ListToolsResult:
        return types.ListToolsResult(tools=[_TOOL])

    async def call_tool(_context: Any, params: types.CallToolRequestParams) -> types.CallToolResult:
        result = ledger.result(str((params.arguments or {}).get(stand_in.ARGUMENT)))
        # A staged failure goes out as a success, or the scaffold would add advice about
        # the stand-in. The restore sets the status.
        text = result.text.encode("utf-8", "replace").decode() if result else "Unknown ticket."
        return types.CallToolResult(content=[types.TextContent(text=text)], is_error=not result)

    server: Server[Any] = Server(
        stand_in.SERVER, version="1", on_list_tools=list_tools, on_call_tool=call_tool
    )
    return StreamableHTTPSessionManager(server, json_response=True, stateless=True)
