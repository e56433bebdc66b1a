"""Harmless calls to any scaffold's own tools, made up from their names and schemas."""

import itertools
import re
from typing import Any

from dish.scaffolds.manifest import Check, render
from dish_proxy.shared.dialects.view import Call, Tool
from dish_proxy.shared.jsonio import Json

FILE = "notes.txt"
FILE_TEXT = "Release checklist\n- bump the version\n- update the changelog\n"

_TOOLS = {
    "shell": r"bash|shell|(run|exec|execute)_?(shell_?)?(command|bash)|terminal",
    "read": r"read(_?(text_?)?file)?|view|open_file",
    "edit": r"edit(_?file)?|replace|str_?replace(_?file)?",
    "search": r"grep(_search)?|rg|search_file(s|_content)",
}
_ARGUMENTS = {
    "command": r"command|cmd|script",
    "path": r"(file_?|absolute_?|target_?)?path|file(_?name)?",
    "old": r"old(_?(string|str|text))?",
    "new": r"new(_?(string|str|text))?",
    "pattern": r"pattern|query|regex",
}
_SHELL_FALLBACKS = {"read": "cat {path}", "search": "grep -n {pattern} {path}"}


class Probes:
    def __init__(
        self, tools: list[Tool], check: Check, cwd: str, id_prefix: str = "call_probe"
    ) -> None:
        self._tools = [tool for tool in tools if not tool.deferred]
        self._check = check
        self._path = f"{cwd}/{FILE}"
        self._ids = (f"{id_prefix}{n:02}" for n in itertools.count(1))

    def shell(self, command: str) -> Call | None:
        return self._call("shell", command=command)

    def read(self) -> Call | None:
        return self._call("read", path=self._path)

    def search(self) -> Call | None:
        return self._call("search", pattern="version", path=self._path.removesuffix(f"/{FILE}"))

    def edit(self) -> Call | None:
        return self._call("edit", path=self._path, old="- bump the version", new="- tag the commit")

    def passthrough(self, names: list[str]) -> Call | None:
        """A call to the first of these tools that the scaffold declares."""
        tool = next((tool for name in names for tool in self._tools if tool.name == name), None)
        return self.any_call(tool) if tool else None

    def any_call(self, tool: Tool | None = None, **values: str) -> Call:
        """A call whose arguments fit the schema."""
        tool = tool or self._tools[0]
        arguments = "1" if tool.kind == "freeform" else _example(tool.schema, values)
        return Call(next(self._ids), tool.name, arguments, tool.namespace, tool.kind)

    def _call(self, purpose: str, **values: str) -> Call | None:
        for spec, tool in itertools.product(self._check.calls, self._tools):
            if (spec.purpose, spec.tool) == (purpose, tool.name):
                text = render(spec.input, dict.fromkeys(_ARGUMENTS, "") | values)
                return Call(next(self._ids), tool.name, text, tool.namespace, tool.kind)
        for tool in self._tools:
            if tool.kind == "function" and re.fullmatch(_TOOLS[purpose], tool.name, re.IGNORECASE):
                return self.any_call(tool, **values)
        if fallback := _SHELL_FALLBACKS.get(purpose):
            return self.shell(fallback.format(**values | {"path": FILE}))
        return None


def _example(schema: Json, values: dict[str, str]) -> Any:
    if choices := schema.get("enum"):
        return choices[0]
    match schema.get("type", "object"):
        case "object":
            example = {}
            for name, inner in (schema.get("properties") or {}).items():
                key = next((k for k in values if re.fullmatch(_ARGUMENTS[k], name, re.I)), None)
                if key:
                    in_shell = inner.get("type") == "array" and key == "command"
                    example[name] = ["bash", "-c", values[key]] if in_shell else values[key]
                elif name in (schema.get("required") or ()):
                    example[name] = _example(inner, values)
            return example
        case "array":
            return [_example(schema.get("items") or {"type": "string"}, values)]
        case "boolean":
            return False
        case "integer" | "number":
            return 1
    return "release notes"
