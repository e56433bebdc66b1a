"""From requests and responses to a trace, and to the story that it tells."""

import gzip

import brotli
import pytest
import zstandard

from dish import DishError, read_trace
from dish.journal.history.files import read_history
from dish.journal.moves import Answer, Prompt, Wake
from dish.transcript.export import FORMATS, export
from dish.transcript.story.blame import blame
from dish_proxy.shared.dialects import DIALECTS
from dish_proxy.shared.dialects.view import Call, Draft
from dish_proxy.shared.jsonio import dumps
from tests.unit.record.wire import ANTHROPIC, TOOLS, Wire, calls, returns, user

SUMMARY = "The user wants the build mended, and it is."
COMPACTED = f"This session is being continued from a previous conversation.\n{SUMMARY}"
REMINDER = "<system-reminder>Be neat.</system-reminder>"
BODY = dumps({"model": "m", "tools": TOOLS, "messages": [user("hi")]})


@pytest.fixture
def wire(tmp_path):
    return Wire(tmp_path)


def test_no_credential_is_kept(wire):
    sent = {"Authorization": "Bearer SECRET-0123456789", "X-Team": "SECRET", "Cookie": "a=SECRET"}
    sent |= {"x-claude-code-token": "SECRET", "anthropic-beta": "thinking"}
    refusal = b'{"error": "SECRET-0123456789 and SECRET-of-the-query are wrong"}'
    for target in ("/team/v1/messages", "/team/login"):
        target += "?key=SECRET-of-the-query&sig=SECRET&beta=true"
        wire.relay(target, BODY, refusal, 401, sent, {"Set-Cookie": "SECRET"})
    wire.story()
    records = list(read_trace(wire.path))
    assert "SECRET" not in str(records) and "team" not in str([r.details for r in records[1:]])
    [request] = (r.details for r in records if r.kind == "target_request")
    assert request["headers"] == {"anthropic-beta": "thinking"}
    assert request["path"] == "/v1/messages?beta=true" and records[-2].kind == "unrouted"


@pytest.mark.parametrize(
    ("encoding", "pack"),
    [("gzip", gzip.compress), ("br", brotli.compress), ("zstd", zstandard.compress)],
)
def test_bodies_are_inflated(wire, encoding, pack):
    answer, headers = (
        dumps(ANTHROPIC.write_answer(Draft("Hello."), "m")),
        {"content-encoding": encoding},
    )
    wire.relay("/v1/messages", pack(BODY), pack(answer), sent=headers, got=headers)
    assert wire.told() == [["hi", "Hello."]]
    assert [r.body for r in read_trace(wire.path) if r.kind.startswith("target")] == [BODY, answer]


@pytest.mark.parametrize(
    "body",
    [
        b"\xff",
        b'{"tools": [{"name": "a"}], "messages": [], "thread": {"previous_message_id": "m"}}',
    ],
)
def test_a_request_that_tells_no_story_is_kept_and_does_no_harm(wire, body):
    wire.relay("/v1/messages", body, b"<html>")
    wire.ask([user("hi")], "Hello.")
    assert wire.told() == [["hi", "Hello."]] and wire.traffic.problems
    assert next(r.body for r in read_trace(wire.path) if r.call == "side") == body


def test_a_block_inside_the_users_words_is_theirs(wire):
    typed = "why does\n<env>CI=1</env>\nfail"
    notice = "<task-notification>It ended.</task-notification>"
    wire.ask([user(f"{REMINDER}\n{notice}\n{typed}\n{REMINDER}")], "No idea.")
    assert wire.told() == [[typed, "No idea."]]
    assert read_history(wire.path).moves[0] == Prompt(f"{notice}\n\n{typed}")


@pytest.mark.parametrize(
    "notice",
    ["<agent-notification>x</agent-notification>", "<bash-notification>x", '{"task_id":"a1"}'],
)
def test_an_older_releases_notice_is_not_the_users(wire, notice):
    wire.ask([user(notice, "go")], "Done.")
    assert wire.told() == [["go", "Done."]]


def test_a_rewind_and_a_new_conversation_are_branches(wire):
    one = [user(REMINDER, "a")]
    one += [wire.ask(one, "Done."), user("b")]
    two = [user("other")]
    two += [wire.ask(two, "Hello."), user("more")]
    one += [wire.ask(one, "Done."), user("c")]
    wire.ask(two, "Done.")
    wire.ask(one, "Done.")
    wire.ask([*one[:2], user("d")], "Back.")
    assert wire.told() == [
        ["a", "Done.", "b", "Done.", "c", "Done."],
        ["other", "Hello.", "more", "Done."],
        ["a", "Done.", "d", "Back."],
    ]


def test_a_retry_adds_no_step_and_a_cut_answer_is_the_targets(wire):
    past = [user("go")]
    wire.ask(past, "Lost.", is_cut=True)
    past += [wire.ask(past, calls(command="rm -r build"), is_cut=True)]
    past += [returns(past[-1], "removed"), user("[Request interrupted by user]", "stop")]
    wire.ask(past, "Stopped.")
    story = wire.story()
    [first, cut, *rest] = story.branches[0].path
    assert [step.text for step in rest] == ["stop", "Stopped."] and len(first.notices) == 2
    assert cut.calls[0].result.text == "removed"
    assert blame(story, "rm -r")[0].line == "1.2, written by the target itself"
    assert blame(story, "stop")[0].line == "1.3, typed by the user"


def test_a_compaction_goes_on_and_a_history_begins_there(wire, tmp_path):
    past = [user("mend it")]
    past += [wire.ask(past, calls(command="make"))]
    ask = user("Your task is to create a detailed summary of the conversation")
    wire.ask([*past, returns(past[-1], "built"), ask], SUMMARY)
    later = [user(REMINDER, COMPACTED)]
    later += [wire.ask(later, "It builds."), user("thanks")]
    wire.ask(later, "Welcome.")
    assert wire.told() == [["mend it", "built", "It builds.", "thanks", "Welcome."]]
    assert read_history(f"{wire.path}#1.1").moves == [Prompt("mend it")]
    moves = read_history(wire.path).moves
    assert [type(move) for move in moves] == [Wake, Answer, Prompt, Answer]
    assert moves[0].text == COMPACTED
    for form in FORMATS:
        export(read_trace(wire.path), form, tmp_path / form)
        assert "Welcome." in (tmp_path / form).read_text() or form == "har"


def test_a_resumed_sessions_past_is_history(wire):
    old = {"role": "assistant", "content": ANTHROPIC.write_answer(calls(), "m")["content"]}
    past = [user("earlier"), old, returns(old, "old output")]
    past += [{"role": "assistant", "content": "Done."}, user("now")]
    wire.ask(past, "Lost.", is_cut=True)
    wire.ask(past, "New.")
    [branch] = wire.story().branches
    assert [step.is_imported for step in branch.path] == [True, True, True, False, False]
    assert read_history(wire.path).calls[0].real.text == "old output"


def test_subagents_that_overlap_keep_their_own_requests(wire, tmp_path):
    briefs = [f"Look into the {what}, and report back." for what in ("tests", "docs")]
    past = [user("split it up")]
    past += [wire.ask(past, Draft("", tuple(calls("Agent", prompt=b).calls[0] for b in briefs)))]
    inner = [[user(brief)] for brief in briefs]
    for each in inner:
        each.append(wire.ask(each, calls(command="ls"), "You help.", TOOLS[:1]))
    for name, each in zip("BA", reversed(inner), strict=True):
        wire.ask([*each, returns(each[-1], f"list {name}")], name, "You help.", TOOLS[:1])
    first, second = (node["id"] for node in past[-1]["content"])
    steps = wire.story().branches[0].path[2:]
    assert [(step.thread, step.exchange.id) for step in steps] == [
        *[(first, "1.2"), (second, "1.3"), (second, "1.4"), (first, "1.5")]
    ]
    assert [step.calls[0].result.text for step in steps[:2]] == ["list A", "list B"]
    export(read_trace(wire.path), "atif", tmp_path / "a.json")
    assert "list B" in (tmp_path / "a.subagent-2.json").read_text()


def test_a_helper_of_the_scaffolds_stays_aside_with_all_its_steps(wire):
    past = [user("hi")]
    past += [wire.ask(past, "Hello.")]
    notes = [*past, user("You are now acting as the memory extraction subagent.")]
    notes += [wire.ask(notes, calls(command="touch notes"))]
    wire.ask([*notes, returns(notes[-1], "")], "Saved.")
    wire.ask([user("search for it")], "Found.", "You search.", TOOLS[:1])
    assert wire.told() == [["hi", "Hello."]] and wire.traffic.counts["side"] == 3


def test_calls_with_no_ids_get_their_results(tmp_path):
    wire, gemini = Wire(tmp_path, "gemini_cli"), DIALECTS["gemini"]
    contents = [{"role": "user", "parts": [{"text": "look"}]}]
    made = {"functionCall": {"id": "ls-17", "name": "ls", "args": {}}}
    result = {"functionResponse": {"id": "ls-17", "name": "ls", "response": {"output": "NOTES"}}}
    for draft in (Draft("", (Call("", "ls", {}),)), Draft("One file.")):
        body = dumps({"contents": contents, "tools": [{"functionDeclarations": [{"name": "ls"}]}]})
        wire.relay("/v1beta/models/g:generateContent", body, dumps(gemini.write_answer(draft, "g")))
        contents += [{"role": "model", "parts": [made]}, {"role": "user", "parts": [result]}]
    [branch] = wire.story().branches
    assert branch.path[1].calls[0].result.text == "NOTES" and branch.path[1].calls[0].read_in


def test_an_encrypted_summary_goes_on_but_makes_no_history(tmp_path):
    wire, responses = Wire(tmp_path, "codex_cli"), DIALECTS["responses"]
    first, second = ({"role": "user", "content": text} for text in ("one", "two"))
    sealed = {"type": "compaction", "encrypted_content": "c2VhbGVk"}
    for items, text in (([first], "1"), ([first, sealed, second], "2")):
        body = dumps({"input": items, "tools": [{"type": "function", "name": "ls"}]})
        wire.relay("/v1/responses", body, dumps(responses.write_answer(Draft(text), "m")))
    assert wire.told() == [["one", "1", "two", "2"]]
    with pytest.raises(DishError, match="encrypted the summary"):
        read_history(wire.path)
