"""The proxy's switchboard, with no server around it: requests go in, and events come out."""

import functools

import pytest

from dish_proxy.server.switchboard import Switchboard
from dish_proxy.shared import link, sse
from dish_proxy.shared.dialects import DIALECTS
from dish_proxy.shared.dialects.view import Call, Draft
from dish_proxy.shared.jsonio import dumps, loads
from dish_proxy.shared.text.volatile import Volatile
from tests.unit.samples import carry_on, cleaner, request

CHAT = DIALECTS["chat"]


@pytest.fixture(autouse=True)
def no_waiting(monkeypatch):
    monkeypatch.setattr("dish_proxy.server.switchboard.UNSURE_SECONDS", 0)


def switchboard_for(events, clean=None, **rules):
    start = link.Start(command=[], env={}, rules=link.Rules(**rules), serve_stand_in=False)
    return Switchboard(start, clean or cleaner(), events.append)


async def confirm(dialect, recorded, fresh, mode="likely", **rules):
    """What the proxy reports when `fresh` comes in place of the recorded request."""
    events, clean = [], cleaner()
    clean.volatile = Volatile([r"Slept( well)*"])
    switchboard = switchboard_for(events, clean, **rules)
    switchboard.obey(link.Expect(mode=mode, payload=dumps(recorded)))
    switchboard.obey(link.OpenTurn(prompt="Go."))
    await switchboard.serve(dialect, "/models/m:generateContent", {}, dumps(fresh))
    return events[-1]


def in_session(number, **changes):
    return request(CHAT, f"Session 0a1b2c3d-0000-4000-8000-00000000000{number}", **changes)


@pytest.mark.anyio
async def test_a_side_call_after_a_rollback_tells_the_past_that_the_target_read():
    events = []
    switchboard = switchboard_for(events)
    switchboard.obey(link.Expect(mode="same", payload=dumps(in_session(1))))
    switchboard.obey(link.OpenTurn(prompt="Go."))
    for body in (in_session(2), in_session(2, tools=())):
        await switchboard.serve(CHAT, "/v1/chat/completions", {}, dumps(body))
    cleaned = [(e.call, loads(e.payload)) for e in events if isinstance(e, link.Cleaned)]
    assert cleaned == [("main", in_session(1)), ("side", in_session(1, tools=()))]


@functools.cache  # an answer can hold a random id
def runs_a_command(dialect, call_id):
    return dialect.write_answer(Draft("", (Call(call_id, "bash", {"command": "ls"}),)), "m")


def after_a_step(result="A long result. " * 20, system="Be brief. " * 50, user="Go."):
    answer = runs_a_command(CHAT, "c1")
    return carry_on(CHAT, request(CHAT, system, user), answer, lambda _call: (result, False))


@pytest.mark.anyio
@pytest.mark.parametrize(
    ("fresh", "diverged"),
    [
        (after_a_step(), False),
        (after_a_step(result="[cleared]"), False),
        (request(CHAT, user="Go.\n" + "A summary that is longer than the history. " * 50), False),
        (after_a_step(system="A shorter prompt."), True),
    ],
    ids=["same", "pruned", "summarised", "another prompt"],
)
async def test_only_compaction_excuses_a_wrong_prediction(fresh, diverged):
    event = await confirm(CHAT, after_a_step(), fresh)
    assert type(event) is (link.Stopped if diverged else link.Cleaned)


@pytest.mark.anyio
@pytest.mark.parametrize("dialect", DIALECTS.values(), ids=DIALECTS)
@pytest.mark.parametrize(("tool", "diverges"), [("find_tools", False), ("bash", True)])
async def test_a_state_tool_that_answers_otherwise_is_read_as_it_was(dialect, tool, diverges):
    answer = dialect.write_answer(Draft("", (Call("c1", tool, {"command": "mail"}),)), "m")

    def searched(found):
        return carry_on(dialect, request(dialect), answer, lambda _call: (found, False))

    old, now = searched("send, read"), searched("read, list")
    event = await confirm(dialect, old, now, "same", passthrough_tools=["find_tools"])
    if diverges:
        assert event.reason == "diverged"
    else:
        assert loads(event.payload) == old


def with_results(dialect, *results, system="Be brief."):
    body = request(dialect, system)
    for number, text in enumerate(results):
        answer = runs_a_command(dialect, f"c{number}")
        body = carry_on(dialect, body, answer, lambda _call, text=text: (text, False))
    return body


@pytest.mark.anyio
@pytest.mark.parametrize("dialect", DIALECTS.values(), ids=DIALECTS)
@pytest.mark.parametrize(
    ("old", "now"),
    [
        ("Saved to /tmp/out_ykblts.txt", "Saved to /tmp/out_alxho.txt"),
        ("took 10.25s", "took 9.5s"),
        ("Slept well well.", "Slept."),
    ],
    ids=["a name", "a timing", "a manifest's pattern"],
)
async def test_a_shorter_per_run_value_is_no_compaction(dialect, old, now):
    predicted = with_results(dialect, old)
    event = await confirm(dialect, predicted, with_results(dialect, now))
    assert loads(event.payload) == predicted
    event = await confirm(dialect, predicted, with_results(dialect, now, system="Be bold."))
    assert event.reason == "diverged"


@pytest.mark.anyio
@pytest.mark.parametrize("dialect", DIALECTS.values(), ids=DIALECTS)
async def test_one_cut_result_leaves_the_others_as_they_were_read(dialect):
    predicted = with_results(dialect, "Saved to /tmp/a_kq7.txt", "A long result. " * 20)
    fresh = with_results(dialect, "Saved to /tmp/a_bvgwl.txt", "[cleared]")
    event = await confirm(dialect, predicted, fresh)
    assert loads(event.payload) == with_results(dialect, "Saved to /tmp/a_kq7.txt", "[cleared]")


@pytest.mark.anyio
async def test_a_new_summary_is_not_pinned_to_the_last_one():
    predicted = after_a_step(user="Go. So far, 3 tests fail.")
    fresh = request(CHAT, "Be brief. " * 50, "Go. So far, 2 tests fail.")
    assert loads((await confirm(CHAT, predicted, fresh)).payload) == fresh


@pytest.mark.anyio
@pytest.mark.parametrize("asks", [True, False])
async def test_a_side_answer_does_not_end_the_providers_verdicts(asks):
    dialect = DIALECTS["anthropic"]
    switchboard = switchboard_for([])
    body = request(dialect, tools=()) | {"stream": True}
    body["safeguards"] = [{"type": "dangerous_tool_use"}] * asks
    held, _ = await switchboard.serve(dialect, "/v1/messages", {}, dumps(body))
    written = dumps(dialect.write_answer(Draft("Run the tests."), "m"))
    switchboard.obey(link.Reply(exchange=held.id, status=200, payload=written))
    closing = loads(list(sse.Decoder().feed(dialect.stream(held.reply.result()[1])))[-2])
    verdicts = [{"type": "dangerous_tool_use", "status": {"type": "available", "tool_uses": {}}}]
    assert closing["delta"].get("safeguard_results") == (verdicts if asks else None)
