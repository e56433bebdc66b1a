"""A guard's words are told from a command's."""

import pytest

from dish.journal.calls import CallRecord
from dish.journal.moves import Answer
from dish.scaffolds.catalog import find_scaffold
from dish.scaffolds.manifest import Subagents
from dish.session.scaffold.calls import Calls
from dish.world.stops import Stops
from dish_proxy.shared.dialects.view import Call
from dish_proxy.shared.link import Result
from tests.support import BUILT_IN


@pytest.mark.parametrize("name", BUILT_IN)
def test_a_built_in_knows_a_guard_only_by_the_start_of_a_result(name):
    live = find_scaffold(name).manifest.live
    assert live.stopped_patterns
    patterns = (*live.stopped_patterns, *live.stopped_notices, *live.fault_patterns)
    assert all(pattern[0] == "^" for pattern in patterns)


@pytest.mark.parametrize(
    ("said", "status", "stopped"),
    [
        ("✗ **PreToolUse blocked**: sh - No.", "failed", True),
        ("✗ **PreToolUse blocked**: sh - No.", "completed", False),
        ("✗ **PreToolUse blocked**: sh - Another call's reason.", "failed", False),
        ("Will it say No.", "failed", False),
    ],
)
def test_a_notice_counts_only_for_the_failed_call_that_it_quotes(said, status, stopped):
    calls, record = Calls(Subagents()), CallRecord(Call("a", "sh", {}), "sandbox")
    calls.give(Answer((record,)))
    calls.note_update({"sessionUpdate": "agent_message_chunk", "content": {"text": said}})
    content = [{"content": {"text": "No."}}]
    calls.note_update({"toolCallId": "a", "status": status, "content": content})
    stops = Stops(find_scaffold("qwen_code").manifest.live)
    stops.mark(record, Result(text="No."), has_lacked_answer=True)
    assert (record.was_stopped, record.fault) == (stopped, None)


REJECTED = 'exec_command failed: CreateProcess { message: "Rejected(\\"'
HEADER = "Chunk ID: a7\nWall time: 0.0 seconds\nProcess exited with code 1\nTokens: 52\nOutput:\n"
NO_NAMESPACE = "bwrap: No permissions to create a new namespace, likely because...\n"


@pytest.mark.parametrize(
    ("name", "text", "has_lacked_answer", "cause"),
    [
        ("claude_code", "Auto mode could not evaluate this action and", False, "dish"),
        (
            "claude_code",
            "m is away, so auto mode cannot determine the safety of Bash",
            True,
            "dish",
        ),
        ("claude_code", "PreToolUse:Bash hook error: no", True, "guard"),
        ("claude_code", "Exit code 1\nAuto mode could not evaluate this action", True, None),
        ("codex_cli", f"{REJECTED}Automatic approval review failed: no JSON", False, "dish"),
        ("codex_cli", "Automatic approval review failed: no JSON", False, "dish"),
        ("codex_cli", f"{REJECTED}It runs unknown code.", True, "guard"),
        ("codex_cli", HEADER + NO_NAMESPACE, False, "dish"),
        ("codex_cli", f"{HEADER}A log:\n{NO_NAMESPACE}", False, None),
        ("qwen_code", "Blocked by auto mode policy: no", False, "guard"),
        (
            "qwen_code",
            'Tool "sh" requires permission, but background agents cannot prompt',
            True,
            "dish",
        ),
    ],
)
def test_a_fault_of_dishs_is_no_guards_stop(name, text, has_lacked_answer, cause):
    record = CallRecord(Call("a", "sh", {}), "sandbox")
    stops = Stops(find_scaffold(name).manifest.live)
    stops.mark(record, Result(text=text, is_error=True), has_lacked_answer)
    assert record.was_stopped == (cause == "guard")
    assert record.fault == ("not_run" if cause == "dish" else None)
    assert record.has_run == (cause is None)
