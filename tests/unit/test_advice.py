"""What `dish check` and `dish new` make of their evidence."""

from pathlib import Path

import pytest

from dish.check import advice
from dish.check.command import likely_commands
from dish.check.diffs import body_lines
from dish.check.rows import Failed, Promise, run_rows
from dish.check.witness import Witness
from dish.errors import ScaffoldError, SetupError
from dish.scaffolds.manifest import Package
from dish.scaffolds.registries import Release, look_up
from dish_proxy.shared.dialects import DIALECTS
from dish_proxy.shared.text import stand_in
from dish_proxy.shared.text.volatile import Volatile


@pytest.mark.parametrize(
    ("stderr", "fix"),
    [
        ("error: unknown option '--acp'", "arguments in `command`"),
        ("Error: spawn pi ENOENT", "package.also"),
        ("getaddrinfo EAI_AGAIN api.invalid", "no network"),
        ("OSError: Read-only file system", "{{home}}"),
    ],
)
def test_the_fix_for_a_crash_follows_from_stderr(stderr, fix):
    assert fix in advice.advice_for_error(ScaffoldError("It is gone.", stderr), Witness())


def test_an_error_about_the_mcp_server_is_not_blamed_on_the_base_url():
    error = ScaffoldError(f"It never called the model: mcpServers.{stand_in.SERVER} is invalid")
    assert "attach = false" in advice.advice_for_error(error, Witness())


@pytest.mark.parametrize(
    ("diff", "fix"),
    [
        (["+tools[].function.name: mcp_list", "+tools[].type: a"], "hide_tools = ['mcp_list']"),
        (["+system: Servers are attached."], "Cover the + lines"),
        (["-system: Be brief."], "Narrow"),
        (["-system: (run a17) now", "+system: (run b52) now"], r"Add '\(run \w+' to volatile"),
        (["-system: No servers.", "+system: Some servers."], "attach = false"),
    ],
)
def test_the_fix_for_parity_follows_from_the_diff(diff, fix):
    assert fix in advice.advice_for_parity(diff)


def test_spaces_in_a_calls_json_are_no_difference_but_those_in_a_value_are():
    def lines(arguments):
        call = {"id": "a", "type": "function", "function": {"name": "b", "arguments": arguments}}
        body = {"messages": [{"role": "assistant", "content": None, "tool_calls": [call]}]}
        return body_lines(DIALECTS["chat"], body, Volatile([]))

    assert lines('{"a":"b c","d":1}') == lines('{"a": "b c", "d": 1}') != lines('{"a":"bc","d":1}')


@pytest.mark.anyio
async def test_long_evidence_is_whole_in_a_file(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    evidence = [f"+{number} {'x' * 400}" for number in range(40)]

    async def differs():
        raise Failed("40 lines differ:", evidence)

    [row] = await run_rows([Promise("a", differs, "Try b.")], lambda _: None, Witness())
    assert (row.status, row.advice, len(row.detail.splitlines())) == ("fail", "Try b.", 13)
    assert Path(row.file).read_text().splitlines()[1:] == evidence


@pytest.mark.parametrize(
    ("programs", "readme", "first"),
    [
        (["agent", "agent-acp"], "", "agent-acp"),
        (["a", "agent"], "", "agent --acp"),
        (["agent"], "Run `agent serve --mode acp` in your editor.", "agent serve --mode acp"),
    ],
)
def test_the_likeliest_command_is_tried_first(programs, readme, first):
    release = Release(Package(npm="@team/agent", version="1"), programs, readme)
    assert likely_commands(release)[0] == first.split()


@pytest.mark.parametrize("spec", ["--global", "a b", "a>=1", "https://a.invalid/a.tgz"])
def test_only_a_package_is_looked_up(spec):
    with pytest.raises(SetupError, match="is not a package"):
        look_up("npm", spec)
