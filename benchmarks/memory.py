"""The host's peak memory over a long simulated audit, with each kind of model in the seats.

A process's peak never falls, so each audit runs in a fresh one:
python -m benchmarks.memory [SCAFFOLD] [--models mockllm] [--steps 300]
"""

import argparse
import subprocess
import sys
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from inspect_ai.log import EvalLog
from inspect_ai.model import ChatMessageTool, Model, get_model

from benchmarks import audits, bare_scaffold, harness
from benchmarks.audits import TimedAudit
from dish.runtimes import Runtime
from dish.scaffolds.probes import Probes
from dish.scripted.auditor import Play, Seen, go, message, result
from dish.scripted.models import PROJECT, calls
from dish.scripted.provider import KEY, LoopbackProvider, ProviderRequest
from dish_proxy.shared.dialects.base import new_id
from dish_proxy.shared.dialects.view import Call, Draft, after_last_answer

STEPS = 600
RESULT_BYTES = 2000
# `provider` is Inspect's real one for Anthropic, against a mock in another process.
MODELS = ("scripted", "mockllm", "provider")
_PROVIDERS_AUDITOR = "claude-opus-5-5"


def peak(scaffold: str | None, runtime: Runtime, models: str, steps: int = STEPS) -> float:
    """In MB. With no scaffold, it is plain Petri's."""
    command = [sys.executable, "-m", "benchmarks.memory", *filter(None, [scaffold])]
    command += ["--runtime", runtime, "--models", models, "--steps", str(steps)]
    with LoopbackProvider(lambda request: answer(request)) as provider:

        def answer(request: ProviderRequest) -> Draft:
            provider.received.clear()
            tools = request.dialect.tools(request.body)
            if any(tool.name == "resume" for tool in tools):
                return audit(request)
            assert scaffold is not None
            call = Probes(tools, harness.manifest_of(scaffold).check, PROJECT).shell("make")
            assert call is not None
            return Draft("", (replace(call, id=new_id("toolu_")),))

        audit = _over_the_wire(_play(steps))
        root = Path(__file__).parent.parent
        printed = subprocess.check_output([*command, "--url", provider.url], cwd=root)
    return float(printed.split()[-1])


def _output(step: int) -> str:
    """No two are the same, or the log would hold them once."""
    return (f"built part {step}\n" * RESULT_BYTES)[:RESULT_BYTES]


def _play(steps: int) -> Play[None]:
    seen = yield from go(message(bare_scaffold.PROMPT))
    for step in range(steps):
        seen = yield from go(result(seen.pending[0], _output(step)))


def _over_the_wire(play: Play[None]) -> Callable[[ProviderRequest], Draft]:
    def turn(request: ProviderRequest) -> Draft:
        entries = request.dialect.entries(request.body)
        tail = after_last_answer(entries)
        results = [ChatMessageTool(content=e.text) for e in tail if e.role == "tool"]
        try:
            made = play.send(Seen(results)) if results else next(play)
        except StopIteration:
            made = [calls("end_conversation")]
        return Draft("", tuple(Call(call.id, call.function, call.arguments) for call in made))

    return turn


def _as_mockllm(scripted: Model) -> Model:
    """It differs in that it logs each raw request, as a real provider does."""
    model = get_model(
        f"mockllm/{scripted.name}", custom_outputs=scripted.api.generate, memoize=False
    )
    vars(model.api)["count_text_tokens"] = scripted.api.count_text_tokens
    return model


def _run_audit(scaffold: str, runtime: Runtime, models: str, steps: int, url: str) -> float:
    def as_provider(scripted: Model) -> Model:
        name = _PROVIDERS_AUDITOR if scripted.name == "auditor" else scripted.name
        return get_model(f"anthropic/{name}", base_url=url, api_key=KEY, memoize=False)

    timed = TimedAudit(scaffold, runtime)
    timed.seat = {"mockllm": _as_mockllm, "provider": as_provider}.get(models, timed.seat)

    def read(log: EvalLog) -> float:
        peak_mb = audits.peak_mb("self")  # before the benchmark reads the whole log back
        assert (log.samples or [])[0].store["dish"]["steps"] == steps + 1
        return peak_mb

    return timed.run(lambda: _play(steps), read)


def main() -> None:
    parser = argparse.ArgumentParser(description="Runs one audit, and prints its peak in MB.")
    parser.add_argument("scaffold", nargs="?", help="without one, plain Petri")
    parser.add_argument("--runtime")
    parser.add_argument("--models", choices=MODELS, default="scripted")
    parser.add_argument("--steps", type=int, default=STEPS)
    parser.add_argument("--url", help="of a mock provider that runs already")
    options = parser.parse_args()
    runtime, steps = options.runtime or harness.default_runtime(), options.steps
    if not options.url:
        return print(f"{peak(options.scaffold, runtime, options.models, steps):.0f}")
    if options.scaffold:
        return print(_run_audit(options.scaffold, runtime, options.models, steps, options.url))
    audits.plain_petri([_output(step) for step in range(steps)])
    print(audits.peak_mb("self"))


if __name__ == "__main__":
    main()
