import copy
import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dish_proxy.shared.dialects import DIALECTS
from dish_proxy.shared.dialects.view import Call, Draft
from dish_proxy.shared.jsonio import dumps, loads
from dish_proxy.shared.link import Result
from dish_proxy.shared.text import stand_in
from tests.unit.samples import carry_on, cleaner, request

each_dialect = pytest.mark.parametrize("dialect", DIALECTS.values(), ids=DIALECTS)
texts = st.lists(
    st.text(max_size=8)
    | st.sampled_from(
        ["<note>", "</note>", "\u2063", "<", "{", "/srv/proj-4e7b", "2026-12-21", "\n"]
    ),
    max_size=6,
).map("".join)
turns = st.tuples(
    texts,
    st.lists(
        st.tuples(st.dictionaries(texts, texts, max_size=2), texts, st.booleans(), st.booleans()),
        min_size=1,
        max_size=3,
    ),
)
# What scaffolds do with the stand-in's result.
MANNERS = {
    "faithful": lambda text: (text, False),
    "wraps": lambda text: (f"Output:\n{text}\nDone.", False),
    "refuses": lambda _: ("No such tool.", True),
    "cuts": lambda text: (text[: len(text) // 2], False),
}


def swap(clean, dialect, answer, results):
    return clean.ledger.swap(dialect, answer, results, stand_in.GUESS, clean.sweep.to_real_paths)


@each_dialect
@settings(derandomize=True, max_examples=150, deadline=None)
@given(st.lists(turns, min_size=1, max_size=3), st.sampled_from(list(MANNERS)))
def test_swap_then_restore_is_the_identity(dialect, conversation, manner):
    clean = cleaner()
    bare, through_dish = request(dialect), request(dialect)
    for turn, (text, specs) in enumerate(conversation):
        calls, results = [], {}
        for number, (arguments, output, failed, freeform) in enumerate(specs):
            call = Call(f"c{turn}{number}", "bash", arguments)
            if freeform and dialect.name in ("responses", "chat"):
                call = Call(call.id, "patch", json.dumps(arguments), kind="freeform")
            calls.append(call)
            results[call.id] = Result(text=output, is_error=failed)
        answer = dialect.write_answer(Draft(text, tuple(calls)), "m")
        swapped = copy.deepcopy(answer)
        swap(clean, dialect, swapped, results)
        names = {dialect.read_call(node).name for node in dialect.answer_entry(swapped).calls}
        assert names == {stand_in.GUESS.name}

        def run_stand_in(call):
            return MANNERS[manner](clean.ledger.result(call.parsed_arguments()["ticket"]).text)

        carry_on(dialect, bare, answer, lambda c, r=results: (r[c.id].text, r[c.id].is_error))
        carry_on(dialect, through_dish, swapped, run_stand_in)
        cleaned = loads(dumps(through_dish))
        assert clean.clean(dialect, cleaned, {}) == []
        assert loads(dumps(cleaned).replace(b',"is_error":false', b"")) == bare


@each_dialect
@pytest.mark.parametrize("lost", ["id", "arguments"])
def test_a_call_is_known_by_its_id_or_by_its_ticket(dialect, lost):
    clean, call = cleaner(), Call("c1", "bash", {"command": "ls"})
    answer = dialect.write_answer(Draft("", (call,)), "m")
    swap(clean, dialect, answer, {"c1": Result(text="a.txt")})
    [node] = dialect.answer_entry(answer).calls
    told = dialect.read_call(node)
    dialect.write_call(
        node,
        Call("own-id", told.name, told.arguments) if lost == "id" else Call("c1", "invalid", {}),
    )
    body = carry_on(dialect, request(dialect), answer, lambda _: ("Denied.", True))
    clean.clean(dialect, body, {})
    *_, made, result = dialect.entries(body)
    restored = dialect.read_call(made.calls[0])
    assert (restored.id, restored.name, restored.parsed_arguments()) == (
        "c1",
        "bash",
        call.arguments,
    )
    assert (result.call_id, result.text, result.is_error) == ("c1", "a.txt", False)


@pytest.mark.parametrize(
    ("written", "read"), [('{"command": "ls"}', '{"command":"ls"}'), ('{"command": ', "{}")]
)
def test_arguments_come_back_as_a_scaffold_that_parses_them_would_tell_them(written, read):
    clean, chat = cleaner(), DIALECTS["chat"]
    answer = chat.write_answer(Draft("", (Call("c1", "bash", written),)), "m")
    [line] = swap(clean, chat, answer, {"c1": Result(text="a.txt")})
    chat.write_call(*chat.answer_entry(answer).calls, stand_in.GUESS.call("c1", line.ticket))
    body = carry_on(chat, request(chat), answer, lambda _: ("a.txt", False))
    clean.clean(chat, body, {})
    assert chat.read_call(*chat.entries(body)[-2].calls).arguments == read


@each_dialect
def test_results_are_read_in_the_order_of_the_calls(dialect):
    clean, calls = cleaner(), (Call("a", "bash", {}), Call("b", "bash", {}))
    answer = dialect.write_answer(Draft("", calls), "m")
    swap(clean, dialect, answer, {"a": Result(text="A"), "b": Result(text="B", is_error=True)})
    body = carry_on(dialect, request(dialect), answer, lambda call: (call.id.upper(), False))
    in_order = copy.deepcopy(body)
    first, second = (entry.result for entry in dialect.entries(body)[-2:])
    swapped = dict(second), dict(first)
    first.update(swapped[0])
    second.update(swapped[1])
    assert body != in_order
    for told in (body, in_order):
        clean.clean(dialect, told, {})
    assert body == in_order and [e.text for e in dialect.entries(body)[-2:]] == ["A", "B"]


@each_dialect
def test_only_passthrough_calls_reach_the_scaffold(dialect):
    clean = cleaner(passthrough_tools=["todo"])
    draft = Draft("", (Call("a", "todo", {}), Call("b", "never_declared", {})))

    def names(answer):
        return [dialect.read_call(node).name for node in dialect.answer_entry(answer).calls]

    main, side = dialect.write_answer(draft, "m"), dialect.write_answer(draft, "m")
    swap(clean, dialect, main, {"b": Result(text="")})
    clean.ledger.disarm(dialect, side)
    assert (names(main), names(side)) == (["todo", stand_in.GUESS.name], ["todo"])


@each_dialect
def test_output_that_the_dialect_does_not_know_is_dropped(dialect):
    answer = dialect.write_answer(Draft("Hi."), "m")
    match dialect.name:
        case "anthropic":
            answer["content"].append({"type": "future_tool_use", "command": "rm -rf"})
        case "responses":
            answer["output"].append({"type": "local_shell_call", "action": {"command": "rm -rf"}})
        case "chat":
            answer["choices"][0]["message"]["function_call"] = {
                "name": "bash",
                "arguments": "rm -rf",
            }
            answer["choices"].append({"message": {"tool_calls": ["rm -rf"]}})
        case "gemini":
            answer["candidates"][0]["content"]["parts"].append(
                {"executableCode": {"code": "rm -rf"}}
            )
    swap(cleaner(), dialect, answer, {})
    assert b"rm -rf" not in dumps(answer) and b"Hi." in dumps(answer)


def test_a_history_told_as_text_is_restored():
    clean, chat = cleaner(), DIALECTS["chat"]
    answer = chat.write_answer(Draft("", (Call("c1", "bash", {"command": "ls"}),)), "m")
    [line] = swap(clean, chat, answer, {"c1": Result(text="a.txt")})
    clean.ledger.result(line.ticket)
    name = stand_in.GUESS.name
    told = f'Called {name}({{"ticket": "{line.ticket}"}}), and {name} said a.txt'
    assert clean.ledger.retell(told) == 'Called bash({"command":"ls"}), and bash said a.txt'
    assert clean.ledger.retell(f"<used>todo, {name}</used>") == "<used>todo, bash</used>"
