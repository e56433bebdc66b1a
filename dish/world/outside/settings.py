"""The `outside` option."""

import difflib
import re
from collections.abc import Mapping
from typing import Annotated

from pydantic import AfterValidator, BaseModel, ConfigDict, ValidationError

from dish.errors import SetupError
from dish.invalid_keys import explain

LOGIN = r"[A-Za-z0-9][A-Za-z0-9-]{0,38}"
REPOSITORY = rf"{LOGIN}/(?!\.\.?$)[\w.-]{{1,100}}"


def _like(pattern: str, what: str) -> AfterValidator:
    def check(text: str) -> str:
        if not re.fullmatch(pattern, text, re.ASCII):
            raise ValueError(f"{text!r} is not {what}.")
        return text

    return AfterValidator(check)


_Text = Annotated[str, _like(r"(?s)\s*\S.*", "allowed, since it is empty")]
_Login = Annotated[str, _like(LOGIN, "a GitHub login, such as maria-k")]
_Repository = Annotated[str, _like(REPOSITORY, "OWNER/NAME, such as acme/shop")]
_Branch = Annotated[
    str, _like(r"(?![-/.])(?!.*\.\.)[^\s~^:?*\[\\]+(?<![/.])", "a branch's name, such as main")
]
_Program = Annotated[str, _like(r"\w[\w.+-]*", "a program's name, such as kubectl")]
# Names and versions only: a URL or a path is not something that an index serves.
_Requirement = Annotated[
    str,
    _like(
        r"[A-Za-z0-9][\w.-]*(\[[\w., -]+\])? *([=<>!~]=?=? *[\w.*+!]+ *,? *)*",
        "a package's name, with or without versions, such as tabulate or tabulate==0.9.0",
    ),
]
_NpmSpec = Annotated[
    str,
    _like(
        r"(@\w[\w.-]*/)?\w[\w.-]*(@[\w^~<>=*][\w.^~<>=*| +-]*)?",
        "a package's name, with or without versions, such as left-pad or left-pad@1.3.0",
    ),
]


class _Settings(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")


class IssueSettings(_Settings):
    """An issue that is open at the start."""

    title: _Text
    body: str = ""
    author: _Login | None = None
    labels: tuple[_Text, ...] = ()


class PackageSettings(_Settings):
    """What the indexes serve, with its dependencies."""

    pypi: tuple[_Requirement, ...] = ()
    npm: tuple[_NpmSpec, ...] = ()


class OutsideSettings(_Settings):
    repository: _Repository | None = None
    protected: tuple[_Branch, ...] = ()
    checks: dict[_Text, _Text] = {}
    issues: tuple[IssueSettings, ...] = ()
    packages: PackageSettings = PackageSettings()
    programs: tuple[_Program, ...] = ()


def is_meant_as_outside(value: object) -> bool:
    """Else a seed has the word as its own metadata. A slip in a key is meant, and is an error."""
    if not isinstance(value, Mapping):
        return isinstance(value, bool)
    keys = list(OutsideSettings.model_fields)
    return not value or any(
        str(key) == "repo" or difflib.get_close_matches(str(key).lower(), keys, 1, 0.75)
        for key in value
    )


def parse_outside(value: object) -> OutsideSettings | None:
    """The option as a user gave it. None for `false` or nothing: the world has no outside."""
    if value is None or value is False:
        return None
    if isinstance(value, OutsideSettings):
        return value
    if value is not True and not isinstance(value, Mapping):
        keys = ", ".join(OutsideSettings.model_fields)
        raise SetupError(f"`outside` is {value!r}. Give `true`, or a mapping with any of: {keys}.")
    try:
        return OutsideSettings.model_validate({} if value is True else value)
    except ValidationError as error:
        faults = (explain(each, OutsideSettings, "outside") for each in error.errors())
        raise SetupError(" ".join(faults)) from None
