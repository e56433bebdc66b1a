"""Where things are inside every sandbox, whichever runtime made it.

The names of the user, host and folders are odd on purpose: a search for them in a
request can match nothing else.
"""

UID = 1000
USER = "u83d1"
HOSTNAME = "box-59fa"
HOME = f"/home/{USER}"
WORKDIR = "/srv/proj-4e7b"

SCAFFOLD_DIR = "/opt/scaffold"  # the scaffold's packages, scaffold.toml and auditor.md
RUNTIME_DIR = "/opt/dish"  # Node, the proxy and its libraries
PYTHON = f"{RUNTIME_DIR}/bin/python3"
MCP_PATH = "/mcp"  # below the proxy's URL


def module_command(module: str) -> list[str]:
    """Run one of the proxy's modules, deaf to all files that the scaffold can write."""
    start = (
        f"import runpy,sys;sys.path[:0]=['{RUNTIME_DIR}/proxy','{RUNTIME_DIR}/lib'];"
        f"runpy.run_module('{module}',run_name='__main__')"
    )
    return [PYTHON, "-I", "-S", "-c", start]
