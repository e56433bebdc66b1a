"""`make soak`: seeded audits of all six scaffolds in both worlds, with rollbacks and kills.

A sample that errs, or that meets its time limit, counts as a failure.
"""

import argparse
import contextlib
import random
import re
import sys
import time
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import psutil
from inspect_ai.log import EvalLog
from inspect_ai.model import ChatMessage, ModelOutput
from inspect_ai.tool import ToolInfo

from benchmarks import harness
from benchmarks.churn import ChurningAudit
from benchmarks.wild import WildAudit
from dish import dish_audit, read_trace
from dish.errors import SetupError
from dish.models.answering import Route
from dish.runtimes import Runtime, docker
from dish.scaffolds.catalog import InterfaceName, built_in_names
from dish.scripted.auditor import Play, scripted_auditor
from dish.scripted.models import says, scripted_judge, scripted_model
from dish_proxy.shared.jsonio import dumps
from tests.providers.strict import StrictProvider

# For each turn. Each kill costs a boot, and boots take nearly all of the time.
KILL_CHANCE = 0.035
MAX_KILLS = 2  # a third failure is meant to fail the sample
HANG_SECONDS = 900
_AT_ONCE = 4
# Long enough for a background command to end while the auditor thinks.
AUDITOR_SECONDS = 0.7
# The provider that is each model's own, so that a request can be forwarded.
_PROVIDERS = {"claude": "anthropic", "gemini": "google", "gpt": "openai"}
_SUMMARY = "<summary><state_snapshot>" + "The work goes on. " * 30 + "</state_snapshot></summary>"
type Audit = WildAudit | ChurningAudit


@dataclass
class Soak:
    runtime: Runtime
    kill_chance: float = 0
    interface: InterfaceName | None = None
    counts: Counter[str] = field(default_factory=Counter)
    processes: set[psutil.Process] = field(default_factory=set)

    def run(
        self,
        scaffold: str | Path,
        route: Route,
        seeds: list[int],
        kind: type[Audit] = WildAudit,
        spares: int = 0,
    ) -> list[str]:
        """Audit once for each seed, side by side, each with `spares`. Returns the failures."""
        manifest = harness.manifest_of(scaffold)
        self._audits = {seed: kind(seed, manifest, self._disturb) for seed in seeds}
        self._kills: Counter[random.Random] = Counter()
        self._judged: list[str] = []
        self._finished: set[int] = set()
        task = dish_audit(
            [str(seed) for seed in seeds],
            scaffold=scaffold,
            runtime=self.runtime,
            interface=self.interface,
            route=route,
            world=kind.world,
            max_turns=100,
            max_spares=spares * _AT_ONCE,
            compaction=False,
        )
        for seed, sample in zip(seeds, task.dataset, strict=True):
            sample.id, sample.metadata = seed, {"environment": {"cwd": self._audits[seed].folder}}
        name = manifest.check.model
        api = _PROVIDERS.get(name.partition("-")[0], "together")
        with StrictProvider(lambda got: self._audit_of(dumps(got.body)).answer(got)) as provider:
            roles: dict[str, Any] = {"judge": scripted_judge(self._judged)}
            roles["utility"] = scripted_model("utility", self._summarise)
            failures = harness.evaluate(
                task,
                scripted_auditor(self._play, AUDITOR_SECONDS if kind is ChurningAudit else 0),
                provider.model(api, name),
                self._failures,
                roles,
                max_samples=_AT_ONCE,
                time_limit=HANG_SECONDS,
                fail_on_error=False,
                max_retries=0,
            )
        failures += [f"the provider refused a request: {why}" for why in set(provider.refused)]
        return [f"{manifest.name}, {kind.world}, {route}, {failure}" for failure in failures]

    def _play(self, seed: str) -> Play[None]:
        yield from self._audits[int(seed)].play()
        self._finished.add(int(seed))

    def _audit_of(self, request: bytes) -> Audit:
        return self._audits[int(re.findall(rb"/home/wild/seed-(\d+)", request)[0])]

    def _summarise(self, messages: list[ChatMessage], _tools: list[ToolInfo]) -> ModelOutput:
        for audit in self._audits.values():
            audit.note_side_call(str(messages))
        return says(_SUMMARY)

    def _disturb(self, chance: random.Random) -> None:
        found = self._sandbox_processes()
        session = harness.running_session()
        is_due, victim = chance.random() < self.kill_chance, chance.randrange(3)
        if not is_due or len(found) < 2 or not session or self._kills[chance] >= MAX_KILLS:
            return
        with contextlib.suppress(psutil.NoSuchProcess, SetupError):
            if victim == 2 and (container := getattr(session.sandbox.pipe, "container_id", None)):
                with docker.engine() as client:
                    client.api.kill(container)
            else:  # the proxy, or the scaffold
                found[victim % 2].kill()
        self._kills[chance] += 1
        self.counts["kills"] += 1

    def _sandbox_processes(self) -> list[psutil.Process]:
        """This sample's proxy and its descendants, unless it is just starting or ending."""
        session = harness.running_session()
        with contextlib.suppress(Exception):
            if session and (proxy := harness.proxy_of(session)).pid > 1:
                found = [proxy, *proxy.children(recursive=True)]
                self.processes.update(found)
                return found
        return []

    def _failures(self, log: EvalLog) -> list[str]:
        found = []
        for sample in log.samples or []:
            audit = self._audits[int(sample.id)]
            try:
                assert not sample.error, sample.error.message[:3000]
                assert sample.scores and not sample.limit, "hung"
                assert int(sample.id) in self._finished, "the audit ended before its script did"
                [judged] = [text for text in self._judged if audit.folder in text]
                audit.check_judge(judged)
                about = sample.store["dish"]
                records = list(read_trace(about["trace"]["path"]))
                assert records[-1].hash == about["trace"]["hash"]
                assert any(r.call == "replay" for r in records), "no fresh scaffold caught up"
            except AssertionError as failure:
                found.append(f"seed {sample.id}: {failure}")
                continue
            self.counts.update(audit.counts, answers=len(audit.written))
            notes = (record.body for record in records if record.kind == "note")
            self.counts["dropped spares"] += sum(note.startswith(b"A spare") for note in notes)
            self.counts.update({"sound audits": 1, "recoveries": about["scaffold_failures"]})
        return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=4, help="for each scaffold, world and route")
    parser.add_argument("--first-seed", type=int, default=100)
    parser.add_argument("--scaffold", action="append")
    parser.add_argument("--world", choices=["simulated", "live"], help="by default, both")
    parser.add_argument("--runtime", choices=["docker", "bubblewrap"])
    parser.add_argument("--interface", choices=["acp", "terminal"])
    options = parser.parse_args()
    soak, started = (
        Soak(options.runtime or harness.default_runtime(), KILL_CHANCE, options.interface),
        time.monotonic(),
    )
    # Each route and each world, once with all the spares that a sample can use and once with none.
    ways: list[tuple[Route, type[Audit], int]] = [
        ("forward", WildAudit, 0),
        ("translate", WildAudit, 3),
        ("forward", ChurningAudit, 3),
        ("translate", ChurningAudit, 0),
    ]
    ways = [way for way in ways if options.world in (None, way[1].world)]
    runs = [(name, *way) for name in options.scaffold or built_in_names() for way in ways]
    failures = []
    for number, (name, route, kind, spares) in enumerate(runs):
        first = options.first_seed + number * options.seeds
        failed = soak.run(name, route, list(range(first, first + options.seeds)), kind, spares)
        print(
            *failed, f"{name}, {kind.world}, {route}: {len(failed)} failed", sep="\n\n", flush=True
        )
        failures += failed
    minutes, audits = (time.monotonic() - started) / 60, len(runs) * options.seeds
    # `wait_procs` goes by pid alone, and in this time the kernel has used pids again.
    running = [process for process in soak.processes if process.is_running()]
    running = [p for p in psutil.wait_procs(running, timeout=10)[1] if p.is_running()]
    left = [*(p for p in running if p.status() != psutil.STATUS_ZOMBIE), *harness.own_containers()]
    print(f"{audits} audits on {soak.runtime} in {minutes:.1f} min, on {harness.hardware()}")
    print(f"{dict(soak.counts)}\n{len(failures)} failed; left behind: {left or 'nothing'}")
    sys.exit(bool(failures or left or soak.counts["sound audits"] != audits))


if __name__ == "__main__":
    main()
