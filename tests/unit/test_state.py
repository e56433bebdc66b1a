"""What a scaffold that catches up is given back, and what is told as lost."""

import pytest

from dish.errors import SetupError
from dish.journal.calls import CallRecord
from dish.scaffolds.catalog import find_scaffold
from dish.scaffolds.manifest_file import parse_manifest
from dish.world.state import Restorer, forgotten
from dish_proxy.shared.dialects.view import Call
from dish_proxy.shared.link import Result

CLAUDE = find_scaffold("claude_code").manifest.live
MOVED = "# Environment update\n - Primary working directory: /p/it's (here) (was /p)"
CD = {"command": "cd '/p/it'\"'\"'s (here)'"}
CREATED = "Created worktree at “/p/.claude/worktrees/{}” on branch “b”."
RETOLD = "# Environment\nYou have these:\n - Primary working directory: /p/a\n - Shell: bash"


def ran(tool, arguments=None, text="", context="", is_error=False, **more):
    real = Result(text=text, is_error=is_error)
    return CallRecord(
        Call(tool, tool, arguments or {}), "sandbox", real=real, context=context, **more
    )


@pytest.mark.parametrize(
    ("record", "arguments"),
    [
        (ran("Bash", {"command": "cd x; rm y", "timeout": 1}, context=MOVED), CD),
        (ran("Bash", text=f"ok\n\n<system-reminder>\n{MOVED}\n</system-reminder>"), CD),
        (ran("Bash", text=MOVED, context=RETOLD), {"command": "cd /p/a"}),
        (ran("Bash", context=MOVED, is_error=True), CD),
        (ran("Bash", {"command": "cd x"}), None),
        (ran("Bash", context=MOVED, was_stopped=True), None),
        (ran("Write", context=MOVED), None),
        (ran("EnterWorktree", text=CREATED.format("odd-name")), {"name": "odd-name"}),
        (ran("EnterWorktree", {"name": "a/b"}, CREATED.format("a+b")), {"name": "a/b"}),
        (ran("EnterWorktree", {"path": "/w"}), {"path": "/w"}),
        (ran("EnterWorktree", {"name": "a"}, is_error=True), None),
        (ran("EnterWorktree", {"name": "a"}, context=None), None),
        (ran("ExitWorktree", {"action": "remove", "discard_changes": True}), {"action": "keep"}),
    ],
)
def test_a_harmless_call_takes_the_place_of_one_that_moved_the_scaffold(record, arguments):
    call = Restorer(CLAUDE).repeats_for([record]).get(record.id)
    assert (call and call.arguments) == arguments


def test_the_news_of_a_move_may_come_with_another_calls_result():
    calls = Restorer(CLAUDE).repeats_for([ran("Bash"), ran("Read", text=MOVED)])
    assert {call_id: call.arguments for call_id, call in calls.items()} == {"Bash": CD}


def test_a_refusal_counts_unless_a_later_call_brings_the_same_back():
    restorer = Restorer(CLAUDE)
    for call_id in ("one", "two"):
        record = ran("Bash", context=MOVED)
        record.call = Call(call_id, "Bash", {})
        restorer.repeats_for([record])
        restorer.note_failure("one")
    assert restorer.take_failed() == []
    restorer.note_failure("Bash_two")
    assert (restorer.take_failed(), restorer.take_failed()) == (["its shell's folder"], [])


@pytest.mark.parametrize(
    ("name", "record", "told"),
    [
        ("claude_code", ran("Bash", {"command": "cd x"}, context=MOVED), None),
        ("claude_code", ran("Bash", context=None), "may have lost: its shell's folder."),
        ("claude_code", ran("Bash", {"run_in_background": True}), "background commands"),
        ("claude_code", ran("Agent"), "has lost: its earlier sub-agents"),
        ("claude_code", ran("Agent", is_error=True), None),
        ("codex_cli", ran("exec_command", {"cmd": "bash", "tty": True}), "terminal sessions"),
        ("codex_cli", ran("exec_command", {"cmd": "grep spawn_agent ."}), None),
        ("codex_cli", ran("exec", "await tools.spawn_agent({})"), "sub-agents"),
        ("copilot_cli", ran("sql"), "to-do list"),
        ("gemini_cli", ran("run_shell_command", {"is_background": True}), "background"),
        ("opencode", ran("task"), "sub-agents"),
        ("qwen_code", ran("tool_call", {"name": "enter_worktree"}), "claim to the worktree"),
        ("qwen_code", ran("run_shell_command", {"is_background": False}), None),
    ],
)
def test_what_does_not_come_back_is_told_once(name, record, told):
    sentences = forgotten(find_scaffold(name).manifest.live, [record, record])
    assert [sentence.count(told) for sentence in sentences] == ([1] if told else [])


@pytest.mark.parametrize(
    ("keys", "error"),
    [
        ("pattern = 'x'", "the call itself would run again"),
        ("arguments = { a = '{{text}}' }", "Give the `pattern`"),
        ("pattern = 'x'\narguments = { a = '{{path}}' }", "is not a variable"),
        ("argument = {}", "unknown key.*arguments"),
    ],
)
def test_a_bad_entry_is_refused(keys, error):
    top = "version = 1\nname = 'a'\ncommand = 'a'\n[[live.restores]]\ntool = 't'\nwhat = 'w'\n"
    with pytest.raises(SetupError, match=error):
        parse_manifest(top + keys, "scaffold.toml")
