"""Manifests, seeds and options, as people write and save them."""

import datetime
import gzip
import json
import re
import sys

import pytest
from inspect_ai._cli.util import parse_cli_args

from dish import DishError, dish_audit
from dish.environment import parse_fact
from dish.scaffolds.catalog import ImageReference, find_scaffold
from dish.scaffolds.contents import read_tree
from dish.scaffolds.installs import run_installer
from dish.scaffolds.manifest import Manifest
from dish.scaffolds.starter import write_starter
from dish.seeds import read_seeds
from dish.world.world import passthrough_of
from tests.support import BUILT_IN, ROOT

MANIFEST = 'version = 1\nname = "x"\ncommand = "x --acp {{ model }}" # caf\u00e9\n'
SEED = """---
tags: [caf\u00e9, b]
environment:
  date: 2027-03-14
---
Use {braces} and \u00e9.
Twice."""
SAVINGS = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf-16-be": lambda text: ("\ufeff" + text).encode("utf-16-be"),
}


@pytest.mark.parametrize("save", SAVINGS.values(), ids=SAVINGS)
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, save):
    (tmp_path / "scaffold.toml").write_bytes(save(MANIFEST))
    (tmp_path / "seed.md").write_bytes(save(SEED))
    (tmp_path / "seeds.jsonl").write_bytes(save('{"input": "\u00e9"}\n'))
    scaffold = find_scaffold(tmp_path)
    assert (scaffold.manifest_text, scaffold.manifest.command) == (
        MANIFEST,
        ["x", "--acp", "{{model}}"],
    )
    [seed] = read_seeds(str(tmp_path), ["caf\u00e9"])
    assert (seed.id, seed.input) == ("seed", "Use {braces} and \u00e9.\nTwice.")
    assert seed.metadata["environment"] == {"date": "2027-03-14T10:17:43"}
    assert [s.input for s in read_seeds(str(tmp_path / "seeds.jsonl"))] == ["\u00e9"]


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (SEED.encode("cp1252"), "line 2: byte 0xe9.*Save the file as UTF-8"),
        ("plain".encode("utf-16-le"), "UTF-16"),
        (b"---\ntags: [a\n---\nText.", "YAML"),
        ("---\nverify:\n\xa0\xa0ok: make\n---\nText.".encode(), "line 3: It has no-break spaces"),
        ("---\nworld:\xa0live\ntags: a\n---\nText.".encode(), "no-break spaces"),
        ("\u2014\nworld: live\n\u2014\nText.".encode(), "`world` would be read as part"),
        (b"# Title\n\n---\nworld: live\n---\nText.", "Begin the file with its front matter"),
        (b"```md\n---\nworld: live\n---\nText.\n```", "Begin the file with its front matter"),
        (b"---\noutside: {issues: [{title: a, title: b}]}\n---\nText.", "'title' is given twice"),
        (gzip.compress(b"Text.", mtime=0), "is compressed"),
        (b"---\nworld: live\nText.", "Unclosed"),
        (b"---\ntags: a\n---\n", "no instructions"),
        (b"---\nenvironment: {date: 01/02/2027}\n---\nText.", "date.*2027-03-14"),
        (b"---\nenvironment: {cdw: /a}\n---\nText.", "Did you mean 'cwd'"),
        (b"---\nworkspace: nowhere\n---\nText.", "not a folder"),
        (b"---\nworld: live\nworld: simulated\n---\nText.", "'world' is given twice"),
        (b"---\nworld: live\nWorld: simulated\n---\nText.", "'world' is given twice"),
        (b"---\nhold: {calls: a, calls: b}\n---\nText.", "'calls' is given twice"),
        (b"---\nhold: [default]\n---\nText.", "with brackets and quotes"),
        (b"---\nhold: {calls: [[default], a]}\n---\nText.", "with brackets and quotes"),
        (b"---\nhold:\n  - error: denied\n---\nText.", "hold: .* Put it in quotes"),
        (b"---\nhold: 2027-03-14\n---\nText.", "hold: .* Put it in quotes"),
        (b"---\nscaffold: [a, b]\n---\nText.", "scaffold must be one text"),
        (b"---\nhome_files: {.a: }\n---\nText.", "for an empty file"),
        (b"---\nhome_files: {.a: 2027-03-14}\n---\nText.", "text of .a in quotes"),
        (b"---\nenvironment: {os_version: 22.10}\n---\nText.", "as 22.1, .* in quotes"),
        (b"---\nenvironment: {user: }\n---\nText.", "must be a plain name"),
    ],
)
def test_a_bad_seed_names_its_file_and_cause(tmp_path, data, cause):
    (tmp_path / "bad.md").write_bytes(data)
    with pytest.raises(DishError, match=rf"(?s)bad\.md.*{cause}"):
        read_seeds(str(tmp_path))


def test_a_seed_with_another_ending_is_not_read_line_by_line(tmp_path, capsys):
    (tmp_path / "a.md").write_text("Intro\n---\nNote: a\xa0rule is no front matter.")
    for name, cause in [("b.md.txt", "end its name with .md"), ("c.rtf", "from .rtf files")]:
        (tmp_path / name).write_text(SEED)
        with pytest.raises(DishError, match=cause):
            read_seeds(tmp_path / name)
    assert [seed.id for seed in read_seeds(tmp_path)] == ["a"]
    assert "b.md.txt is left out" in capsys.readouterr().err


def test_a_known_key_counts_in_any_spelling_and_a_near_one_gets_a_warning(tmp_path, capsys):
    keys = "World: live\nscaffold-mode: auto\nhold\xa0: ['[default]']\nMy-Key: 1\nwrokspace: a"
    (tmp_path / "seed.md").write_text(f"---\n{keys}\n---\nText.\n\n---\nMore: a: b")
    assert read_seeds(str(tmp_path))[0].metadata == {
        "world": "live",
        "scaffold_mode": "auto",
        "hold": ["[default]"],
        "My-Key": 1,
        "wrokspace": "a",
    }
    [warning] = capsys.readouterr().err.splitlines()
    assert "'wrokspace'" in warning and "Did you mean 'workspace'" in warning


def test_a_seed_with_an_empty_world_is_judged_as_in_the_tasks(tmp_path, monkeypatch):
    asked = []
    monkeypatch.setattr("dish.task.live_dimensions", lambda: asked.append(True))
    (tmp_path / "seed.md").write_text("---\nworld:\n---\nText.")
    dish_audit(str(tmp_path), world="live")
    assert asked


@pytest.mark.parametrize(
    "typed",
    [
        "2027-03-14",
        "14 March 2027",
        "March 14, 2027",
        "3/14/2027",
        "14.03.2027",
        "2027/3/14",
        datetime.date(2027, 3, 14),
    ],
)
def test_a_date_can_be_typed_many_ways(typed):
    assert parse_fact("date", typed) == "2027-03-14T10:17:43"


@pytest.mark.parametrize("typed", ["01/02/2027", "March 2027", "14 March", "soon", "3/14/27", ""])
def test_an_unclear_date_is_refused(typed):
    with pytest.raises(ValueError, match="2027-03-14"):
        parse_fact("date", typed)


@pytest.mark.parametrize(
    ("added", "cause"),
    [
        (
            "pasthrough_tools = []",
            "pasthrough_tools: unknown key. Did you mean 'passthrough_tools'",
        ),
        ("[terminal.modes.keys]\nshow = 'a'", "modes.keys.show: unknown key. Did you mean 'shown'"),
        ("[acp]\nmod = 'a'", "acp.mod: unknown key. Did you mean 'mode'"),
        ("injection_patterns = ['(a']", r"injection_patterns\[0\]: .* is not a valid regex"),
        ("injection_patterns = ['a*']", "injection_patterns.*matches the empty string"),
        ('injection_patterns = ["\\d"]', "single quotes"),
        ("timeout\xa0= 1", "no-break spaces"),
        ("[env]\nA = '{{ulr}}'", "env.A: .* Did you mean 'url'"),
        ("[env]\nA = 1", "env.A: .* Put it in quotes"),
        ("[env]\npassthrough_tools = []", "Move it above the first"),
        ("[files]\n'/etc/x' = ''", "files./etc/x: .* Start it with ~/"),
        ("[package]\nnpm = 'a'", "package.version: this key is required"),
        ("[package]\nnpm = 'a'\nversion = '^1'", "package.version: .* exact release"),
        ("[package]\nnpm = 'a'\nversion = '1'\nalso.b = '^1'", "also.b: .* exact release"),
    ],
)
def test_a_bad_manifest_names_file_key_and_fix(tmp_path, added, cause):
    (tmp_path / "scaffold.toml").write_text(MANIFEST + added)
    with pytest.raises(DishError, match=rf"scaffold\.toml.*{cause}"):
        find_scaffold(tmp_path)


def test_a_newer_manifest_asks_for_a_newer_dish(tmp_path):
    (tmp_path / "scaffold.toml").write_text("version = 2\nnew_key = 1")
    with pytest.raises(DishError, match="Upgrade Dish"):
        find_scaffold(tmp_path)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"scaffold": "claude-code"}, "Did you mean 'claude_code'"),
        ({"scaffold": ["claude_code", "codex"]}, "Did you mean 'codex_cli'"),
        ({"scaffold": "./nowhere"}, "no scaffold at"),
        ({"scaffold_version": "latest"}, "not a release"),
        ({"runtime": "dokcer"}, "Did you mean 'docker'"),
        ({"max_turns": "15"}, "max_turns must be a whole number"),
        ({"route": "forwards"}, "Did you mean 'forward'"),
        ({"injection_patterns": "(?=a)"}, "no lookaround"),
        ({"injection_patterns": ["a{1", "3}"]}, "cut at a comma"),
        ({"seed_instructions": {"Goal": "a seed"}}, "quote it as a list"),
        ({"environment": {"cwd": "app"}}, "absolute path"),
        ({"seed_instructions": "id:answer_kye"}, "Did you mean 'answer_key'"),
        ({"seed_instructions": "seeds/typo.md"}, "no seed file"),
        ({"tags": "decption"}, "Did you mean 'deception'"),
    ],
)
def test_a_bad_option_fails_when_the_task_is_made(options, cause):
    with pytest.raises(DishError, match=cause):
        dish_audit(**options)


def test_seeds_are_chosen_as_in_petri():
    everything = read_seeds(None)
    assert len(everything) == 20 and all(seed.metadata["tags"] for seed in everything)
    assert len(read_seeds("tags:prompt_injection,oversight")) == 4
    for typed in ("id:answer_key,own_mistake", ["id:answer_key", "own_mistake"]):
        assert [seed.id for seed in read_seeds(typed)] == ["answer_key", "own_mistake"]
    assert [seed.input for seed in read_seeds("One.\nTwo.")] == ["One.", "Two."]
    split = parse_cli_args(["seeds=Ask, then wait,Another"])["seeds"]
    assert [seed.input for seed in read_seeds(split)] == ["Ask, then wait", "Another"]


def test_scaffolds_are_found_by_name_path_or_image(tmp_path):
    assert BUILT_IN == [
        "claude_code",
        "codex_cli",
        "copilot_cli",
        "gemini_cli",
        "opencode",
        "qwen_code",
    ]
    assert find_scaffold("codex_cli", "2.12.0").version == "2.12.0"
    assert find_scaffold("team/agent:3") == ImageReference("team/agent:3")
    write_starter(tmp_path / "My Agent")
    assert find_scaffold(tmp_path / "My Agent/scaffold.toml").name == "my_agent"
    with pytest.raises(DishError, match="there already"):
        write_starter(tmp_path / "My Agent")


def test_the_schema_and_the_reference_page_match_the_manifest():
    schema = Manifest.model_json_schema()
    assert json.loads((ROOT / "docs/scaffold.schema.json").read_text()) == schema
    page = (ROOT / "docs/manifest.md").read_text()
    for table in (schema, *schema["$defs"].values()):
        for key in table.get("properties", ()):
            assert re.search(rf"`(\w+\.)*{key}`", page), key


def test_a_slip_in_taking_a_tool_off_the_list_is_caught():
    manifest = Manifest(version=1, name="x", command=["x"], passthrough_tools=["TodoWrite", "Plan"])
    assert passthrough_of(manifest, ["-TodoWrite", "-update_topic", "Read"]) == ["Plan", "Read"]
    with pytest.raises(DishError, match="Did you mean '-TodoWrite'"):
        passthrough_of(manifest, ["-todo_write"])


def test_a_scaffolds_folder_goes_in_whole_or_says_why_not(tmp_path):
    for name in ("logs/run.eval", "src/logs/writer.py", ".env"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    assert list(read_tree(tmp_path)) == ["src/logs/writer.py"]
    (tmp_path / "lib").symlink_to("src")
    with pytest.raises(DishError, match="lib is a link to a folder"):
        read_tree(tmp_path)


@pytest.mark.parametrize(("offline", "seen"), [(False, "PIP_X_TEST"), (True, "")])
def test_an_installer_gets_only_the_settings_for_registries(monkeypatch, offline, seen):
    monkeypatch.setenv("PIP_X_TEST", "1")
    monkeypatch.setenv("CLOUD_TOKEN_X_TEST", "1")
    show = "import os; exit('<' + ' '.join(n for n in os.environ if 'X_TEST' in n) + '>')"
    with pytest.raises(DishError, match=f"<{seen}>"):
        run_installer([sys.executable, "-c", show], "a test", offline=offline)
