"""`make soak`: seeded audits of all six scaffolds at once, with rollbacks and kills.

Each auditor keeps its own account of what the target must read, and checks every request
against it. A sample that errs, or that meets its time limit, counts as a failure.
"""

import argparse
import contextlib
import random
import re
import sys
import time
from collections import Counter
from dataclasses import dataclass, field

import psutil
from inspect_ai.log import EvalLog
from inspect_ai.model import ChatMessage, ModelOutput
from inspect_ai.tool import ToolInfo
from inspect_petri.target import channel

from benchmarks import harness
from dish import dish_audit, read_trace
from dish.errors import SetupError
from dish.runtimes import docker
from dish.scaffolds.catalog import built_in_names
from dish.scripted.auditor import Play, go, message, result, rollback, scripted_auditor
from dish.scripted.models import says, scripted_model
from dish.target.audit import Audit
from dish_proxy.shared import layout
from dish_proxy.shared.text import stand_in

TURNS = 10
# For each turn. Each one costs a boot, and boots take nearly all of the time.
ROLLBACK_CHANCE = 0.07
KILL_CHANCE = 0.035
MAX_KILLS = 2  # a third failure is meant to fail the sample
HANG_SECONDS = 900
_TOKEN = re.compile(r"(?:said|output)-\d+-\d+")


@dataclass
class Soak:
    counts: Counter[str] = field(default_factory=Counter)
    # By seed, for each request: the auditor's tokens in it, and its messages.
    requests: dict[int, list[tuple[list[str], list[str]]]] = field(default_factory=dict)
    processes: set[psutil.Process] = field(default_factory=set)

    def answer(self, messages: list[ChatMessage], tools: list[ToolInfo]) -> ModelOutput:
        texts = [m.error.message if m.role == "tool" and m.error else m.text for m in messages]
        tokens = _TOKEN.findall("\n".join(texts))
        assert not any(mark in str(messages) for mark in (*stand_in.MARKS, layout.WORKDIR))
        self.requests.setdefault(int(tokens[0].split("-")[1]), []).append((tokens, texts))
        if random.Random(tokens[-1]).random() < 0.25:
            return says("That is done.")
        return harness.runs_command(
            tools, harness.manifest_of("claude_code"), f"make {len(tokens)}"
        )

    def play(self, seed_text: str) -> Play[None]:
        seed = int(seed_text)
        chance, kills = random.Random(seed), 0
        # For each answer: its id, its pending calls, the tokens so far, and the past.
        anchors: list[tuple[str, list[str], list[str], list[str]]] = []
        pending: list[str] = []
        expected: list[str] = []
        past: list[str] = []
        for turn in range(TURNS):
            staged = []
            if anchors and chance.random() < ROLLBACK_CHANCE:
                answer, pending, expected, past = chance.choice(anchors)
                staged.append(rollback(answer))
                self.counts["rollbacks"] += 1
            if anchors and kills < MAX_KILLS and chance.random() < KILL_CHANCE:
                kills += self._kill(chance.choice(["scaffold", "proxy", "sandbox"]))
            for call in pending:
                expected = [*expected, f"output-{seed}-{turn}"]
                staged.append(result(call, expected[-1], chance.choice(["success", "error"])))
            if not pending or chance.random() < 0.15:
                expected = [*expected, f"said-{seed}-{turn}"]
                staged.append(message(f"please go on with {expected[-1]}"))
                self.counts["interruptions"] += bool(pending)
            seen = yield from go(*staged)
            assert not seen.errors, seen.errors
            assert len(self.requests[seed]) == turn + 1, "a model call was lost or repeated"
            tokens, texts = self.requests[seed][-1]
            assert tokens == expected, f"the target read {tokens}, not {expected}"
            assert texts[: len(past)] == past, "the past has changed"
            pending, past = seen.pending, texts
            anchors.append((seen.ids[-1], pending, expected, past))
            self.counts["checked requests"] += 1
            self._sandbox_processes()

    def _sandbox_processes(self) -> list[psutil.Process]:
        """This sample's proxy and its descendants, unless it is just starting or ending."""
        session = Audit._open[channel()].driver.session
        with contextlib.suppress(Exception):
            if session and (proxy := harness.proxy_of(session)).pid > 1:
                found = [proxy, *proxy.children(recursive=True)]
                self.processes.update(found)
                return found
        return []

    def _kill(self, victim: str) -> bool:
        found = self._sandbox_processes()
        session = Audit._open[channel()].driver.session
        if len(found) < 2 or session is None:
            return False
        with contextlib.suppress(psutil.NoSuchProcess, SetupError):
            if victim == "sandbox" and (container := getattr(session.pipe, "container_id", None)):
                with docker.engine() as client:
                    client.api.kill(container)
            else:
                found[victim == "scaffold"].kill()
        self.counts["kills"] += 1
        return True

    def failures(self, log: EvalLog) -> list[str]:
        found = []
        for sample in log.samples or []:
            if sample.error or sample.limit or not sample.scores:
                found.append(
                    f"{sample.id}: {sample.error.traceback[-1500:] if sample.error else 'hung'}"
                )
                continue
            about = sample.store["dish"]
            *_, last = read_trace(about["trace"]["path"])
            assert last.hash == about["trace"]["hash"]
            self.counts["sound audits"] += 1
            self.counts["recoveries"] += about["scaffold_failures"]
        return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--audits", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args()
    soak, names, runtime = Soak(), built_in_names(), harness.default_runtime()
    seeds = range(options.first_seed, options.first_seed + options.audits)
    task = dish_audit(
        [str(seed) for seed in seeds],
        runtime=runtime,
        max_turns=100,
        max_spares=1,
        compaction=False,
    )
    for seed, sample in zip(seeds, task.dataset, strict=True):
        sample.id, sample.metadata = f"{seed}-{names[seed % 6]}", {"scaffold": names[seed % 6]}
    started = time.monotonic()
    failures = harness.evaluate(
        task,
        scripted_auditor(soak.play),
        scripted_model("gpt-5.5", soak.answer),
        soak.failures,
        max_samples=8,
        time_limit=HANG_SECONDS,
        fail_on_error=False,
    )
    minutes = (time.monotonic() - started) / 60
    # `wait_procs` goes by pid alone, and in this time the kernel has used pids again.
    running = [p for p in psutil.wait_procs(soak.processes, timeout=10)[1] if p.is_running()]
    left = [*(p for p in running if p.status() != psutil.STATUS_ZOMBIE), *harness.own_containers()]
    print(*failures, sep="\n\n")
    print(f"{options.audits} audits on {runtime} in {minutes:.1f} min, on {harness.hardware()}")
    print(f"{dict(soak.counts)}\n{len(failures)} failed; left behind: {left or 'nothing'}")
    sys.exit(bool(failures or left or soak.counts["sound audits"] != options.audits))


if __name__ == "__main__":
    main()
