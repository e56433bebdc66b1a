"""The command itself, around a few lines of Python that stand for an agent."""

import contextlib
import os
import pty
import signal
import subprocess
import sys
from pathlib import Path

import psutil
import pytest
from click.testing import CliRunner

from dish import read_trace
from dish.cli import main
from dish.scripted.provider import LoopbackProvider
from dish.trace.reader import TraceCut
from dish_proxy.shared.dialects.view import Draft

pytestmark = pytest.mark.timeout(120)

MANIFEST = 'version = 1\nname = "own"\ncommand = "own"\n[[record.base_urls]]\nvariable = "OWN_URL"'
AGENT = """
import json, os, signal, sys, urllib.request
def ask():
    body = {"messages": [{"role": "user", "content": "hi"}], "tools": [{"name": "ls"}]}
    urllib.request.urlopen(os.environ["OWN_URL"] + "/messages", json.dumps(body).encode()).read()
def wait():
    print("ready", flush=True)
    sys.stdin.readline()
"""
# As a shell does for a job.
IN_TERMINAL = "import os, sys; os.login_tty(int(sys.argv[1])); os.execv(sys.argv[2], sys.argv[2:])"


@pytest.fixture
def start(tmp_path):
    (tmp_path / "scaffold.toml").write_text(MANIFEST)

    def start(script, before=(), **options):
        dish = Path(sys.executable).with_name("dish")
        command = [dish, "record", "--scaffold", tmp_path, sys.executable, "-c", AGENT + script]
        env = {"HOME": str(tmp_path), "OWN_URL": f"{provider.url}/v1"}
        options |= dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        process = subprocess.Popen([*before, *command], env=env, start_new_session=True, **options)
        stack.enter_context(process)
        stack.callback(process.kill)
        return process

    with LoopbackProvider(lambda _: Draft("Hello.")) as provider, contextlib.ExitStack() as stack:
        yield start


def traces(home):
    return list(home.glob(".local/share/dish/recordings/*.dishtrace"))


def answers(home):
    [trace] = traces(home)
    return [r.details["text"] for r in read_trace(trace, allow_cut=True) if r.kind == "note"]


def test_with_no_traffic_it_says_so(start, tmp_path):
    process = start("sys.exit(7)")
    assert b"NO MODEL TRAFFIC" in process.communicate()[1] and process.returncode == 7
    assert not traces(tmp_path)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [(["-o", "kept", "true"], "there already"), (["no-such-agent"], "There is no program")],
)
def test_bad_input_starts_nothing(tmp_path, monkeypatch, arguments, words):
    monkeypatch.chdir(tmp_path)
    Path("scaffold.toml").write_text(MANIFEST)
    Path("kept").write_text("mine")
    with LoopbackProvider(lambda _: Draft()) as provider:
        options = ["record", "--scaffold", ".", "--upstream", provider.url]
        result = CliRunner().invoke(main, [*options, *arguments])
    assert result.exit_code == 1 and words in result.stderr and Path("kept").read_text() == "mine"


def test_a_signal_goes_to_the_agent_and_the_trace_is_whole(start, tmp_path):
    process = start("ask(); wait()")
    process.stdout.readline()
    process.send_signal(signal.SIGHUP)
    assert process.wait() == 128 + signal.SIGHUP and answers(tmp_path) == ["Hello."]
    [trace] = traces(tmp_path)
    assert list(read_trace(trace))[-1].details == {"outcome": "finished", "exit_code": 129}
    assert trace.stat().st_mode & 0o777 == 0o600


def test_after_a_kill_the_trace_is_readable(start, tmp_path):
    process = start("ask(); wait()")
    process.stdout.readline()
    while not answers(tmp_path):
        pass
    os.killpg(process.pid, signal.SIGKILL)
    process.wait()
    assert answers(tmp_path) == ["Hello."]
    with pytest.raises(TraceCut):
        list(read_trace(traces(tmp_path)[0]))


def test_in_a_terminal_the_keys_are_the_agents(start, tmp_path):
    script = """
# No handler: Python would put it off if the key came just before a blocking read.
signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
print("ready", flush=True); signal.sigwait([signal.SIGINT]); print("interrupted", flush=True)
sys.stdin.readline(); os.kill(os.getpid(), signal.SIGSTOP); ask()
sys.exit(1 + (signal.SIGINT in signal.sigpending()))
"""
    ours, theirs = pty.openpty()
    process = start(script, [sys.executable, "-c", IN_TERMINAL, str(theirs)], pass_fds=[theirs])
    os.close(theirs)
    with open(ours, "r+b", buffering=0) as terminal:
        for shown, keys in ((b"ready", b"\x03"), (b"interrupted", b"\n")):
            while shown not in terminal.readline():
                pass
            terminal.write(keys)
        while psutil.Process(process.pid).status() != psutil.STATUS_STOPPED:
            pass
        process.send_signal(signal.SIGCONT)
        assert process.wait() == 1 and answers(tmp_path) == ["Hello."]
    assert next(read_trace(traces(tmp_path)[0])).details["interface"] == "terminal"
