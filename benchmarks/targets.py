"""Measures Dish against its targets for speed and memory. Run it on an idle machine."""

import argparse
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from benchmarks import harness, live, memory
from benchmarks.audits import Figures
from dish.runtimes import Runtime

_SEATS = ("mockllm", "provider")


def peaks(scaffold: str, runtime: Runtime) -> Figures:
    """In MB. Memory does not depend on the load, so the audits run side by side."""
    with ThreadPoolExecutor() as pool:
        found = pool.map(partial(memory.peak, scaffold, runtime), _SEATS)
        floor = pool.submit(memory.peak, None, runtime, "scripted")
        return dict(zip(_SEATS, found, strict=True)) | {"plain_petri": floor.result()}


# Each with its target. Times are in seconds.
MEASURES: dict[str, tuple[str, Callable[[str, Runtime], Figures]]] = {
    "step-10k": ("more <= 0.06", partial(live.steps_in_pairs, files=10_000, pairs=3)),
    "step-100k": ("more <= 0.06", partial(live.steps_in_pairs, files=100_000, pairs=1)),
    "rollback-50": (
        "first < 1, last < 2, idle < 1%",
        partial(live.rollbacks, depth=50, count=20),
    ),
    "rollback-200": ("first < 2", partial(live.rollbacks, depth=200, count=1)),
    "memory": ("each <= 700 MB", peaks),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scaffold", nargs="?", default="claude_code")
    parser.add_argument("--runtime", choices=["docker", "bubblewrap"])
    parser.add_argument("--only", choices=list(MEASURES), action="append")
    options = parser.parse_args()
    runtime = options.runtime or harness.default_runtime()
    print(f"{options.scaffold} on {runtime}, {harness.hardware()}")
    for name in options.only or MEASURES:
        (target, measure), began = MEASURES[name], time.monotonic()
        listed = ", ".join(f"{k} {v:.3g}" for k, v in measure(options.scaffold, runtime).items())
        print(
            f"- {name}: {listed} (target: {target}; took {time.monotonic() - began:.0f} s)",
            flush=True,
        )


if __name__ == "__main__":
    main()
