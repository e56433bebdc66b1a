"""A request's tools, as Inspect's types."""

import copy
from typing import Any, Self

from inspect_ai.tool import ToolInfo, ToolParams
from pydantic import BaseModel

from dish.exchange import Request
from dish_proxy.shared.dialects.base import json_text
from dish_proxy.shared.dialects.view import LoadedTool, Tool

_FREEFORM_SCHEMA = {
    "type": "object",
    "properties": {"input": {"type": "string", "description": "The tool's input, as plain text."}},
    "required": ["input"],
}


class _ScaffoldTool(ToolInfo):
    """At each call Inspect copies a tool for the log, and that copy for hooks and the provider.

    The log keeps its copies to the end of the sample, so the original gives the same one again
    while it is unchanged. A copy of that one is always new, and quicker than by `deepcopy`.
    """

    # Only an original has this. Unlike a private attribute, a slot is not copied or compared.
    __slots__ = ("_logged",)

    def as_original(self) -> Self:
        self._logged: Self = _copy(self)
        return self

    def __deepcopy__(self, memo: object = None) -> Self:
        if not hasattr(self, "_logged"):
            copied: Self = _copy(self)
            return copied
        if self._logged != self:
            self._logged = _copy(self)
        return self._logged


def offered_tools(request: Request) -> dict[str, Tool]:
    """The tools that the model can see, by a name that is unique without a namespace."""
    tools = request.dialect.tools(request.body)
    if any(tool.deferred for tool in tools):
        parts = (part for entry in request.entries for part in entry.parts)
        loaded = {part.name for part in parts if isinstance(part, LoadedTool)}
        tools = [tool for tool in tools if not tool.deferred or tool.name in loaded]
    offered: dict[str, Tool] = {}
    for tool in tools:
        clashes = tool.name in offered and offered[tool.name].namespace != tool.namespace
        offered[f"{tool.namespace}__{tool.name}" if clashes else tool.name] = tool
    return offered


def tool_infos(request: Request) -> list[ToolInfo]:
    return [tool_info(name, tool) for name, tool in offered_tools(request).items()]


def tool_info(name: str, tool: Tool) -> ToolInfo:
    schema = _FREEFORM_SCHEMA if tool.kind == "freeform" else tool.schema
    try:
        parameters = ToolParams.model_validate({"additionalProperties": None} | schema)
    except ValueError:  # valid JSON Schema that Inspect's type cannot hold
        parameters = ToolParams.model_validate({"description": f"Schema: {json_text(schema)}"})
    info = _ScaffoldTool(name=name, description=tool.description or name, parameters=parameters)
    return info.as_original()


def _copy(value: Any) -> Any:
    """A deep copy of JSON values and of models that hold them."""
    if isinstance(value, str | int):
        return value
    if isinstance(value, dict):
        return {key: _copy(child) for key, child in value.items()}
    if isinstance(value, list):
        return [_copy(child) for child in value]
    if isinstance(value, BaseModel):
        value = copy.copy(value)
        for fields in (vars(value), value.model_extra or {}):
            fields.update({key: _copy(child) for key, child in fields.items() if child is not None})
    return value
