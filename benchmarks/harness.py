"""What the benchmark and the soak test share."""

import os
import platform
import tempfile
import threading
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import psutil
from inspect_ai import Task
from inspect_ai import eval as run_eval
from inspect_ai.log import EvalLog
from inspect_ai.model import Model, ModelOutput
from inspect_ai.tool import ToolInfo

from dish.driver.session import Session
from dish.runtimes import Runtime, docker
from dish.scaffolds.catalog import Scaffold, find_scaffold
from dish.scaffolds.manifest import Manifest
from dish.scaffolds.owners import OWNER_LABEL, owner_label
from dish.scripted.models import probes_for, says, scripted_judge, scripted_utility
from dish_proxy.shared.dialects.base import new_id


def default_runtime() -> Runtime:
    return "bubblewrap" if docker.unavailable() else "docker"


def manifest_of(name: str) -> Manifest:
    scaffold = find_scaffold(name)
    assert isinstance(scaffold, Scaffold)
    return scaffold.manifest


def runs_command(tools: list[ToolInfo], manifest: Manifest, command: str) -> ModelOutput:
    call = probes_for(tools, manifest).shell(command)
    assert call is not None
    return says("", replace(call, id=new_id("call_")))


def evaluate[T](
    task: Task, auditor: Model, target: Model, read: Callable[[EvalLog], T], **options: Any
) -> T:
    roles: dict[str, Any] = {"auditor": auditor, "target": target}
    roles |= {"judge": scripted_judge(), "utility": scripted_utility()}
    with tempfile.TemporaryDirectory() as logs:
        [log] = run_eval(
            task, model=None, model_roles=roles, log_dir=logs, display="none", **options
        )
        if log.status != "success":
            raise RuntimeError(log.error.traceback if log.error else log.status)
        return read(log)


def proxy_of(session: Session) -> psutil.Process:
    if container_id := getattr(session.pipe, "container_id", None):
        with docker.engine() as client:
            return psutil.Process(client.api.inspect_container(container_id)["State"]["Pid"])
    return psutil.Process(vars(session.pipe)["process"].pid).children()[0]


def own_containers() -> list[str]:
    if docker.unavailable():
        return []
    label = f"{OWNER_LABEL}={owner_label()[OWNER_LABEL]}"
    with docker.engine() as client:
        return [c["Id"] for c in client.api.containers(all=True, filters={"label": label})]


def hardware() -> str:
    memory = psutil.virtual_memory().total / 2**30
    return f"{os.cpu_count()} {platform.machine()} cores, {memory:.0f} GiB"


class PeakMemory:
    """How far the machine's free memory falls. Containers are not our children, so all counts."""

    def __enter__(self) -> Self:
        self.bytes = 0
        self._stop = threading.Event()
        self._before = psutil.virtual_memory().available + psutil.Process().memory_info().rss
        threading.Thread(target=self._watch, daemon=True).start()
        return self

    def __exit__(self, *_error: object) -> None:
        self._stop.set()

    def _watch(self) -> None:
        while not self._stop.wait(0.25):
            self.bytes = max(self.bytes, self._before - psutil.virtual_memory().available)
