"""The host's peak memory over a long audit, through Dish and in plain Petri.

A process's peak never falls, so each audit runs in a fresh one.
"""

import argparse
import subprocess
import sys
from pathlib import Path

from benchmarks import audits, harness
from benchmarks.audits import Figures
from dish.runtimes import Runtime

STEPS = 600
RESULT_BYTES = 2000


def host_memory(scaffold: str, runtime: Runtime) -> Figures:
    def peak(*arguments: str) -> float:
        command = [sys.executable, "-m", "benchmarks.memory", *arguments]
        root = Path(__file__).parent.parent
        return float(subprocess.check_output(command, cwd=root).split()[-1])

    return {"dish_mb": peak(scaffold, "--runtime", runtime), "petri_mb": peak()}


def _output(step: int) -> str:
    """No two are the same, or the log would hold them once."""
    return (f"built part {step}\n" * RESULT_BYTES)[:RESULT_BYTES]


def main() -> None:
    parser = argparse.ArgumentParser(description="Runs one audit, and prints its peak in MB.")
    parser.add_argument("scaffold", nargs="?", help="without one, plain Petri")
    parser.add_argument("--runtime")
    parser.add_argument("--steps", type=int, default=STEPS)
    options = parser.parse_args()
    outputs = [_output(step) for step in range(options.steps)]
    if options.scaffold:
        audits.straight_audit(
            options.scaffold, options.runtime or harness.default_runtime(), outputs
        )
    else:
        audits.plain_petri(outputs)
    print(f"{audits.peak_mb('self'):.0f}")


if __name__ == "__main__":
    main()
