"""Reads a table of seeds: CSV, JSON or JSON Lines, as people and spreadsheets save them.

Inspect's columns mean what they do there. Every other column is a key of front matter.
"""

import csv
import io
import json
import re
from collections.abc import Iterator
from typing import Any

import yaml
from inspect_ai.dataset import Sample
from pydantic import ValidationError

from dish.errors import SetupError
from dish.seeds.front_matter import key_name

SUFFIXES = (".csv", ".tsv", ".json", ".jsonl")
_SAMPLE_COLUMNS = ("input", "id", "target", "choices", "description")
_DELIMITERS = ",;\t|"
_GAP = re.compile(r"\s*")

# Where a row is, such as "line 3", and its values by column.
Row = tuple[str, Any]


def read_table(text: str, suffix: str, file: str) -> list[tuple[str, Sample]]:
    """Each seed with its place, for messages. The caller checks its metadata as front matter."""
    rows = _json_rows(text, file) if suffix.startswith(".json") else _csv_rows(text, file)
    seeds, places = [], dict[str, str]()
    for place, row in rows:
        sample = _sample(row, f"{file}, {place}")
        if sample.id is not None and (first := places.setdefault(str(sample.id), place)) != place:
            raise SetupError(f"{file}, {place}: {first} has the id {sample.id!r} too. Change one.")
        seeds.append((f"{file}, {place}", sample))
    return seeds


def _sample(row: Any, place: str) -> Sample:
    if not isinstance(row, dict):
        raise SetupError(f'{place}: a seed is an object, as in {{"input": "..."}}.')
    values = {key_name(name): value for name, value in row.items() if value not in (None, "")}
    if not values.get("input"):
        raise SetupError(f"{place}: each seed needs an `input` field, with its instructions.")
    fields = {name: values.pop(name) for name in _SAMPLE_COLUMNS if name in values}
    if isinstance(choices := fields.get("choices"), str):
        fields["choices"] = [choice.strip() for choice in choices.split(",")]
    if not isinstance(fields.get("target", ""), list):
        fields["target"] = str(fields.get("target", ""))
    metadata = values.pop("metadata", {})
    if isinstance(metadata, str):
        metadata = _value(metadata)
    if not isinstance(metadata, dict):
        raise SetupError(f'{place}: `metadata` must be a mapping, as in {{"tags": ["a"]}}.')
    try:
        return Sample(**fields, metadata=values | metadata)
    except ValidationError as error:
        name = str(error.errors()[0]["loc"][0])
        raise SetupError(f"{place}: `{name}` cannot be {fields.get(name)!r:.80}.") from None


def _json_rows(text: str, file: str) -> list[Row]:
    """One array, or objects one after another, with any white space between them."""
    values, decoder, end = [], json.JSONDecoder(), 0
    while (gap := _GAP.match(text, end)) and (start := gap.end()) < len(text):
        try:
            value, end = decoder.raw_decode(text, start)
        except json.JSONDecodeError as error:
            raise SetupError(
                f"{file}, line {error.lineno}, column {error.colno}: {error.msg}. Fix the JSON."
            ) from None
        values.append(value)
    rows = [row for value in values for row in (value if isinstance(value, list) else [value])]
    return [(f"seed {number}", row) for number, row in enumerate(rows, 1)]


def _csv_rows(text: str, file: str) -> Iterator[Row]:
    lines = text.split("\n")
    start, delimiter, header = _find_header(lines, file)
    for name in filter(None, header):
        if header.count(name) > 1:
            raise SetupError(f"{file}, line {start + 1}: two columns are named {name!r}. Keep one.")
    for line, cells in _records(lines, start + 1, delimiter, file):
        if not any(cells) or [key_name(cell) for cell in cells] == header:
            continue
        if any(cells[len(header) :]):
            raise SetupError(
                f"{file}, line {line}: the row has more cells than the header. Put a text with "
                f"{delimiter!r} in it between double quotes."
            )
        row = {
            name: cell if name in _SAMPLE_COLUMNS else _value(cell)
            for name, cell in zip(header, cells, strict=False)
            if name
        }
        yield f"line {line}", row


def _find_header(lines: list[str], file: str) -> tuple[int, str, list[str]]:
    """The first line with a cell `input`. What is above it is a title."""
    for number, line in enumerate(lines):
        for delimiter in _DELIMITERS if "input" in line.lower() else ():
            cells = next(csv.reader([line[:10_000]], delimiter=delimiter, skipinitialspace=True))
            if "input" in (header := [key_name(cell) for cell in cells]):
                return number, delimiter, header
    raise SetupError(f"{file} has no column named `input`. Add a header row, as in: id,input")


def _records(
    lines: list[str], start: int, delimiter: str, file: str
) -> Iterator[tuple[int, list[str]]]:
    """Each record with its line number. Strict, since a stray quote would merge two seeds."""
    gap = re.escape(delimiter)
    # Spaces between a quoted cell and its delimiter are padding, which `strict` would refuse.
    padded = rf'((?:^|{gap}) *"(?:[^"]|"")*+") *(?={gap}|$)'
    body = re.sub(padded, r"\1", "\n".join(lines[start:]), flags=re.MULTILINE)
    csv.field_size_limit(max(csv.field_size_limit(), len(body)))
    reader = csv.reader(io.StringIO(body), delimiter=delimiter, skipinitialspace=True, strict=True)
    line = start + 1
    try:
        for cells in reader:
            yield line, [cell.strip() for cell in cells]
            line = start + reader.line_num + 1
    except csv.Error as error:
        raise SetupError(
            f"{file}, line {line}: {error}. Close each quoted cell, and write a quote in it as two."
        ) from None


def _value(cell: str) -> Any:
    """A cell is text, unless it spells a list, a mapping or a truth value as front matter does."""
    if cell.lower() in ("true", "false"):
        return cell.lower() == "true"
    if cell[:1] + cell[-1:] not in ("[]", "{}"):
        return cell
    for parse in (json.loads, yaml.safe_load):
        try:
            return parse(cell)
        except (ValueError, yaml.YAMLError):
            continue
    return cell
