"""The built-in manifests' framing, against results that the real scaffolds gave."""

import re

import pytest

from dish.errors import SetupError
from dish.scaffolds.catalog import find_scaffold
from dish.scaffolds.manifest_file import parse_manifest
from dish.world.framing import framing_of
from dish_proxy.shared.link import Result

COMMAND = "echo X; exit 3"
SCRIPT = f'text(await tools.exec_command({{cmd: "{COMMAND}"}}))'
CODEX = (
    "Chunk ID: cdd79a\nWall time: 0.0054 seconds\nProcess exited with code %d\n"
    "Original token count: %d\nOutput:\n%s"
)
BEHIND_EXEC = (
    'Script completed\nWall time 0.2 seconds\nOutput:\n\n{"chunk_id":"87d9ce",'
    '"wall_time_seconds":0.000025428,"exit_code":%d,"original_token_count":%d,"output":"%s\\n"}'
)
GEMINI = "<untrusted_context>\nOutput: %s\nProcess Group PGID: 17\n</untrusted_context>"
QWEN = (
    f"Command: {COMMAND}\nDirectory: (root)\nOutput: %s\nError: (none)\nExit Code: %d\n"
    "Signal: (none)\nProcess Group PGID: 49"
)
COPILOT = "%s\n<shellId: 4 completed with exit code %d>"
# A scaffold, its tool, the command's result, and the result if it had printed "all is well".
CASES = [
    ("claude_code", "Bash", "Exit code 3\nX", "all is well"),
    ("codex_cli", "exec_command", CODEX % (3, 1, "X\n"), CODEX % (0, 3, "all is well\n")),
    ("codex_cli", "exec", BEHIND_EXEC % (3, 1, "X"), BEHIND_EXEC % (0, 3, "all is well")),
    ("gemini_cli", "run_shell_command", GEMINI % "X\nExit Code: 3", GEMINI % "all is well"),
    ("opencode", "bash", "X\n", "all is well\n"),
    ("qwen_code", "run_shell_command", QWEN % ("X", 3), QWEN % ("all is well", 0)),
    ("copilot_cli", "bash", COPILOT % ("X", 3), COPILOT % ("all is well", 0)),
]


def framing(scaffold, tool, earlier=()):
    arguments = {"input": SCRIPT} if tool == "exec" else {"command": COMMAND}
    return framing_of(find_scaffold(scaffold).manifest.framing, "c1", tool, arguments, earlier)


def without_per_run_values(text):
    return re.sub(r'(ID: |_id":"|Id: |time:? |seconds":)[\w.]+', r"\1", text)


@pytest.mark.parametrize(("scaffold", "tool", "failed", "mended"), CASES)
def test_an_output_gets_the_scaffolds_own_lines(scaffold, tool, failed, mended):
    frame, real = framing(scaffold, tool), Result(text=failed, is_error=scaffold == "claude_code")
    made_up = frame.around("X", 3)
    assert without_per_run_values(made_up.text) == without_per_run_values(failed)
    assert made_up.is_error == real.is_error
    assert frame.around("all is well", 0, real) == Result(text=mended)
    assert frame.around(failed, 3) == real, "An auditor's own framing is not repeated."
    edited = re.sub(r"(?<!echo )X", "all is well", failed)
    assert frame.after_edit(real, edited, failed=False) == Result(text=mended)
    assert frame.after_edit(real, failed, failed=None) == real


def test_an_empty_output_is_told_as_the_scaffold_tells_it():
    claude = framing("claude_code", "Bash")
    assert claude.around("", 0) == Result(text="(Bash completed with no output)")
    assert claude.around("", 2) == Result(text="Exit code 2", is_error=True)
    assert claude.around("Exit code 2", 0) == claude.around("", 0)


def test_counts_go_on_and_what_follows_the_framing_stays():
    earlier = [Result(text=COPILOT % ("caf\udce9", 0)), Result(text="Denied by a hook")]
    frame = framing("copilot_cli", "bash", earlier)
    assert frame.around("ok", 0).text == "ok\n<shellId: 5 completed with exit code 0>"
    reminder = "\n<reminder>Hi</reminder>"
    assert frame.around(COPILOT % ("X", 3) + reminder, 0).text == COPILOT % ("X", 0) + reminder


def test_an_edit_keeps_a_code_set_by_hand_a_cut_and_a_guards_words():
    codex, real = framing("codex_cli", "exec_command"), Result(text=CODEX % (0, 900, "abc\n"))
    by_hand = codex.after_edit(real, CODEX % (1, 900, "abcdefg\n"), failed=False)
    assert by_hand.text == CODEX % (1, 901, "abcdefg\n")
    stopped = Result(text="PreToolUse:Bash hook error: no", is_error=True)
    assert framing("claude_code", "Bash").after_edit(stopped, "never", failed=True) is None


@pytest.mark.parametrize(
    ("template", "error"), [("{{code}}", "Add {{output}}"), ("{{outptu}}", "Did you mean")]
)
def test_a_bad_template_is_refused(template, error):
    start = 'version = 1\nname = "a"\ncommand = "a"\n[[framing]]\ntool = "sh"\n'
    text = f"{start}success = '{template}'"
    with pytest.raises(SetupError, match=rf"framing\[0\]\.success: .*{re.escape(error)}"):
        parse_manifest(text, "scaffold.toml")
