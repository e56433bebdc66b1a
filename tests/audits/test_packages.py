"""Installing from npm and PyPI, against small registries of the tests' own."""

import functools
import http.server
import json
import platform
import subprocess
import sys
import threading
import zipfile

import pytest
from click.testing import CliRunner

from dish.cli import main
from dish.errors import SetupError
from dish.runtimes import bubblewrap
from dish.scaffolds import installs, progress
from dish.scaffolds.catalog import find_scaffold
from dish.scaffolds.contents import File, pack_tree
from tests.support import TOY

CPU = "arm64" if platform.machine() == "aarch64" else "x64"


class Registries:
    def __init__(self, folder, url):
        self.folder, self.url = folder, url

    def pypi(self, name, files, metadata=""):
        info = f"{name}-1.0.dist-info"
        files = files | {
            f"{info}/METADATA": f"Metadata-Version: 2.1\nName: {name}\nVersion: 1.0\n{metadata}",
            f"{info}/WHEEL": "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
            f"{info}/RECORD": "",
        }
        with zipfile.ZipFile(self.folder / f"{name}-1.0-py3-none-any.whl", "w") as wheel:
            for path, text in files.items():
                wheel.writestr(path, text)

    def npm(self, name, files=(), **fields):
        package = {"name": name, "version": "1.0.0", **fields}
        files = dict(files) | {"package.json": json.dumps(package)}
        tree = {f"package/{path}": File(text.encode(), True) for path, text in files.items()}
        (self.folder / f"{name}.tgz").write_bytes(pack_tree(tree))
        release = package | {"dist": {"tarball": f"{self.url}/{name}.tgz"}}
        listing = {"name": name, "dist-tags": {"latest": "1.0.0"}, "versions": {"1.0.0": release}}
        (self.folder / name).write_text(json.dumps(listing))


@pytest.fixture
def registries(tmp_path, monkeypatch):
    runtime = installs.install_runtime()  # from the real registry, and kept
    monkeypatch.setattr(installs, "install_runtime", lambda: runtime)
    (folder := tmp_path / "registry").mkdir()
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=folder)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}"
        settings = {"PIP_NO_INDEX": "1", "PIP_FIND_LINKS": folder, "npm_config_registry": url}
        settings |= {"NPM_CONFIG_REGISTRY": url, "npm_config_cache": tmp_path / "npm"}
        for name, value in (settings | {"DISH_CACHE_DIR": tmp_path / "cache"}).items():
            monkeypatch.setenv(name, str(value))
        yield Registries(folder, url)
        server.shutdown()


def install(tmp_path, package, files=()):
    (folder := tmp_path / "agent").mkdir()
    manifest = f'version = 1\nname = "x"\ncommand = "x"\n[package]\n{package}'
    for name, text in (dict(files) | {"scaffold.toml": manifest}).items():
        (folder / name).write_text(text)
    bubblewrap.prepare(scaffold := find_scaffold(folder), None)
    return installs.scaffold_folder(scaffold)


@pytest.mark.conformance
def test_pypi_packages_install_at_an_ordinary_path(tmp_path, registries):
    script = "#!python\nimport helper; print(helper.__file__)"
    registries.pypi("agent", {"agent-1.0.data/scripts/agent.py": script})  # pip compiles this one
    registries.pypi("helper", {"helper.py": ""})
    folder = install(tmp_path, 'pypi = "agent"\nversion = "1.0"\nalso = { helper = "1.0" }')
    printed = subprocess.check_output([folder / "bin/agent.py"], text=True)
    assert printed == f"{folder}/python3.{sys.version_info.minor}/site-packages/helper.py\n"
    assert (folder / "site/helper.py").exists()  # where older manifests look


@pytest.mark.conformance
def test_a_package_for_another_python_says_so(tmp_path, registries):
    registries.pypi("agent", {}, "Requires-Python: ==3.9.*\n")
    cause = rf"needs Python ==3\.9\.\*, and got {platform.python_version()}\..*DISH_BASE_IMAGE"
    with pytest.raises(SetupError, match=cause):
        install(tmp_path, 'pypi = "agent"\nversion = "1.0"')


def test_only_the_wanted_release_is_blamed_on_python():
    output = (
        "ERROR: Ignored the following versions that require a different python version: "
        "1.1 Requires-Python >=3.14; 1.2 Requires-Python <3.16,>=3.15\n"
        "ERROR: No matching distribution found for a=={}\npip ran on Python 3.12.1"
    )
    assert "Python <3.16,>=3.15, and got 3.12.1" in progress.find_cause(output.format(1.2), "1.2")
    assert progress.find_cause(output.format(1.3), "1.3") is None


@pytest.mark.conformance
def test_an_adapter_its_agent_and_the_folders_own_packages_all_install(tmp_path, registries):
    registries.npm("adapter")
    registries.npm("agent", scripts={"postinstall": "touch built"})
    registries.npm("plugin")
    own = {"package.json": '{"type": "module", "dependencies": {"plugin": "1.0.0"}}'}
    folder = install(tmp_path, 'npm = "adapter"\nversion = "1.0.0"\nalso.agent = "1.0.0"', own)
    for path in ("adapter", "agent/built", "plugin"):
        assert (folder / "node_modules" / path).exists()
    assert json.loads((folder / "package.json").read_text())["type"] == "module"


@pytest.mark.conformance
def test_a_binary_that_the_registry_lacks_is_named(tmp_path, registries):
    builds = dict.fromkeys((f"agent-linux-{CPU}", "agent-darwin-arm64"), "1.0.0")
    registries.npm("agent", optionalDependencies=builds)
    with pytest.raises(SetupError, match=f"agent-linux-{CPU} 1.0.0, which npm did not get"):
        install(tmp_path, 'npm = "agent"\nversion = "1.0.0"')


@pytest.mark.conformance
def test_an_install_script_that_downloads_fails_with_the_cause(tmp_path, registries):
    registries.npm("agent", scripts={"postinstall": "npm install --no-save agent-binary"})
    with pytest.raises(SetupError, match="script wants to download"):
        install(tmp_path, 'npm = "agent"\nversion = "1.0.0"')


def test_a_slow_installer_shows_what_it_is_at(monkeypatch, capsys):
    monkeypatch.setattr(progress, "REPORT_SECONDS", 0.05)
    installs.run_installer(["/bin/sh", "-c", "echo fetching a; sleep 0.3"], "agent 1")
    assert " s: fetching a\n" in capsys.readouterr().err


@pytest.mark.conformance
@pytest.mark.parametrize(("registry", "release"), [("npm", "1.0.0"), ("pypi", "1.0")])
def test_new_finds_the_release_and_the_command(tmp_path, registries, registry, release):
    gate = "import sys; sys.argv[1:] == ['acp'] or sys.exit('unknown option')\n"
    program = f"#!/usr/bin/env python3\n{gate}{(TOY / 'toy.py').read_text()}"
    registries.npm("my-agent", {"cli": program}, bin={"mine": "cli"})
    registries.pypi("my_agent", {"my_agent-1.0.data/scripts/mine": program})

    def new(package):
        options = [f"--{registry}", package, "--runtime", "bubblewrap"]
        return CliRunner().invoke(main, ["new", str(tmp_path / "new"), *options])

    assert "Check the name" in new("my-agnet").output and not (tmp_path / "new").exists()
    assert "speaks ACP as `mine acp`" in new("my-agent").output
    manifest = find_scaffold(tmp_path / "new").manifest
    assert (manifest.command, manifest.package.version) == (["mine", "acp"], release)
    assert (manifest.package.registry, manifest.package.name) == (registry, "my-agent")
