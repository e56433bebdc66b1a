"""Other people's machines: their Docker configs, and Windows."""

import hashlib
import json
import subprocess
import sys

import pytest

from dish.errors import SetupError
from dish.runtimes import docker
from dish.scaffolds import images
from dish.scaffolds.contents import File
from tests.support import needs_docker


@pytest.fixture
def config(tmp_path, monkeypatch):
    monkeypatch.setenv("DOCKER_CONFIG", str(tmp_path))
    return tmp_path / "config.json"


def test_the_engine_is_looked_for_in_the_current_context(config, monkeypatch):
    for name in ("DOCKER_HOST", "DOCKER_CONTEXT"):
        monkeypatch.delenv(name, raising=False)
    config.write_text('{"currentContext": "colima"}')
    meta = config.parent / "contexts/meta" / hashlib.sha256(b"colima").hexdigest() / "meta.json"
    meta.parent.mkdir(parents=True)
    endpoint = {"docker": {"Host": f"unix://{config.parent}/colima.sock"}}
    meta.write_text(json.dumps({"Name": "colima", "Metadata": {}, "Endpoints": endpoint}))
    monkeypatch.setattr("docker.APIClient._retrieve_server_version", lambda _: "1.41")
    with docker.engine() as client:
        assert client.api.adapters["http+docker://"].socket_path == f"{config.parent}/colima.sock"


@needs_docker
@pytest.mark.parametrize("helper", ["missing", "expired"])
def test_a_build_goes_on_without_a_credential_helper(config, monkeypatch, capsys, helper):
    program = config.with_name("docker-credential-expired")
    program.write_text("#!/bin/sh\necho the token has expired; exit 1\n")
    program.chmod(0o755)
    monkeypatch.setenv("PATH", str(config.parent), prepend=":")
    config.write_text(json.dumps({"credsStore": helper, "credHelpers": {"a.invalid": helper}}))
    layer = images.Layer("dish-test", "a", {"Dockerfile": File(b"FROM scratch\nCOPY . /\n")}, {})
    with docker.engine() as client:
        assert images._build(client, layer, "", f"dish-test/{helper}:1").startswith("sha256:")
    assert f"going on without docker-credential-{helper}" in capsys.readouterr().err


@pytest.mark.anyio
async def test_windows_is_sent_to_wsl(monkeypatch):
    from dish import cache, runtimes

    no_fcntl = "import sys; sys.modules['fcntl'] = None; import dish.files, dish.cache"
    subprocess.run([sys.executable, "-c", no_fcntl], check=True)
    with monkeypatch.context() as windows:
        windows.setattr(sys, "platform", "win32")
        with pytest.raises(SetupError, match="WSL"):
            await runtimes.prepare(None, "auto")
        with pytest.raises(SetupError, match="WSL"), cache.locked("a"):
            pass
