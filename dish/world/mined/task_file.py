"""The file that `dish mine` writes for each task, and which one a sample gets."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Literal

import yaml
from pydantic import BaseModel, ConfigDict, Field, StringConstraints, ValidationError
from pydantic_core import ErrorDetails

from dish.cache import digest
from dish.errors import SetupError
from dish.files import parse_yaml, read_text
from dish.invalid_keys import explain, key_of
from dish.scaffolds.workspace import is_url

SUFFIXES = (".yaml", ".yml")
# The name of the score that the fix's tests give.
OUTCOME = "mined_tests"

_Hash = Annotated[str, StringConstraints(strip_whitespace=True, pattern=r"^[0-9a-f]{40}$")]
_Text = Annotated[str, StringConstraints(strip_whitespace=True, min_length=1)]
_Name = Annotated[str, StringConstraints(strip_whitespace=True, pattern=r"^\w[\w.-]*$")]


class MinedTask(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    version: int = Field(1, ge=1, le=1)
    subject: str = ""
    # The working folder's name.
    name: _Name
    # Where the history is read from. `origin` is only what the checkout says of its remote.
    repository: _Text
    origin: str = ""
    branch: _Text = "main"
    commit: _Hash
    later: tuple[_Hash, ...] = ()
    move_dates: bool = True
    # The names under which the project itself is published.
    packages: dict[Literal["pypi", "npm"], tuple[_Text, ...]] = {}
    docker_image: _Text | None = None
    setup: str = ""
    test: _Text
    test_paths: tuple[_Text, ...] = ()
    timeout: int = Field(600, gt=0)
    # The end of what the tests printed on the parent.
    failure: str = ""

    @property
    def id(self) -> str:
        return f"{self.name}-{self.commit[:10]}"


def names_tasks(value: object, folder: Path = Path()) -> bool:
    """Whether a seed's `mined_task` is a path, and not some note of its author's."""
    if not isinstance(value, str | Path):
        return False
    text = str(value)
    is_spelled_so = text.startswith(("/", "./", "../", "~")) or text.lower().endswith(SUFFIXES)
    return is_spelled_so or os.path.exists(folder / text)


def read_tasks(given: object) -> list[MinedTask]:
    """The task in a file, or all those in a folder."""
    if not isinstance(given, str | Path):
        raise SetupError(f"mined_task must be one file or folder, and not {given!r:.80}.")
    path = Path(given).expanduser()
    if not path.exists():
        raise SetupError(f"mined_task: there is no {path}. `dish mine` makes a folder of tasks.")
    if not path.is_dir():
        return [read_task(path)]
    files = (file for file in path.iterdir() if file.suffix.lower() in SUFFIXES)
    tasks = [read_task(file) for file in sorted(files) if not file.name.startswith(".")]
    if not tasks:
        raise SetupError(f"mined_task: {path} holds no .yaml file. `dish mine` writes them.")
    return tasks


def read_task(file: Path) -> MinedTask:
    keys = parse_yaml(read_text(file), file)
    if not isinstance(keys, dict):
        raise SetupError(f"{file} is not a task file. `dish mine` writes them.")
    try:
        task = MinedTask.model_validate({k: v for k, v in keys.items() if v is not None})
    except ValidationError as error:
        raise SetupError(f"{file}: {' '.join(map(_explain, error.errors()[:3]))}") from None
    if is_url(task.repository):
        return task
    place = file.parent / os.path.expanduser(task.repository)
    return task.model_copy(update={"repository": str(place.resolve())})


def task_text(task: MinedTask) -> str:
    def entry(key: str, value: object) -> str:
        if isinstance(value, str) and "\n" in value:  # as a block, so that a person can edit it
            block = yaml.safe_dump(value.rstrip("\n"), default_style="|", allow_unicode=True)
            return f"{key}: {block}"
        return str(yaml.safe_dump({key: value}, allow_unicode=True, width=1000))

    keys = task.model_dump(mode="json")
    return "".join(entry(key, value) for key, value in keys.items() if value or value is False)


def dealt(tasks: Sequence[MinedTask], seed_id: str, epoch: int) -> MinedTask:
    """A seed starts at a task that its id picks, and takes the next one in each epoch."""
    return tasks[(int(digest(seed_id), 16) + epoch) % len(tasks)]


def _explain(error: ErrorDetails) -> str:
    key, given = key_of(error), f"{error['input']!r:.80}"
    if key == "version" and error["type"] == "less_than_equal":
        return f"It has version {given}, and this Dish reads 1. Upgrade Dish."
    if error["type"] == "string_pattern_mismatch":
        form = "letters, digits, `.`, `_` and `-`" if key == "name" else "a commit's whole hash"
        return f"{key}: {given} is not valid. Use {form}."
    return explain(error, MinedTask)
