"""Each row of `dish check` about guards and sub-agents can pass, fail, or find none."""

import pytest

from dish.check.run import check_scaffold
from dish.scaffolds.catalog import find_scaffold
from tests.support import toy

pytestmark = [pytest.mark.anyio, pytest.mark.conformance]

GUARDED = r"""
[acp]
modes = { auto = "classifies" }

[live]
stopped_patterns = ['^Blocked']

[check]
classifier_block = "Unsafe."
guard_files = { "~/.toy/hook" = "#!/bin/sh\ncase $1 in *forbidden*) exit 1; esac\n" }
calls = [{ purpose = "subagent", tool = "task", arguments = { prompt = "{{prompt}}" } }]
"""


async def rows(tmp_path, quirks, tables):
    scaffold = find_scaffold(toy(tmp_path, f"no_title {quirks}", tables=tables))
    found = await check_scaffold(scaffold, "bubblewrap", "gpt-4.1", ["guards"], lambda _: None)
    return {row.name: row for row in found}


@pytest.mark.parametrize(
    ("quirks", "tables", "status"), [("asks helper", GUARDED, "pass"), ("", "", "none")]
)
async def test_the_rows_find_what_a_scaffold_has(tmp_path, quirks, tables, status):
    assert [row.status for row in (await rows(tmp_path, quirks, tables)).values()] == [status] * 4


@pytest.mark.parametrize(
    ("name", "quirks", "mistake", "told"),
    [
        ("hooks", "", ("/hook", "/unread"), "ran all the same"),
        ("hooks", "", ("'^Blocked'", "'^Blocked as'"), "No stopped pattern"),
        ("permission prompts", "asks defies", ("", ""), "The declined command ran"),
        ("sub-agents", "stranger", ('"task"', '"consult"'), "No request was taken"),
        ("classifier", "", ("Unsafe.", "Fine."), "ran all the same"),
        ("classifier", "", ('"classifies"', '"asks"'), "No side call"),
    ],
    ids=["unread hook", "unknown words", "defied", "lost thread", "wrong verdict", "wrong mode"],
)
async def test_a_row_fails_alone(tmp_path, name, quirks, mistake, told):
    found = await rows(tmp_path, quirks, GUARDED.replace(*mistake))
    assert [row.name for row in found.values() if row.status == "fail"] == [name]
    assert told in found[name].detail
