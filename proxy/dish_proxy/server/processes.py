"""Watches the sandbox's processes: keeps them within limits, ends them, and clears the dead."""

import asyncio
import contextlib
import os
import signal
import time
from collections.abc import Callable
from dataclasses import dataclass

from dish_proxy.shared import link
from dish_proxy.shared.limits import MIB

MAX_COMMAND_LINE = 200
_POLL_SECONDS = 0.1
_PAGE_BYTES = os.sysconf("SC_PAGE_SIZE")
_SHELLS = ("bash", "sh", "dash", "zsh")
# For a process to stop. One that is in the middle of `vfork` does not.
_STOP_SECONDS = 1


@dataclass(frozen=True)
class Process:
    pid: int
    name: str
    parent: int
    is_dead: bool
    threads: int
    memory: int
    session: int
    is_stopped: bool

    @property
    def is_shell(self) -> bool:
        return self.name in _SHELLS


def descendants() -> list[Process]:
    """The proxy adopts orphans, so no process of the sandbox can leave this list."""
    children: dict[int, list[Process]] = {}
    for pid in filter(str.isdigit, os.listdir("/proc")):
        with contextlib.suppress(OSError, IndexError), open(f"/proc/{pid}/stat", "rb") as file:
            head, _, tail = file.read().rpartition(b")")
            name, fields = head.partition(b"(")[2].decode(errors="replace"), tail.split()
            parent, memory = int(fields[1]), int(fields[21]) * _PAGE_BYTES
            is_dead, is_stopped = fields[0] == b"Z", fields[0] in b"Tt"
            threads, session = int(fields[17]), int(fields[3])
            process = Process(int(pid), name, parent, is_dead, threads, memory, session, is_stopped)
            children.setdefault(parent, []).append(process)
    found = children.pop(os.getpid(), [])
    for process in found:
        found += children.pop(process.pid, [])
    return found


def cpu_times() -> dict[int, int] | None:
    """In nanoseconds, for each process but this one. None if one has just gone."""
    pids = {int(name) for name in os.listdir("/proc") if name.isdigit()} - {os.getpid()}
    try:
        return {pid: time.clock_gettime_ns(cpu_clock(pid)) for pid in pids}
    except OSError:
        return None


def cpu_clock(pid: int) -> int:
    """The id that `clock_getcpuclockid` gives on Linux. Python lacks that call."""
    return ~pid << 3 | 2


def end_all() -> None:
    if os.getpid() == 1:  # one signal to the whole namespace, which no fork can outrun
        with contextlib.suppress(ProcessLookupError):
            os.kill(-1, signal.SIGKILL)
        return
    stopped: set[int] = set()
    while running := {process.pid for process in descendants()} - stopped:
        signal_each(running, signal.SIGSTOP)
        stopped |= running
    signal_each(stopped, signal.SIGKILL)


def signal_each(pids: set[int], number: int) -> None:
    for pid in pids:
        with contextlib.suppress(OSError):
            os.kill(pid, number)


async def stop_all(among: Callable[[], list[Process]]) -> list[Process]:
    """Returns those that it stopped, each parent before its children.

    Parents go first, since an interactive shell that sees its child stop goes on without it.
    """
    stopped: dict[int, Process] = {}
    for _ in range(_STOP_SECONDS * 200):
        running = {p.pid: p for p in among() if not p.is_dead and not p.is_stopped}
        if not running:
            break
        first = {pid: process for pid, process in running.items() if process.parent not in running}
        signal_each(set(first), signal.SIGSTOP)
        stopped |= first
        await asyncio.sleep(1 / 200)
    return list(stopped.values())


def wake(stopped: list[Process]) -> None:
    for process in reversed(stopped):
        signal_each({process.pid}, signal.SIGCONT)


def command_line(pid: int) -> str:
    with contextlib.suppress(OSError), open(f"/proc/{pid}/cmdline", "rb") as file:
        return file.read(MAX_COMMAND_LINE).replace(b"\0", b" ").decode(errors="replace").strip()
    return ""


async def keep_within(limits: link.Prepare, awaited: set[int]) -> str:
    """Wait until the sandbox goes over a limit, then end all in it. Returns which limit.

    asyncio waits for the children in `awaited`. Any other that dies is cleared here.
    """
    last: dict[int, int] | None = None
    while True:
        await asyncio.sleep(_POLL_SECONDS)
        # No process forks, grows or dies without running, and this costs far less to find out.
        before, last = last, cpu_times()
        if last is not None and last == before:
            continue
        processes = descendants()
        for process in processes:
            if process.is_dead and process.parent == os.getpid() and process.pid not in awaited:
                with contextlib.suppress(ChildProcessError):
                    os.waitpid(process.pid, os.WNOHANG)
        if sum(process.threads for process in processes) > limits.max_tasks:
            end_all()
            return f"the sandbox ran over {limits.max_tasks} processes and threads"
        # The second sum is slow to get, and never larger.
        is_near = sum(process.memory for process in processes) > limits.max_memory
        if is_near and sum(map(_own_share, processes)) > limits.max_memory:
            end_all()
            return f"the sandbox used over {limits.max_memory // MIB} MiB of memory"


def _own_share(process: Process) -> int:
    """Its memory with shared pages divided up. A scaffold that forks does not use twice as much."""
    try:
        with open(f"/proc/{process.pid}/smaps_rollup", "rb") as file:
            return int(file.read().split(b"\nPss:")[1].split()[0]) * 1024
    except ProcessLookupError:  # it has ended or run `exec` since it was listed
        return 0
    except FileNotFoundError:
        return process.memory if os.path.exists(f"/proc/{process.pid}/stat") else 0
    except (OSError, IndexError):
        return process.memory
