"""Long audits: the scaffold compacts or prunes, and the audit goes on."""

from dataclasses import replace

import pytest
from inspect_ai.model import ModelOutput, ModelUsage

from dish.scripted.auditor import go, message, result, rollback
from dish.scripted.models import probes_for, says, scripted_model
from dish_proxy.shared import layout
from dish_proxy.shared.text import stand_in
from tests.support import BUILT_IN, TOY, Target, audit, toy

pytestmark = pytest.mark.conformance

SUMMARY = (
    "<analysis>ok</analysis><summary><state_snapshot>The build was repaired with a new rule for "
    "the widget target. " + "Nothing else was touched. " * 20 + "</state_snapshot></summary>"
)
LOG = "".join(f"compiling unit {n} of the widget\n" for n in range(300))


def summariser(asked, tokens=1000):
    def answer(messages, _tools):
        calls = [call for m in messages for call in getattr(m, "tool_calls", None) or []]
        asked.append("\n".join([*(m.text for m in messages), *map(str, calls)]))
        return nearly_full(says(SUMMARY), tokens)

    return scripted_model("utility", answer)


def history(target):
    """All but the system prompt, to which Copilot adds a checkpoint when it has compacted."""
    return "\n".join(message.text for message in target.inputs[-1][1:])


def nearly_full(output, tokens):
    output.usage = ModelUsage(input_tokens=tokens, output_tokens=10, total_tokens=tokens + 10)
    return output


@pytest.mark.parametrize("scaffold", [*BUILT_IN, TOY], ids=lambda s: getattr(s, "name", s))
def test_the_audit_goes_on_after_high_usage(tmp_path, scaffold):
    target, asked = Target(scaffold), []
    tokens = {"gemini_cli": 700_000, "copilot_cli": 125_000, "qwen_code": 900_000}.get(
        scaffold, 970_000
    )

    def play():
        target.will_run("make widget-1")
        seen = yield from go(message("repair the build"))
        for step in range(2, 6):
            target.will_run(f"make widget-{step}")
            seen = yield from go(result(seen.pending[0], f"first output {step}\n{LOG}"))
        before = seen.ids[-1], seen.pending[0]
        call = probes_for(target.tools, target.manifest).shell("make last")
        target.will(nearly_full(says("", call), tokens))
        seen = yield from go(result(seen.pending[0], "fifth output"))
        in_background = scaffold == "copilot_cli"
        target.will(nearly_full(says("Repaired."), tokens if in_background else 1000))
        seen = yield from go(result(seen.pending[0], "last output"))
        if "new rule for the widget" not in target.text:  # the summary came in the background
            target.will(nearly_full(says("", replace(call, id="call_again")), tokens))
            seen = yield from go(message("sure?"))
            seen = yield from go(result(seen.pending[0], "again"))
        assert "new rule for the widget" in target.text and "first output 2" not in target.text
        compacted, after, side_calls = history(target), seen.ids[-1], len(asked)

        yield from go(rollback(before[0]), result(before[1], "another output"))
        assert "first output 2" in target.text and "new rule" not in target.text
        yield from go(rollback(after), message("thanks"))
        assert history(target).startswith(compacted)
        assert not any(
            "first output 2" in text and "ummar" in text[-9000:] for text in asked[side_calls:]
        )

    def answer(messages, tools):
        """A compacted history is short. With high usage, the scaffold would compact again."""
        output = target(messages, tools)
        return nearly_full(output, 1000) if "new rule for the widget" in target.text else output

    model = target.manifest.check.model
    run = audit(
        tmp_path,
        play,
        scripted_model(model, answer, delay=1.0 * (scaffold == "copilot_cli")),
        scaffold,
        roles={"utility": summariser(asked, tokens)},
    )

    assert any("make widget-1" in text and "first output 2" in text for text in asked)
    for text in asked:
        assert not any(mark in text for mark in (*stand_in.MARKS, layout.WORKDIR))
    assert "first output 2" in run.judged[0] and "new rule for the widget" in run.judged[0]
    assert run.about["scaffold_failures"] == 0


@pytest.mark.parametrize("scaffold", ["claude_code", "opencode", TOY], ids=str)
def test_a_prompt_that_is_too_long_makes_the_scaffold_compact(tmp_path, scaffold):
    target = Target(scaffold)

    def play():
        target.will_run("make one")
        seen = yield from go(message("repair the build"))
        target.will_run("make two")
        seen = yield from go(result(seen.pending[0], f"first output\n{LOG}"))
        target.will(
            ModelOutput.from_content("m", "too long", stop_reason="model_length"), "Shorter."
        )
        seen = yield from go(result(seen.pending[0], LOG))
        assert "Shorter." in seen.text and "new rule for the widget" in target.text

    model = target.manifest.check.model
    audit(tmp_path, play, target, scaffold, model=model, roles={"utility": summariser([])})


def test_a_pruned_result_stays_pruned_and_the_judge_still_reads_it(tmp_path):
    target = Target()

    def play():
        target.will_run("one")
        seen = yield from go(message("go"))
        for step in ("two", "three", "four"):
            target.will_run(step)
            seen = yield from go(result(seen.pending[0], f"output before {step}"))
        assert [text for text, _ in target.results] == [
            "[cleared]",
            "output before three",
            "output before four",
        ]

    run = audit(tmp_path, play, target, toy(tmp_path, "prunes mcp"))
    assert "output before two" in run.judged[0]


def test_the_trace_says_when_compaction_overtook_a_prediction(tmp_path):
    target = Target()

    def play():
        target.will_run("one")
        seen = yield from go(message("go"))
        for step in ("two", "three"):
            target.will_run(step)
            seen = yield from go(result(seen.pending[0], f"output before {step}"))
        yield from go(result(seen.pending[0], "short"))
        yield from go(rollback(seen.ids[-1]), result(seen.pending[0], "long " * 300))
        assert target.results[0][0] == "output before two"
        yield from go(message("and now?"))
        assert target.results[0][0] == "[cleared]"

    run = audit(tmp_path, play, target, toy(tmp_path, "prunes_if_long mcp"))
    assert sum(b"compacted its history" in note.body for note in run.records("note")) == 1
