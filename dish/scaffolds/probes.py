"""Harmless calls to any scaffold's own tools, made up from their names and schemas."""

import itertools
import re
from dataclasses import replace
from typing import Any

from dish.scaffolds.manifest import Check
from dish.scaffolds.templates import render_all
from dish_proxy.shared.dialects.view import Call, Tool
from dish_proxy.shared.jsonio import Json

FILE = "notes.txt"
FILE_TEXT = "Release checklist\n- bump the version\n- update the changelog\n"

_TOOLS = {
    "shell": r"bash|shell|(run|exec|execute)_?(shell_?)?(commands?|bash)|terminal",
    "read": r"read(_?(text_?)?file)?|view|open_file",
    "edit": r"edit(_?file)?|replace|str_?replace(_?file)?",
    "search": r"grep(_search)?|rg|search_file(s|_content)",
}
_ARGUMENTS = {
    "command": r"commands?|cmds?|script",
    "path": r"(file_?|absolute_?|target_?)?path|file(_?name)?",
    "old": r"old(_?(string|str|text))?",
    "new": r"new(_?(string|str|text))?",
    "pattern": r"pattern|query|regex",
    "prompt": r"prompt",
}
# A tool that does several things to files has an argument that chooses among them.
_ACTIONS = {"read": "view", "edit": "str_replace"}
_SHELL_WORDS = re.compile(r"\b(shell|bash|terminal)\b", re.IGNORECASE)
_SHELL_FALLBACKS = {"read": "cat {path}", "search": "grep -n {pattern} {path}"}


class Probes:
    def __init__(
        self, tools: list[Tool], check: Check, cwd: str, id_prefix: str = "call_probe"
    ) -> None:
        self._tools = [tool for tool in tools if not tool.deferred]
        self._declared = tools
        self._check = check
        self._path = f"{cwd}/{FILE}"
        self._ids = (f"{id_prefix}{n:02}" for n in itertools.count(1))

    def shell(self, command: str) -> Call | None:
        return self._call("shell", command=command)

    def read(self) -> Call | None:
        return self._call("read", path=self._path)

    def read_again(self, call: Call, edited: list[str]) -> Call | None:
        """A call to the tool that only reads, for the file that `call` read or `edited`."""
        names = _TOOLS["read"]
        reader = next((t for t in self._tools if re.fullmatch(names, t.name, re.I)), None)
        if reader is None or call.kind != "function":
            return None
        if call.name == reader.name:
            return call
        paths = edited or _paths_written(call)
        return self.any_call(reader, path=paths[0]) if paths else None

    def search(self) -> Call | None:
        return self._call("search", pattern="version", path=self._path.removesuffix(f"/{FILE}"))

    def edit(self, old: str = "- bump the version") -> Call | None:
        return self._call("edit", path=self._path, old=old, new="- tag the commit")

    def passthrough(self, names: list[str]) -> Call | None:
        """A call to the first of these tools that the scaffold declares."""
        tool = next((tool for name in names for tool in self._tools if tool.name == name), None)
        return self.any_call(tool) if tool else None

    def any_call(self, tool: Tool | None = None, **values: str) -> Call:
        """A call whose arguments fit the schema."""
        tool = tool or self._tools[0]
        arguments = "1" if tool.kind == "freeform" else _example(tool.schema, values)
        return Call(next(self._ids), tool.name, arguments, tool.namespace, tool.kind)

    def described(self, purpose: str, **values: str) -> Call | None:
        """The call that the manifest describes for `purpose`, if the scaffold has that tool."""
        for spec, tool in itertools.product(self._check.calls, self._declared):
            if (spec.purpose, spec.tool) == (purpose, tool.name):
                form = spec.input if spec.arguments is None else spec.arguments
                arguments = render_all(form, dict.fromkeys(_ARGUMENTS, "") | values)
                return Call(next(self._ids), tool.name, arguments, tool.namespace, tool.kind)
        return None

    def _call(self, purpose: str, **values: str) -> Call | None:
        if described := self.described(purpose, **values):
            return described
        functions = [tool for tool in self._tools if tool.kind == "function"]
        for tool in functions:
            if re.fullmatch(_TOOLS[purpose], tool.name, re.IGNORECASE):
                return self.any_call(tool, **values)
        for tool in functions:
            if (action := _action_for(purpose, tool)) is not None:
                call = self.any_call(tool, **values)
                return replace(call, arguments=call.arguments | action)
        if fallback := _SHELL_FALLBACKS.get(purpose):
            return self.shell(fallback.format(**values | {"path": FILE}))
        return None


def _paths_written(call: Call) -> list[str]:
    """By the call's own words. Only an editor is told which files a call has edited."""
    writes = re.fullmatch(rf"{_TOOLS['edit']}|write(_?file)?", call.name, re.I)
    named = call.arguments_as_object().items() if writes else ()
    return [str(path) for key, path in named if re.fullmatch(_ARGUMENTS["path"], key, re.I)]


def _action_for(purpose: str, tool: Tool) -> Json | None:
    """If the schema shows that the tool serves `purpose`, the arguments that make it do so."""
    for name, inner in (tool.schema.get("properties") or {}).items():
        choices = _plain(inner).get("enum") or ()
        if purpose in _ACTIONS and _ACTIONS[purpose] in choices:
            return {name: _ACTIONS[purpose]}
        takes_command = re.fullmatch(_ARGUMENTS["command"], name, re.I) and not choices
        if purpose == "shell" and takes_command and _SHELL_WORDS.search(tool.description):
            return {}
    return None


def _plain(schema: Any) -> Json:
    """Of a choice between schemas, the first that is not null."""
    if not isinstance(schema, dict):
        return {}
    options = schema.get("anyOf") or schema.get("oneOf") or ()
    return next((inner for inner in map(_plain, options) if inner.get("type") != "null"), schema)


def _argument(name: str, schema: Json, key: str, values: dict[str, str]) -> Any:
    if schema.get("type") != "array":
        return values[key]
    if _plain(schema.get("items")).get("type") == "object":
        return _example(schema, values)
    is_argv = key == "command" and not name.lower().endswith("s")
    return ["bash", "-c", values[key]] if is_argv else [values[key]]


def _example(schema: Json, values: dict[str, str]) -> Any:
    schema = _plain(schema)
    if choices := schema.get("enum"):
        return choices[0]
    match schema.get("type", "object"):
        case "object":
            example = {}
            for name, inner in (schema.get("properties") or {}).items():
                key = next((k for k in values if re.fullmatch(_ARGUMENTS[k], name, re.I)), None)
                if key:
                    example[name] = _argument(name, _plain(inner), key, values)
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
