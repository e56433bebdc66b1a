"""A manifest's templates: text with {{variables}} in it."""

import re
from collections.abc import Mapping
from typing import Any

from dish.errors import suggest

VARIABLE = re.compile(r"\{\{\s*([\w.-]+)\s*\}\}")


def render(template: str, values: Mapping[str, str]) -> str:
    return VARIABLE.sub(lambda match: values[match[1]], template)


def render_all(form: Any, values: Mapping[str, str]) -> Any:
    """Each string in a JSON value is a template."""
    if isinstance(form, dict):
        return {key: render_all(inner, values) for key, inner in form.items()}
    if isinstance(form, list):
        return [render_all(inner, values) for inner in form]
    return render(form, values) if isinstance(form, str) else form


def check_variables(template: str, names: tuple[str, ...]) -> str:
    for name in VARIABLE.findall(template):
        if name not in names:
            raise ValueError(f"{{{{{name}}}}} is not a variable. {suggest(name, names)}")
    return template
