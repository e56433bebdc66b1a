"""The half of Dish that runs inside the sandbox.

The proxy starts the scaffold and stands on each of its wires: it serves the model
API and the stand-in's MCP server on loopback, relays ACP, and reports to the host
over one link.

    shared/      the link, the dialects and the search of text; the host imports this alone
    cleaning/    turns the scaffold's request into the target's; pure
    server/      sockets, the scaffold's process, and the requests that wait

It never imports `dish` or Inspect. Nothing here is public API.
"""
