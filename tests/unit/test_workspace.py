"""What of a folder or a checkout reaches the sandbox."""

import io
import shutil
import subprocess
import tarfile

import pytest

from dish.scaffolds.workspace import pack_workspace


def git(folder, *commands):
    start = ["git", "-C", str(folder), "-c", "user.name=A", "-c", "user.email=a@example.com"]
    start += ["-c", "protocol.file.allow=always"]
    runs = [subprocess.run([*start, *c.split()], check=True, capture_output=True) for c in commands]
    return [run.stdout for run in runs]


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    return folder


def checkout(folder, files):
    git(write(folder, files), "init -q -b main", "add .", "commit -qm one")
    return folder


def members(folder):
    with tarfile.open(fileobj=io.BytesIO(pack_workspace(folder))) as archive:
        return {
            m.name: archive.extractfile(m).read() if m.isfile() else m.linkname for m in archive
        }


def test_a_workspace_brings_nothing_from_outside(tmp_path):
    outside, project = tmp_path / "outside", tmp_path / "project"
    for folder in (outside, project / "lib"):
        folder.mkdir(parents=True)
    (outside / "a.py").write_text("outside-secret")
    (project / "lib/a.py").write_text("tracked")
    (project / ".gitignore").write_text(".env")
    (project / ".env").write_text("ignored-secret")
    git(checkout(project, {}), "remote add origin https://me:token-secret@example.com/r")
    (project / "lib/a.py").unlink()
    (project / "lib").rmdir()
    (project / "lib").symlink_to(outside)

    packed = members(project)
    assert packed["lib"] == str(outside) and b"https://example.com/r" in packed[".git/config"]
    assert not any(
        b"secret" in data or bytes(project) in data
        for data in packed.values()
        if isinstance(data, bytes)
    )
    (project / ".git").rename(tmp_path / "moved")
    assert members(project).keys() == {".env", ".gitignore", "lib"}


@pytest.mark.parametrize(
    "commands",
    [
        [],
        ["update-index --split-index"],
        ["config core.untrackedCache true", "status"],
        ["checkout -q --detach"],
        ["sparse-checkout set lib"],
    ],
    ids=["plain", "split index", "untracked cache", "detached", "sparse"],
)
@pytest.mark.parametrize("depth", ["", "--depth=1"])
def test_git_says_the_same_in_the_copy(tmp_path, commands, depth):
    origin = checkout(tmp_path / "origin", {"a.py": "one", "lib/b.py": "b", "docs/c.md": "c"})
    git(origin, "commit -qm two --allow-empty")
    git(tmp_path, f"clone -q {depth} file://{origin} project")
    project, copy = tmp_path / "project", tmp_path / "copy"
    git(project, "remote set-url origin https://example.com/r", "checkout -qb feature")
    git(project, "commit -qm ahead --allow-empty")
    git(write(project, {"a.py": "staged", "new.py": "new"}), "add .", *commands)
    write(project, {"a.py": "edited", "loose.py": ""})
    packed = pack_workspace(project)
    with tarfile.open(fileobj=io.BytesIO(packed)) as archive:
        archive.extractall(copy, filter="data")
    asked = ["status --short", "diff", "diff --cached", "log --format=%H%s"]
    asked += [f"rev-parse {name}" for name in ("main", "feature", "origin/main")]
    assert git(copy, *asked) == git(project, *asked)
    assert b"origin/feature" not in git(copy, "branch --all")[0]
    assert bytes(tmp_path) not in packed


def test_ignored_files_stay_out_at_any_depth(tmp_path):
    ignoring = {".gitignore": ".env\nbuild", "app/a.py": "", "app/.env": "", "build/out.js": ""}
    library = checkout(tmp_path / "library", ignoring)
    project = checkout(tmp_path / "all/project", ignoring)
    git(project, f"submodule -q add {library} vendor")
    write(project, {"vendor/.env": ""})
    shutil.copytree(library, project / "nested")

    def files(folder):
        return {name for name in members(folder) if not name.startswith(".git")}

    inner = {
        f"{top}{rest}"
        for top in ("vendor", "nested")
        for rest in ("", "/.gitignore", "/app", "/app/a.py")
    }
    assert files(project) == {"app", "app/a.py", *inner}
    assert files(project / "app") == {"a.py"}
    assert files(project / "build") == {"out.js"}
    assert not [name for name in files(project.parent) if name.endswith((".env", ".git"))]
