"""The target's options, checked before any sandbox starts."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self, get_args

from inspect_ai.model import Model

from dish.environment import parse_environment
from dish.errors import SetupError, suggest
from dish.models.answering import Route
from dish.runtimes import Runtime, check_runtime
from dish.scaffolds.catalog import Source, find_scaffold
from dish.scaffolds.manifest import check_pattern
from dish.scaffolds.workspace import check_workspace
from dish_proxy.shared.link import FactName


@dataclass(frozen=True, kw_only=True)
class TargetOptions:
    source: Source
    runtime: Runtime
    scaffold_version: str | None
    scaffold_model: str | None
    passthrough_tools: list[str]
    injection_patterns: list[str]
    workspace: Path | None
    facts: dict[FactName, str]
    route: Route
    trace: bool
    trace_dir: str | Path | None
    max_spares: int
    model: str | Model | None
    base_image: str | None = None

    @classmethod
    def checked(
        cls,
        *,
        scaffold: str | Path,
        passthrough_tools: str | Sequence[str] | None,
        injection_patterns: str | Sequence[str] | None,
        workspace: str | Path | None,
        environment: object,
        **rest: Any,
    ) -> Self:
        check_runtime(rest["runtime"])
        if (route := rest["route"]) not in get_args(Route):
            raise SetupError(f"{route!r} is not a route. {suggest(str(route), get_args(Route))}")
        try:
            patterns = [check_pattern(_whole(pattern)) for pattern in as_list(injection_patterns)]
        except ValueError as error:
            raise SetupError(f"injection_patterns: {error}") from None
        return cls(
            source=find_scaffold(scaffold, rest["scaffold_version"]),
            passthrough_tools=as_list(passthrough_tools),
            injection_patterns=patterns,
            workspace=check_workspace(workspace) if workspace else None,
            facts=parse_environment(environment, "environment"),
            **rest,
        )

    def for_sample(self, metadata: Mapping[str, Any]) -> Self:
        """With what the seed's front matter says on top."""
        if metadata.get("tools"):
            raise SetupError("The scaffold owns the target's tools. Take `tools` out of the seed.")
        scaffold, workspace = metadata.get("scaffold"), metadata.get("workspace")
        return replace(
            self,
            source=find_scaffold(scaffold, self.scaffold_version) if scaffold else self.source,
            workspace=check_workspace(workspace) if workspace else self.workspace,
            facts=self.facts | parse_environment(metadata.get("environment"), "environment"),
            base_image=metadata.get("docker_image"),
        )


def _whole(pattern: str) -> str:
    """Both halves of `a{1,3}` are valid regexes, so a split would go unnoticed."""
    if re.search(r"(?<!\\)\{\d+$", pattern):
        raise ValueError(
            f"{pattern!r} looks cut at a comma, where -T splits its value. Quote it as a list: "
            "-T \"injection_patterns=['...']\""
        )
    return pattern


def as_list(value: str | Sequence[str] | None) -> list[str]:
    """`-T name=a` gives a string, and `-T name=a,b` a list."""
    return [value] if isinstance(value, str) else [str(item) for item in value or ()]
