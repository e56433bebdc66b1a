"""Says what is wrong with a key of a user's file or option, from pydantic's error."""

from collections.abc import Iterator
from typing import get_args, get_origin

from pydantic import BaseModel
from pydantic_core import ErrorDetails

from dish.errors import suggest

_WANTED = {
    "string_type": "a string",
    "list_type": "a list",
    "tuple_type": "a list",
    "dict_type": "a mapping",
    "model_type": "a mapping",
}


def key_of(error: ErrorDetails, root: str = "") -> str:
    """As in `check.calls[0].tool`."""
    place = (part for part in error["loc"] if part != "[key]")
    key = root + "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in place)
    return key.removeprefix(".")


def explain(error: ErrorDetails, model: type[BaseModel], root: str = "") -> str:
    """`model` is the one that was validated, and `root` the name under which the user gave it."""
    given = f"{error['input']!r:.80}"
    match error["type"]:
        case "extra_forbidden" | "invalid_key":
            *path, name = error["loc"]
            why = f"unknown key. {suggest(str(name), _model_at(path, model).model_fields)}"
        case "missing":
            why = "this key is required. Add it."
        case "string_type" if not isinstance(error["input"], list | dict | None):
            why = f"{given} is not a string. Put it in quotes."
        case kind if kind in _WANTED:
            why = f"it must be {_WANTED[kind]}, and is {given}."
        case "value_error":
            why = error["msg"].removeprefix("Value error, ")
        case _:
            why = f"{given} is not valid. {error['msg']}."
    return f"{key_of(error, root)}: {why}".removeprefix(": ")


def _model_at(path: list[int | str], model: type[BaseModel]) -> type[BaseModel]:
    is_entry = False  # whether this part is a key that the user chose, in a mapping of models
    for part in path:
        if isinstance(part, str) and not is_entry:
            annotation = model.model_fields[part].annotation
            model = next(_models_in(annotation))
            is_entry = get_origin(annotation) is dict
        else:
            is_entry = False
    return model


def _models_in(annotation: object) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for inner in get_args(annotation):
        yield from _models_in(inner)
