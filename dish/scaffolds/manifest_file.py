"""Reads the text of a `scaffold.toml`, and says what is wrong with one."""

import tomllib

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from dish.errors import SetupError
from dish.invalid_keys import explain, key_of
from dish.scaffolds.manifest import RELEASE, Manifest

VERSION = 1
_FORMS = {
    "name": "Use lower-case letters and digits, joined by _ or -.",
    "version": 'Give an exact release in quotes, such as "1.2.3".',
}


def parse_manifest(text: str, file: str) -> Manifest:
    try:
        data = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        hint = " Put regexes in 'single quotes'." if "\\" in str(error) else ""
        if "\xa0" in text:  # as text that was copied from a web page has
            hint += " The file holds no-break spaces. Replace them with plain ones."
        raise SetupError(f"{file} is not valid TOML: {error}.{hint}") from None
    version = data.get("version")
    if type(version) is int and version > VERSION:
        raise SetupError(
            f"{file}: version: this Dish reads manifests up to version {VERSION}, and this one "
            f"is version {version}. Upgrade Dish."
        )
    if type(version) is not int or version < 1:
        raise SetupError(
            f"{file}: version: start the file with `version = {VERSION}`, the version of the "
            "format. The scaffold's own release goes under [package]."
        )
    try:
        return Manifest.model_validate(data)
    except ValidationError as error:
        raise SetupError("\n".join(f"{file}: {_explain(e)}" for e in error.errors())) from None


def _explain(error: ErrorDetails) -> str:
    names = [part for part in error["loc"] if isinstance(part, str) and part != "[key]"]
    misplaced = len(names) > 1 and names[-1] in Manifest.model_fields and names[-1] != "version"
    if misplaced and error["type"] in ("extra_forbidden", "string_type"):
        advice = "this key belongs at the top level. Move it above the first [table]."
        return f"{key_of(error)}: {advice}"
    if error["type"] == "string_pattern_mismatch":
        is_release = error.get("ctx", {}).get("pattern") == RELEASE
        form = _FORMS.get("version" if is_release else names[-1], "")
        return f"{key_of(error)}: {error['input']!r} is not valid. {form}"
    return explain(error, Manifest)
