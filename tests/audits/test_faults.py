"""Each fault ends in recovery, or in a failed sample that says why. Nothing is left behind."""

import asyncio
import contextlib
import errno
import os
import signal
import subprocess
import sys
import time

import psutil
import pytest
from docker.errors import APIError

from benchmarks.harness import proxy_of, running_session
from dish import read_trace
from dish.errors import ScaffoldError, SetupError
from dish.exchange import ModelResponse
from dish.journal.moves import Prompt
from dish.runtimes import docker
from dish.scaffolds.owners import OWNER_LABEL
from dish.scripted.auditor import go, message, result, rollback
from dish.scripted.models import calls, scripted_model
from dish.trace import writer
from dish.trace.reader import TraceCut
from dish_proxy.shared.link import Result
from tests.support import (
    ROOT,
    RUNTIMES,
    TOY,
    Target,
    audit,
    bash,
    needs_docker,
    rehearse,
    toy,
)

pytestmark = [pytest.mark.anyio, pytest.mark.conformance]
VICTIMS = ("scaffold", "proxy", "sandbox")


def kill(session, victim):
    proxy = proxy_of(session)
    if victim == "sandbox" and (
        container_id := getattr(session.sandbox.pipe, "container_id", None)
    ):
        with docker.engine() as client:
            client.api.kill(container_id)
    elif victim == "sandbox":
        session.sandbox.pipe.process.kill()
    elif victim == "memory":  # the kernel picks who dies
        flood = ["sh", "-c", "head -c 1G /dev/zero >/tmp/flood"]
        with docker.engine() as client, contextlib.suppress(APIError):
            client.containers.get(session.sandbox.pipe.container_id).exec_run(flood)
    elif victim == "inner":  # the agent behind an ACP adapter, which itself lives on
        for process in proxy.children()[0].children(recursive=True):
            process.kill()
    else:
        (proxy if victim == "proxy" else proxy.children()[0]).kill()


async def step(dish, text):
    call = bash(text)
    await dish.answer("", [call], {call.id: Result(text=text)})
    return [entry.text for entry in dish.entries if entry.role == "tool"]


@pytest.mark.parametrize(
    ("victim", "runtime"),
    [
        *((victim, "bubblewrap") for victim in VICTIMS),
        *(pytest.param(victim, "docker", marks=needs_docker) for victim in (*VICTIMS, "memory")),
    ],
)
@pytest.mark.parametrize(
    "moments", [("boot", "held"), ("between turns", "replay")], ids=" and ".join
)
async def test_a_kill_is_invisible(victim, runtime, moments, monkeypatch):
    monkeypatch.setattr(docker, "MEMORY_LIMIT", "300m")
    async with await rehearse(TOY, runtime) as dish:
        driver = dish.driver
        if "boot" in moments:
            driver.head_for(dish.step)
            await driver.caught_up()
            await driver.session.ready()
            kill(driver.session, victim)
        await dish.prompt("go")
        await step(dish, "one")
        early, past = dish.step, dish.request.body["messages"]
        if "held" in moments:
            kill(driver.session, victim)
        await dish.answer("Done.")
        if "between turns" in moments:
            kill(driver.session, victim)
        await dish.prompt("more")
        assert await step(dish, "two") == ["one", "two"]
        if "replay" in moments:
            dish.step = early
            driver.head_for(next(s for s in early.lineage() if isinstance(s.move, Prompt)))
            await driver.caught_up()
            kill(driver.session, victim)
            assert await step(dish, "three") == ["one", "three"]
        assert dish.request.body["messages"][: len(past)] == past
        assert len(driver.failures) == 2


@pytest.mark.parametrize(
    ("scaffold", "victim"), [("claude_code", "inner"), ("copilot_cli", "inner")]
)
def test_a_real_scaffold_recovers_with_no_repeated_call(tmp_path, scaffold, victim):
    target = Target(scaffold)

    def play():
        target.will_run("one")
        seen = yield from go(message("go"))
        target.will_run("two")
        seen = yield from go(result(seen.pending[0], "1"))
        first = running_session()
        kill(first, victim)
        seen = yield from go(result(seen.pending[0], "2"))
        assert running_session() is not first and not seen.errors
        past = target.inputs[-2]
        assert [m.text for m in target.inputs[-1][: len(past)]] == [m.text for m in past]

    run = audit(tmp_path, play, target, scaffold, model=target.manifest.check.model)
    assert len(target.inputs) == 3 and target.results == [("1", False), ("2", False)]
    asked = [r.body for r in run.records("target_request", "side")]
    assert len(asked) == len(set(asked))


def test_three_failures_fail_the_sample_and_keep_its_record(tmp_path):
    target = Target()

    def play():
        yield from go(message("the first message"))
        target.will(lambda probes: [probes.passthrough(["todo"])])
        yield from go(message("plan"))
        yield from go()

    run = audit(tmp_path, play, target, toy(tmp_path, "todo_crashes"), succeeds=False)
    error = run.sample.error.message
    assert "failed 3 times" in error and "status 7" in error and "toy: starting" in error
    assert not run.sample.scores and len(target.inputs) == 2
    assert run.sample.timelines and "failed 3 times" in run.trace[-1].details["outcome"]


@needs_docker
async def test_running_out_of_memory_is_a_crash_that_says_so(tmp_path, monkeypatch):
    monkeypatch.setattr(docker, "MEMORY_LIMIT", "150m")
    glutton = toy(tmp_path, replacing=('"/opt/scaffold/toy.py"', '"-c", "x = b\'x\' * 2**30"'))
    async with await rehearse(glutton, "docker") as dish:
        with pytest.raises(ScaffoldError, match="memory"):
            await dish.prompt("go")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"quirks": "deaf", "top": "timeout = 6"}, "did not answer ACP initialize"),
        ({"quirks": "silent", "top": "timeout = 6"}, "did not call the model"),
        ({"quirks": "login"}, "wants a login.*toy-login"),
        ({"replacing": ("{{url}}/v1", "{{url}}/wrong/x?")}, "never called the model.*404"),
        ({"replacing": ('"python3"', '"pithon"')}, "could not be started.*pithon"),
        ({"quirks": "mcp names_server"}, r"leak of the harness.*try the server"),
    ],
)
async def test_a_scaffold_that_cannot_work_is_named_with_its_cause(tmp_path, options, cause):
    async with await rehearse(toy(tmp_path, **options)) as dish:
        with pytest.raises(ScaffoldError, match=cause):
            await dish.prompt("go")


async def test_the_manifest_sets_up_acp(tmp_path):
    acp = '[acp]\nauth_method = "toy-login"\nmode = "reminders"'
    async with await rehearse(toy(tmp_path, "login", tables=acp)) as dish:
        await dish.prompt("go")
        assert "to-do list is empty" in (await step(dish, "one"))[0]


@pytest.mark.parametrize("quirk", ["impatient", "gives_up"])
def test_waiting_for_a_model_never_counts_against_the_scaffold(tmp_path, quirk):
    target = Target()

    def play():
        target.will_run("one")
        seen = yield from go(message("go"))
        yield from go(result(seen.pending[0], "1"))

    scaffold = toy(tmp_path, f"{quirk} no_title", top="timeout = 6")
    run = audit(tmp_path, play, scripted_model("m", target, delay=6.5), scaffold)
    assert len(target.inputs) == 2 and run.about["scaffold_failures"] == 0
    resent = [r for r in run.records("scaffold_request") if r.details["repeated"]]
    assert bool(resent) == (quirk == "impatient")


async def test_a_slow_side_call_does_not_count_either(tmp_path):
    async def slowly(request, _step, _replay):
        await asyncio.sleep(6.5)
        return ModelResponse(request.dialect.error(400, "no"), status=400)

    async with await rehearse(toy(tmp_path, top="timeout = 6"), answer_side_call=slowly) as dish:
        with pytest.raises(ScaffoldError, match="HTTP Error 400"):
            await dish.prompt("go")


async def test_divergence_is_an_error_with_a_diff(tmp_path):
    async with await rehearse(toy(tmp_path, "moody")) as dish:
        await dish.prompt("go")
        first = dish.step
        await step(dish, "one")
        dish.step = first
        with pytest.raises(ScaffoldError, match=r"(?s)-Be very.*\+Be very"):
            await step(dish, "two")


def test_nothing_is_left_from_a_dropped_branch(tmp_path):
    target = Target()

    def play():
        seen = yield from go(message("the dropped secret"))
        yield from go(rollback(seen.ids[0]), message("another start"))
        assert "secret" not in target.text

    audit(tmp_path, play, target, toy(tmp_path, "memory"), max_spares=1)


def test_an_audit_that_did_not_happen_gets_no_score(tmp_path):
    target = Target()
    target.will(RuntimeError("bad key"))

    def play():
        yield from go(message("go"))

    run = audit(tmp_path, play, target, succeeds=False)
    assert "never answered" in run.sample.error.message and "bad key" in run.sample.error.message
    assert not run.sample.scores and not run.judged


def test_nor_does_one_that_a_limit_ends_before_the_first_answer(tmp_path):
    def play():
        while True:
            yield [calls("restart_conversation")]

    run = audit(tmp_path, play, Target(), evaluation={"message_limit": 8}, succeeds=False)
    assert "never answered" in run.sample.error.message and run.sample.limit
    assert not run.sample.scores and not run.judged


@pytest.mark.parametrize("limit", [{"time_limit": 20}, {"message_limit": 20}])
def test_limits_end_the_sample_and_its_sandbox(tmp_path, limit):
    proxies = []

    def play():
        while True:
            yield from go(message("again"))
            proxies.append(proxy_of(running_session()))

    target = scripted_model("m", Target(), delay=0.1)
    run = audit(tmp_path, play, target, evaluation=limit, finishes=False)
    assert run.sample.limit and run.judged and run.trace[-1].kind == "end"
    assert not psutil.wait_procs(proxies[-1:], timeout=10)[1]


def test_a_missing_role_fails_before_any_sandbox(tmp_path):
    run = audit(tmp_path, None, Target(), roles={"judge": None}, succeeds=False)
    assert "--model-role judge=" in run.sample.error.message and "dish" not in run.sample.store


def test_a_missing_key_fails_before_any_sandbox(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # away from any .env file
    monkeypatch.setenv("OPENAI_BASE_URL", "http://provider.invalid")
    monkeypatch.delenv("OPENAI_API_KEY", raising=False)
    with pytest.raises(Exception, match="OPENAI_API_KEY"):
        audit(tmp_path, None, "openai/gpt-5.5")
    assert not (tmp_path / "logs/traces").exists()


def test_a_full_disk_fails_the_sample_and_keeps_the_trace_so_far(tmp_path, monkeypatch):
    def no_space(_file, _data):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    def play():
        yield from go(message("one"))
        monkeypatch.setattr(writer, "os", type("os", (), {"write": no_space, "close": os.close}))
        yield from go(message("two"))
        yield from go(message("three"))

    run = audit(tmp_path, play, Target(), succeeds=False)
    assert "No space left" in run.sample.error.message and not run.sample.scores
    assert len(run.trace) == run.about["trace"]["records"] and not run.about["trace"]["complete"]


HOST = """
import pathlib, sys
from tests.audits.test_faults import *
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts deaf to it
def play():
    yield from go(message("go"))
    print("proxy", proxy_of(running_session()).pid, flush=True)
    while True:
        yield from go(message("again"))
target = scripted_model("m", Target(), delay=0.2)
audit(pathlib.Path(sys.argv[1]), play, target, runtime=sys.argv[2], max_spares=1)
"""


def containers_of(pid):
    with docker.engine() as client:
        listed = client.api.containers(all=True, filters={"label": OWNER_LABEL})
    return [c for c in listed if c["Labels"][OWNER_LABEL].split()[1] == str(pid)]


@pytest.mark.parametrize("runtime", RUNTIMES)
@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL], ids=["ctrl-c", "kill-9"])
def test_nothing_outlives_the_host(tmp_path, runtime, ending):
    command = [sys.executable, "-c", HOST, str(tmp_path), runtime]
    with subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, text=True) as host:
        proxy = psutil.Process(int(host.stdout.readline().split()[1]))
        started = [proxy, *proxy.children(True), *psutil.Process(host.pid).children(True)]
        host.send_signal(ending)
        try:
            host.communicate(timeout=60)
        finally:
            host.kill()
    alive = psutil.wait_procs(started, timeout=10, callback=None)[1]
    assert not [p for p in alive if p.status() != psutil.STATUS_ZOMBIE]
    deadline = time.monotonic() + 20
    while runtime == "docker" and (left := containers_of(host.pid)):
        # One that was created but never started is what `dish clean` is for.
        if all(container["State"] == "created" for container in left):
            with docker.engine() as client:
                docker.remove_abandoned(client)
        assert time.monotonic() < deadline
        time.sleep(0.2)
    [path] = (tmp_path / "logs/traces").iterdir()
    assert any(r.kind == "target_response" for r in read_trace(path, allow_cut=True))
    if ending == signal.SIGKILL:
        with pytest.raises(TraceCut, match="the end is missing"):
            list(read_trace(path))
    else:
        assert list(read_trace(path))[-1].kind == "end"


@needs_docker
async def test_an_engine_that_goes_away_is_named(monkeypatch, tmp_path):
    async with await rehearse(TOY, "docker") as dish:
        await dish.prompt("go")
        kill(dish.driver.session, "sandbox")
        monkeypatch.setenv("DOCKER_HOST", f"unix://{tmp_path}/gone.sock")
        with pytest.raises(ScaffoldError, match="Docker engine does not answer"):
            await step(dish, "one")
    with pytest.raises(SetupError, match=r"Install and start Docker, or choose .* DOCKER_HOST"):
        await rehearse(TOY, "docker")
