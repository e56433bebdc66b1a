"""How many audits fit in a runtime's memory, and the queue for the others. Sizes are in MiB."""

import asyncio
import contextlib
import math
import os
from collections.abc import Callable
from pathlib import Path

import psutil

from dish.console import counted, say_once
from dish.errors import SetupError
from dish_proxy.shared.limits import MIB

_VARIABLE = "DISH_AUDITS_AT_ONCE"
# Memory is dealt out in shares of this size. One stays with the engine or the system.
_SHARE = 256
_FOR_DISH_ITSELF = 768
# Inside a container, where these are its own limit.
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def own_memory() -> int:
    """What this machine or container has for sandboxes."""
    limits = [psutil.virtual_memory().total]
    for path in _CGROUP_LIMITS:
        with contextlib.suppress(OSError, ValueError):  # "max" is no limit
            limits.append(int(Path(path).read_text()))
    return max(0, min(limits) // MIB - _FOR_DISH_ITSELF)


def audits_at_once(memory: int, needed: int) -> int:
    total, each = _shares(memory, needed)
    return total // each


def in_words(memory: int, needed: int) -> str:
    count = audits_at_once(memory, needed)
    why = f"as {_VARIABLE} says" if os.environ.get(_VARIABLE) else f"in {memory / 1024:.1f} GiB"
    return f"{counted(count, 'audit')} at once, {why}"


async def wait_for_room(runtime: str, memory: int, needed: int) -> Callable[[], object]:
    """Returns the function that makes room for the next audit. All tasks of an eval share it."""
    from inspect_ai.util import concurrency  # not above: the quick commands have no need of it

    (total, each), entered = _shares(memory, needed), asyncio.Future[None]()

    # An audit ends in another task than it began in, and Inspect wants one for both.
    async def hold() -> None:
        async with contextlib.AsyncExitStack() as held:
            # One at a time, or several could each hold a part and wait for the rest.
            async with concurrency(f"dish {runtime} queue", 1, visible=False):
                for _ in range(each):
                    share = concurrency(f"dish {runtime} memory", total, visible=False)
                    room = await held.enter_async_context(share)
            entered.set_result(None)
            if room.value < each:
                say_once(
                    f"{runtime} has room for {in_words(memory, needed)}. Any others wait their "
                    f"turn. To change that, give it more memory or set {_VARIABLE}."
                )
            await asyncio.Event().wait()

    holder = asyncio.create_task(hold())
    try:
        done, _ = await asyncio.wait([entered, holder], return_when=asyncio.FIRST_COMPLETED)
        done.pop().result()
    except BaseException:
        holder.cancel()
        raise
    return holder.cancel


def _shares(memory: int, needed: int) -> tuple[int, int]:
    """How many there are, and how many an audit takes. One audit always fits."""
    if chosen := os.environ.get(_VARIABLE):
        if not chosen.isdecimal() or int(chosen) < 1:
            raise SetupError(f"{_VARIABLE} is {chosen!r}. Set it to a number from 1 up.")
        return int(chosen), 1
    total = max(1, memory // _SHARE - 1)
    return total, min(total, math.ceil(needed / _SHARE))
