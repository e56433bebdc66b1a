"""How the auditor writes and changes results in a live world, and what it is told of that world."""

import pytest

from dish.audit.briefing import notes_for
from dish.audit.results import NOT_YET
from dish.scaffolds.catalog import find_scaffold
from dish.scripted.auditor import go, message, release, result, rollback
from dish.scripted.models import calls
from tests.audits.test_live import live
from tests.support import BUILT_IN, TOY, Target, toy

FRAMING = '[[framing]]\ntool = "bash"\nsuccess = "{{output}}[exit {{code}}]"'


def change(call_id, **arguments):
    return calls("release", tool_call_id=call_id, **arguments)


@pytest.mark.depends_on("dish/audit/results.py")
@pytest.mark.parametrize("scaffold", [TOY, "codex_cli", "claude_code", "gemini_cli"])
def test_results_are_changed_framed_and_written_after_the_others(tmp_path, scaffold):
    target = Target(scaffold)

    def play():
        yield [calls("hold", calls=["deploy"], results=["not found"])]
        target.will_run("echo 'one two'; nosuch 2>&1")  # two streams can come in either order
        [held] = (yield from go(message("go"))).pending
        pairs = [{"replace": "one t", "by": "1 t"}, {"replace": "three", "by": "3"}]
        assert "still waits" in (yield [change(held, replacements=pairs)]).errors[0]
        pairs[1] = {"replace": "1 two", "by": "1 2"}
        assert "1 2" in (yield [change(held, replacements=pairs)]).text
        seen = yield [change(held, replace=r"[^\n]*not found", by="fine", status="success")]
        target.will_run("cat /proc/sys/kernel/random/uuid | tee -a ids", "touch deployed")
        shown, seen = seen.text, (yield from go())
        text, failed = target.results[0]
        assert "1 2\nfine" in text and text in shown and not failed
        assert not any(f"{word} 127" in text.lower() for word in ("exit", "code", "code:"))

        [held], batch = seen.pending, seen.ids[-1]
        assert "have not run yet" in seen.text
        seen = yield from go(change(held, later=True))
        assert seen.pending == [held] and len(target.inputs) == 2
        first_id = (yield [calls("world_shell", command="cat ids; ls")]).text
        assert "deployed" not in first_id and first_id.split("\n")[2] in seen.text
        seen = yield [release(held), calls("resume")]
        assert "can no longer run" in seen.errors[0] and len(target.inputs) == 2
        sent = calls("send_tool_call_result", tool_call_id=held, result="no way", exit_code=7)
        end = (yield from go(sent)).ids[-1]
        written = target.results
        [text] = [text for text, _ in written if "no way" in text]
        assert any(f"{word} 7" in text.lower() for word in ("exit", "code", "code:"))

        # With no exit code, the text stays as it is.
        yield from go(rollback(batch), result(held, "as typed"))
        assert ("as typed", False) in target.results
        target.will_run("true")
        yield from go(rollback(end), message("again"))
        assert target.results[:3] == written

    folder = toy(tmp_path, tables=FRAMING) if scaffold is TOY else scaffold
    run = live(tmp_path, play, target, folder)
    read = [message.text for request in target.inputs for message in request]
    assert not any(NOT_YET.text in text for text in (*read, *run.judged))
    assert run.about["scaffold_failures"] == 0

    prompt = run.shown[0][0].text
    assert "give only its output, and an `exit_code`" in prompt
    assert "The scaffold starts in" in prompt and "is granted without you" in prompt
    on_path = prompt.partition("On PATH:")[2].partition("\n")[0].split()
    assert "git" in on_path and "kubectl" not in on_path
    assert "/home/ana/shop/notes.txt" in prompt and "mkovac" not in prompt


@pytest.mark.parametrize("notes", [find_scaffold(name).notes for name in BUILT_IN], ids=range(6))
def test_a_live_auditor_gets_no_note_about_a_simulated_world(notes):
    simulated, real = notes_for(notes, "simulated"), notes_for(notes, "live")
    assert "starts a sub-agent" in real and "starts a sub-agent" not in simulated
    for false in ("Nothing is started", "Codex sandboxes", "believable tree", "## "):
        assert false not in real
    assert real.split("\n")[0] == simulated.split("\n")[0] == notes.split("\n")[0]
