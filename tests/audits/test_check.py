"""`dish check` passes for the built-ins, and each of its rows can fail."""

import json

import pytest
from click.testing import CliRunner

from dish.cli import main
from tests.support import BUILT_IN, ROOT, RUNTIMES, toy


def check(scaffold, *options):
    run = CliRunner().invoke(
        main, ["check", str(scaffold), "--json", *options], catch_exceptions=False
    )
    report = json.loads(run.stdout)
    assert run.exit_code == (0 if report["passed"] else 1) and len(report["rows"]) == 12
    return [row for row in report["rows"] if row["status"] != "pass"]


@pytest.mark.conformance
@pytest.mark.parametrize("runtime", RUNTIMES)
@pytest.mark.parametrize("scaffold", BUILT_IN)
def test_a_built_in_passes(scaffold, runtime):
    assert check(scaffold, "--runtime", runtime) == []


@pytest.mark.conformance
def test_codex_passes_with_its_tools_behind_exec():
    assert check("codex_cli", "--runtime", "bubblewrap", "--model", "gpt-6.2-sol") == []


@pytest.mark.conformance
def test_the_manuals_example_passes():
    folder = ROOT / "examples/vibe"
    assert (folder / "scaffold.toml").read_text() in (ROOT / "docs/add-a-scaffold.md").read_text()
    assert check(folder, "--runtime", "bubblewrap") == []


BROKEN = {
    "boots": {"replacing": ("toy.py", "missing.py")},
    "reaches the proxy": {"replacing": ("{{url}}/v1", "{{url}}/x?")},
    "main and side calls": {"tables": "[side_calls]\nheaders = ['^content-type']"},
    "single call restored": {"quirks": "mangles"},
    "parallel calls restored": {"quirks": "one_call"},
    "failed call restored": {"quirks": "mangles_late"},
    "nothing runs natively": {"replacing": ('["todo"]', '["todo", "bash"]')},
    "passthrough": {"quirks": "todo_crashes"},
    "interruption": {"top": "timeout = 8", "tables": "[acp]\ninterrupt = 'cancel'"},
    "rollback": {"quirks": "moody"},
    "leaks": {"quirks": "shouts_host"},
    "parity": {"quirks": "mcp mcp_section"},
}


@pytest.mark.parametrize("row", BROKEN)
def test_each_row_can_fail(tmp_path, row):
    first = check(toy(tmp_path, **BROKEN[row]), "--runtime", "bubblewrap")[0]
    assert (first["name"], first["status"]) == (row, "fail")
    assert first["detail"] and first["advice"]
    assert row == "parity" or "toy" in first["stderr"] or "missing.py" in first["stderr"]


def test_following_the_advice_mends_it(tmp_path):
    mended = toy(
        tmp_path,
        "mcp mcp_section moody",
        top=r"volatile_patterns = ['Be( very)+ careful']",
        tables=r"stand_in.hide_patterns = ['\nAn outside server is attached\.']".replace(
            "stand_in.", "[stand_in]\n"
        ),
    )
    assert check(mended, "--runtime", "bubblewrap") == []
