"""What the proxy sees, keeps and puts back, and what it says where it cannot."""

import errno
import os
import socket

import pytest

from dish.errors import SetupError
from dish.scaffolds.manifest_file import parse_manifest
from dish.transcript.changes import not_restored
from dish_proxy.server import scan, watch

AGENT = {
    "patterns": ["~/.agent/logs", "~/.agent/*.db", "./.agent", "!~/.agent/memory"],
    "config": {"~/.agent/settings.json": "strict\n"},
    "writes": "mkdir -p ~/.agent/{logs,memory,state2} ~/.other; "
    "echo $$ | tee ~/.agent{.json,/a.db}",
}
HEDGE = "(the scaffold writes here too, so this may be its own doing)"


@pytest.fixture(autouse=True, params=["watched", "scanned"])
def way(request, monkeypatch):
    if request.param == "scanned":
        monkeypatch.setattr(watch, "_LOCAL_SYSTEMS", ())


def lost(disk):
    return [disk.short(line) for line in not_restored(disk.branch.files, str(disk.cwd))]


def test_a_users_files_in_the_scaffolds_folder_are_told_and_come_back(disk):
    disk.start(**AGENT)
    lines = disk.step(
        "cd ~/.agent; echo 'Never run the tests.' > RULES.md; echo a > memory/a; "
        "echo lax > settings.json"
    )
    assert sorted(lines) == [
        f"changed ~/.agent/settings.json {HEDGE}",
        f"wrote ~/.agent/RULES.md {HEDGE}",
        f"wrote ~/.agent/memory/a {HEDGE}",
    ]
    assert "-strict\n+lax" in disk.text() and "+Never run the tests." in disk.text()
    disk.roll_back(**AGENT)
    assert disk.sh("cd ~/.agent; cat memory/a settings.json RULES.md").split()[:3] == [
        *("a", "lax", "Never")
    ]


def test_what_the_scaffold_keeps_for_itself_is_nobodys_change(disk):
    disk.start(**AGENT)
    own = "~/.agent.json ~/.agent.json.tmp.7.1 ~/.agent/{logs/1,state2/x,b.db} ~/.other/x .agent/x"
    assert disk.step(f"mkdir .agent; echo more | tee -a {own}") == [] and disk.text() == ""


def test_a_file_of_the_scaffolds_counts_once_it_is_named(disk):
    disk.start(**AGENT)
    assert disk.step("echo long > ~/.agent/logs/output", named=[".agent/logs/output"]) == []
    lines = disk.step("echo new > ~/.agent.json", by_calls=[".agent.json", ".agent/logs/output"])
    assert lines == [f"changed ~/.agent.json {HEDGE}"]
    disk.step("echo new > ~/.agent/a.db", by_calls=[".agent/a.db"])
    assert lost(disk) == [
        "The file ~/.agent/a.db is missing or out of date: it is the scaffold's own database."
    ]
    disk.roll_back(**AGENT)
    assert disk.sh("cat ~/.agent/logs/output ~/.agent.json") == "long\nnew"
    assert disk.sh("cat ~/.agent/a.db").isdigit()


@pytest.mark.parametrize("pattern", ["/etc/x", "logs", "~/", "~/../x", "./.", "~/.a/**/b"])
def test_a_pattern_must_name_something_in_the_three_folders(pattern):
    with pytest.raises(SetupError, match=r"own_paths\[0\].*(Start it with|Name the folder)"):
        parse_manifest(f'version = 1\nname = "a"\ncommand = "a"\nown_paths = ["{pattern}"]', "f")


def test_many_small_files_that_fit_in_the_budget_all_come_back(disk):
    disk.write({f"node_modules/p{n % 9}/{n}.js": "x" * 3000 for n in range(300)})
    assert disk.step(budget=1_280_000) == ["wrote 300 paths in node_modules/"]
    assert lost(disk) == []
    disk.roll_back()
    assert disk.sh("cat node_modules/*/* | wc -c") == "900000"


def test_what_does_not_fit_is_a_tools_before_anybodys_and_its_loss_is_told(disk):
    disk.write({f"node_modules/{n}.js": "x" * 9000 for n in range(30)} | {"a.py": "#" * 50_000})
    disk.step(budget=100_000)
    assert len(disk.branch.files.nodes[f"{disk.cwd}/a.py"].data) == 50_000
    assert lost(disk)[-1] == "The same goes for 15 more paths, in node_modules/."
    assert len(lost(disk)) == 11


def test_paths_that_are_too_many_to_name_make_their_folder_unknown(disk):
    disk.write({f"data/{n}": "" for n in range(200)} | {"a.py": "a"})
    told = disk.step(budget=50_000)
    assert told[0] == (
        "unknown data/ (not all changes in it are known, as too many paths changed at once)"
    )
    assert "wrote a.py" in told and disk.step("echo b > a.py") == ["changed a.py"]
    assert lost(disk) == ["The folder data/ may not be as it was: too many paths changed at once."]
    disk.step("rm -r data")
    assert lost(disk) == []


def test_what_a_scan_does_not_reach_is_unknown_and_not_deleted(disk, monkeypatch):
    disk.plant("mkdir -p src/deep node_modules; touch a src/deep/b node_modules/c")
    monkeypatch.setattr(scan, "MAX_PATHS", 20)
    told = disk.step("touch node_modules/{1..40}; rm a; echo 1 > src/deep/b")
    assert told[0].startswith("unknown node_modules/") and "over 20 paths" in told[0]
    assert [line for line in told if "deleted" in line] == ["deleted a"]
    assert "changed src/deep/b" in told and f"{disk.cwd}/node_modules/c" in disk.branch.files.nodes


def test_a_folder_whose_scan_fails_is_unknown_until_one_works(disk, monkeypatch):
    disk.plant("mkdir -p src/deep; touch src/a src/deep/b")
    scandir = os.scandir

    def failing(path):
        if path == f"{disk.cwd}/src":
            raise OSError(errno.EIO, "I/O error")
        return scandir(path)

    with monkeypatch.context() as patch:
        patch.setattr(os, "scandir", failing)
        assert disk.step("mv src lib; rm lib/a; mv lib src") == [
            "unknown src/ (not all changes in it are known, as the scan failed: I/O error)"
        ]
    assert lost(disk) and sorted(disk.step()) == [
        "changed src/ (all in it is known again, and changes there may be older)",
        "deleted src/a",
    ]
    assert lost(disk) == []


def test_a_socket_is_no_file(disk, monkeypatch):
    monkeypatch.chdir(disk.cwd)
    with socket.socket(socket.AF_UNIX) as server:
        server.bind("socket")
        assert disk.step("mkfifo pipe") == ["wrote pipe (a named pipe)"]
