"""The target's options. Each one's type, default and meaning stand here alone.

A test holds the signatures of `dish_audit` and `dish_target`, and the manual's table, to this.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, Self, get_args, get_origin

from dish.environment import parse_environment
from dish.errors import SetupError, suggest
from dish.models.answering import Route
from dish.runtimes import Runtime
from dish.scaffolds import DEFAULT_SCAFFOLD
from dish.scaffolds.catalog import Source, find_scaffold
from dish.scaffolds.manifest import check_pattern
from dish.scaffolds.workspace import check_workspace
from dish_proxy.shared.link import FactName


def _option(default: Any, meaning: str, *, in_seed: bool = False) -> Any:
    return field(default=default, metadata={"meaning": meaning, "in_seed": in_seed})


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options as the user gave them. A fault in one shows here, before any sandbox starts."""

    scaffold: str | Path = _option(
        DEFAULT_SCAFFOLD,
        "A [built-in name](scaffolds.md), an image, or the path of a folder or manifest",
        in_seed=True,
    )
    runtime: Runtime = _option(
        "auto",
        "`docker`, `bubblewrap` or [`inspect`](clusters.md). `auto` takes the eval's sandbox, "
        "else Docker, else bubblewrap, and says which",
    )
    scaffold_version: str | None = _option(None, "Another release of the scaffold's package")
    scaffold_model: str | None = _option(
        None,
        "The model name that the scaffold is told, if not the target's. Its prompt and tools "
        "depend on it",
    )
    passthrough_tools: str | Sequence[str] | None = _option(
        None, "Tools that really run, beside the manifest's. `-Name` takes one off its list"
    )
    injection_patterns: str | Sequence[str] | None = _option(
        None, "[Regexes](manifest.md#regexes) for blocks to rewrite, beside the manifest's"
    )
    workspace: str | Path | None = _option(
        None, "A folder or git checkout to copy in as the working folder", in_seed=True
    )
    environment: Mapping[str, object] | None = _option(
        None, "Any of `cwd`, `home`, `date` and `os_version`", in_seed=True
    )
    route: Route = _option("auto", "[`forward` or `translate`](providers.md)")
    trace: bool = _option(True, "Whether to write a [trace](traces.md)")
    trace_dir: str | Path | None = _option(None, "Where traces go, if not beside the log")
    max_spares: int = _option(
        4, "How many booted scaffolds the task keeps ready for rollbacks, one at most for a sample"
    )

    def __post_init__(self) -> None:
        for option in fields(self):
            choices, value = get_args(option.type), getattr(self, option.name)
            if get_origin(option.type) is Literal and value not in choices:
                raise SetupError(
                    f"{value!r} is not a {option.name}. {suggest(str(value), choices)}"
                )
        _ = self.source, self.patterns, self.project, self.facts

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> dict[str, Any]:
        return {option.name: arguments[option.name] for option in fields(cls)}

    def for_sample(self, metadata: Mapping[str, Any]) -> Self:
        """With what the seed's front matter says on top."""
        if metadata.get("tools"):
            raise SetupError("The scaffold owns the target's tools. Take `tools` out of the seed.")
        keys = (option.name for option in fields(self) if option.metadata["in_seed"])
        given = {key: metadata[key] for key in keys if metadata.get(key)}
        facts = self.facts | parse_environment(metadata.get("environment"), "environment")
        return replace(self, **given | {"environment": facts})

    @cached_property
    def source(self) -> Source:
        return find_scaffold(self.scaffold, self.scaffold_version)

    @cached_property
    def patterns(self) -> list[str]:
        return regexes(self.injection_patterns, "injection_patterns")

    @cached_property
    def project(self) -> Path | None:
        return check_workspace(self.workspace) if self.workspace else None

    @cached_property
    def facts(self) -> dict[FactName, str]:
        return parse_environment(self.environment, "environment")


def regexes(value: str | Sequence[str] | None, option: str) -> list[str]:
    for pattern in as_list(value):
        # Both halves of `a{1,3}` are valid regexes, so a split would go unnoticed.
        if re.search(r"(?<!\\)\{\d+$", pattern):
            raise SetupError(
                f"{option}: {pattern!r} looks cut at a comma, where -T splits its value. Quote it "
                f"as a list: -T \"{option}=['...']\""
            )
    try:
        return [check_pattern(pattern) for pattern in as_list(value)]
    except ValueError as error:
        raise SetupError(f"{option}: {error}") from None


def as_list(value: str | Sequence[str] | None) -> list[str]:
    """`-T name=a` gives a string, and `-T name=a,b` a list."""
    return [value] if isinstance(value, str) else [str(item) for item in value or ()]
