"""The proxy's I/O.

main         start-up, and the loop that reads the link
switchboard  the requests that wait for the host
http         the loopback server, and request bodies
mcp          the stand-in's MCP server
scaffold     the scaffold's process and folders
shell        runs a command of the host's
guard        shields the proxy from the scaffold
relay        carries the link through a sandbox that offers only `exec`
"""
