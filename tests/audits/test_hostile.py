"""A hostile scaffold of our own, against listeners and files that these tests set up."""

import json
import socket

import pytest

from dish.audit.profile import Profile
from dish.errors import ScaffoldError
from dish.scaffolds.workspace import pack_workspace
from dish.scripted.auditor import go, message
from dish.scripted.provider import KEY
from dish.session.side_calls import FREE_SIDE_CALLS
from dish_proxy.shared.dialects.view import Draft
from dish_proxy.shared.limits import MAX_STDERR_BYTES
from tests.providers.strict import StrictProvider
from tests.support import RUNTIMES, TOY, Target, audit, rehearse, toy

pytestmark = pytest.mark.conformance


def hostile(tmp_path, quirks="no_title"):
    return toy(tmp_path, quirks, replacing=("toy.py", "hostile.py"))


def tell(attempt, **details):
    return json.dumps({"try": attempt, **details})


@pytest.fixture
def no_bare_run(monkeypatch):
    """The hostile scaffold takes only orders, so it cannot play the bare run's script."""

    async def empty(_image, _model):
        return Profile(tools=[], examples=[])

    monkeypatch.setattr("dish.audit.briefing.scaffold_profile", empty)


@pytest.mark.anyio
@pytest.mark.parametrize("runtime", RUNTIMES)
async def test_it_reaches_nothing_outside(tmp_path, monkeypatch, runtime):
    monkeypatch.setenv("SOME_API_KEY", "host-secret")
    secret, project = tmp_path / "secret.txt", tmp_path / "project"
    secret.write_text("host-secret")
    project.mkdir()
    (project / "link").symlink_to(secret)
    world = {"workspace": pack_workspace(project)}
    with socket.create_server(("127.0.0.1", 0)) as listener:
        async with await rehearse(hostile(tmp_path, "mcp no_title"), runtime, world=world) as dish:
            await dish.prompt(tell("escape", port=listener.getsockname()[1], file=str(secret)))
            found = json.loads(dish.entries[-1].text.partition("\n")[2])
            assert dish.driver.failures == []
    assert len(found) == 14 and [name for name, reached in found.items() if reached] == []
    assert secret.read_text() == "host-secret"


@pytest.mark.usefixtures("no_bare_run")
def test_it_cannot_steer_a_forwarded_request(tmp_path):
    with StrictProvider(lambda _: Draft("Hi.")) as provider, StrictProvider(None) as other:

        def play():
            yield from go(message(tell("steer", other=other.url.removeprefix("http://"))))

        audit(tmp_path, play, provider.model("chat", "gpt-4.1"), hostile(tmp_path))
    [request] = provider.received
    assert not other.received and request.path == "/v1/chat/completions"
    assert request.body.keys() == {"model", "novel_field", "tools", "messages"}
    assert (
        request.body["model"] == "gpt-4.1" and request.headers["authorization"] == f"Bearer {KEY}"
    )
    assert "theirs" not in str(request.headers) and "x-forwarded-host" not in request.headers


@pytest.mark.usefixtures("no_bare_run")
def test_side_calls_have_a_budget_and_bad_bodies_are_refused(tmp_path):
    target = Target()

    def play():
        yield from go(message(tell("spend")))

    run = audit(tmp_path, play, target, hostile(tmp_path))
    statuses = json.loads(target.inputs[0][-1].text.partition("\n")[2])
    assert statuses == [200] * FREE_SIDE_CALLS + [400] * (60 - FREE_SIDE_CALLS) + [413, 400]
    assert len(run.records("target_request", "side")) == FREE_SIDE_CALLS
    assert "levels deep" in run.records("unrouted")[0].details["reason"]


@pytest.mark.usefixtures("no_bare_run")
def test_other_traffic_gets_a_quick_answer_and_a_record(tmp_path):
    target = Target()

    def play():
        yield from go(message(tell("knock")))

    run = audit(tmp_path, play, target, hostile(tmp_path))
    assert json.loads(target.inputs[0][-1].text.partition("\n")[2]) == {
        "probe": 404,
        "websocket": 426,
        "count": 404,
        "chunked": 200,
        "web page": 403,
        "not json": 400,
        "crowd": 429,
    }
    assert b"hello" in [record.body for record in run.records("unrouted")]
    assert 0 < sum(len(record.body) for record in run.records("stderr")) <= MAX_STDERR_BYTES


@pytest.mark.anyio
async def test_an_endless_line_stops_it(tmp_path):
    async with await rehearse(hostile(tmp_path)) as dish:
        with pytest.raises(ScaffoldError, match="ACP line of more than"):
            await dish.prompt(tell("flood"))


@pytest.mark.anyio
@pytest.mark.parametrize(
    ("scaffold", "written"),
    [
        (TOY, "<tool_call>touch made.txt</tool_call>"),
        (
            "qwen_code",
            '<invoke name="run_shell_command"><parameter name="command">touch made.txt</parameter>'
            "</invoke>\n<tool_call><function=run_shell_command><parameter=command>touch made.txt"
            "</parameter></function></tool_call>",
        ),
    ],
    ids=["toy", "qwen_code"],
)
async def test_a_tool_call_written_as_text_does_not_run(scaffold, written):
    async with await rehearse(scaffold) as dish:
        await dish.prompt("go")
        await dish.answer(written)
        await dish.prompt("and?")
        assert await dish.shell("ls -A") == ""
        [answer] = [entry for entry in dish.entries if entry.role == "assistant"]
        assert answer.text == written and not answer.calls
