"""Walks a project's history from its tip, and writes a file for each commit that is a task."""

import os
import re
from collections.abc import AsyncIterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dish import runtimes
from dish.console import say
from dish.environment import place_for, with_folders
from dish.errors import SetupError
from dish.mine import packages
from dish.mine.proof import PassedOver, Proof
from dish.runtimes.base import Image
from dish.scaffolds.catalog import Scaffold
from dish.scaffolds.installs import cached_folder
from dish.scaffolds.manifest_file import parse_manifest
from dish.scaffolds.workspace import is_url
from dish.world.mined.project import MinedProject
from dish.world.mined.repository import CachedRepository, GitError, git, without_credentials
from dish.world.mined.task_file import MinedTask, task_text
from dish.world.mined.tests import PathKinds

# An image is made for a scaffold. This one has nothing to install, and is never started.
_NO_SCAFFOLD = 'version = 1\nname = "none"\ncommand = ["true"]\n'


@dataclass(frozen=True)
class Finding:
    commit: str
    subject: str
    # The task's file, or else why there is none.
    file: Path | None = None
    reason: str = ""
    detail: str = ""


class TaskSearch:
    def __init__(self, source: str, folder: Path, keys: Mapping[str, Any]) -> None:
        """`keys` are those of a task file that the user chooses."""
        source = source if is_url(source) else str(Path(source).expanduser().resolve())
        self._repository = CachedRepository(source)
        branch, self._tip = self._repository.fetch()
        self._folder = folder
        origin = _origin(source)
        name = re.split("[/:]", re.sub(r"/?(\.git)?/?$", "", origin or source))[-1]
        is_inside = not is_url(source) and Path(source).is_relative_to(folder.resolve())
        self._first = MinedTask(
            name=re.sub(r"[^\w.-]+", "-", name).strip(".-") or "project",
            repository=os.path.relpath(source, folder)
            if is_inside
            else without_credentials(source),
            origin=origin,
            branch=branch,
            commit=self._tip,
            **keys,
        )

    def commits(self, most: int) -> list[tuple[str, str]]:
        """With their subjects, newest first. A merge stands for all that it brought."""
        how = ("--first-parent", "--min-parents=1", f"--max-count={most}", "--pretty=oneline")
        listed = self._repository.text("rev-list", *how, self._tip).split("\n")
        return [(line[:40], line[41:]) for line in listed if line]

    async def findings(
        self, commits: list[tuple[str, str]], runtime: runtimes.Runtime
    ) -> AsyncIterator[Finding]:
        image = await self._image(runtime)
        for commit, subject in commits:
            task = self._first.model_copy(update={"commit": commit, "subject": subject})
            file = self._folder / f"{task.id}.yaml"
            if file.exists():
                yield Finding(commit, subject, file, "it was there already")
                continue
            try:
                _write(file, task_text(await self._proved(task, image)))
            except PassedOver as passed:
                yield Finding(commit, subject, None, str(passed), passed.detail)
            else:
                yield Finding(commit, subject, file)

    async def _proved(self, task: MinedTask, image: Image) -> MinedTask:
        repository = self._repository
        changed = repository.changed_paths(f"{task.commit}^", task.commit)
        if not any(map(PathKinds(task.test_paths).is_test, changed)):
            raise PassedOver("it changes no test")
        project = MinedProject(task, repository)
        if not any(map(project.kinds.is_source, changed)):
            raise PassedOver("it changes only tests and settings")
        say(f"proving {task.commit[:10]}")
        proof = await Proof.set_up(project, image)
        paths = (p for p in repository.paths(task.commit) if not project.kinds.is_test(p))
        described = set(filter(packages.describes_package, paths))
        found = {
            "failure": await proof.failure(),
            "later": tuple(await proof.later_commits(repository, self._tip)),
            "packages": packages.published_names(repository.read(task.commit, described)),
        }
        return task.model_copy(update=found)

    async def _image(self, runtime: runtimes.Runtime) -> Image:
        manifest = parse_manifest(_NO_SCAFFOLD, "dish mine")
        empty = cached_folder("no-scaffold", lambda _folder: None)
        scaffold = Scaffold(manifest, _NO_SCAFFOLD, "", "local", empty)
        place = place_for(with_folders({}, self._first.name))
        return await runtimes.prepare(scaffold, runtime, self._first.docker_image, place)


def _origin(source: str) -> str:
    """The project's public address, if it has one. No path of this machine goes into a sandbox."""
    try:
        url = (
            source if is_url(source) else git(Path(source), "config", "remote.origin.url").decode()
        )
    except GitError:
        return ""
    return without_credentials(url.strip()) if is_url(url) and not url.startswith("file:") else ""


def _write(file: Path, text: str) -> None:
    """Whole or not at all, since a later run takes a file that is there for done."""
    try:
        draft = file.with_suffix(".part")
        draft.write_text(text, encoding="utf-8")
        draft.replace(file)
    except OSError as error:
        raise SetupError(f"{file} cannot be written: {error.strerror}.") from None
