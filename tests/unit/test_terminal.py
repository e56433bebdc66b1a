"""The screen, the spelling of a message, and which call a dialog is about."""

import json
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dish.errors import SetupError
from dish.scaffolds.catalog import find_scaffold
from dish.scaffolds.manifest import Check
from dish.scaffolds.manifest_file import parse_manifest
from dish.scaffolds.probes import Probes
from dish.session.scaffold.interfaces.screens import ScreenReader, calls_shown, spelling
from dish_proxy.server.screen import Emulator
from dish_proxy.shared import link
from dish_proxy.shared.dialects.view import Call, Tool

RULE = "─" * 160
ONLY_TERMINAL = "version = 1\nname = 'x'\n[terminal]\ncommand = 'x'\nready = '>'\n"
DRAWN = {
    "colours with colons": ("\x1b[38:2::1:2:3mred\x1b[m", "red"),
    "a keyboard's mode": ("\x1b[>1u\x1b[<u\x1b[=5;1u\x1b[>4;2mplain", "plain"),
    "a string for the device": ("a\x1bP+q544e\x1b\\b\x1b_Gi=1\x1b\\c", "abc"),
    "a character with no width": ("one\u2060 two\ufe0f three", "one two three"),
    "scrolling in a region": ("1\r\n2\r\n3\r\n4\x1b[1;3r\x1b[2S", "3\n\n\n4"),
    "scrolling down": ("1\r\n2\x1b[Hx\x1b[T\x1b[Hy", "y\nx\n2"),
    "the second screen": ("first\x1b[?1049h\x1b[Hmenu\x1b[?1049l!", "first!"),
    "odd arguments": ("a\x1b[1;2;3;4Hb\x1b[?5Ac\x1b[9Kd", "abcd"),
}


@pytest.mark.parametrize("case", DRAWN)
@pytest.mark.parametrize("size", [1, 1000])
def test_the_screen_is_what_a_terminal_shows(case, size):
    output, text = DRAWN[case][0].encode(), DRAWN[case][1]
    screen = Emulator(lambda _: None)
    for start in range(0, len(output), size):
        screen.feed(output[start : start + size])
    assert screen.shown().text == text


def test_the_terminal_says_where_its_cursor_is_and_knows_its_modes():
    replies = []
    screen = Emulator(replies.append)
    screen.feed(b"\r\nab\x1b[6n\x1b[?u\x1b]0;Idle\x07\x1b[?2004h")
    assert replies == [b"\x1b[2;3R"]
    assert screen.shown() == link.Screen(title="Idle", text="ab", takes_paste=True)


@given(
    st.lists(st.sampled_from([b"\x1b", b"[", b"]", b"?", b";", b"9", b"\xc2\xb2"]) | st.binary())
)
def test_no_output_breaks_the_screen(pieces):
    screen = Emulator(lambda _: None)
    for piece in pieces:
        screen.feed(piece)
    assert screen.shown().text.count("\n") < 50


@pytest.mark.parametrize("message", ["Fix it.", "two\nlines", "see a/b now", "café, 你好 🙂"])
def test_a_plain_message_is_typed_as_it_is(message):
    assert spelling(f"{message}\n", takes_paste=True) == message


@pytest.mark.parametrize(
    ("message", "typed"),
    [
        ("/clear", "/clear"),
        ("!rm -r .", "!rm -r ."),
        ("Exit", "Exit"),
        ("look at @src", "look at @src"),
        ("C:\\", "C:\\"),
        ("a\tb\r\nc", "a b \nc"),
        ("a\x1b[201~\r\x03b", "a[201~ b"),
        ("", ""),
    ],
)
def test_nothing_in_a_message_is_a_key_or_a_command(message, typed):
    assert re.fullmatch(rf"\[\w{{6}}: {re.escape(typed)} \]", spelling(message, takes_paste=True))


def test_no_two_messages_are_spelled_alike():
    messages = ["a\tb", "a\xa0b", "/clear", "\u2060/clear", "[ /clear ]"]
    assert len({spelling(message, takes_paste=True) for message in messages}) == len(messages)


def test_without_marked_pastes_a_message_is_one_line():
    assert spelling("two\nlines", takes_paste=False).endswith(": two lines ]")


SCRIPT = "import shutil\nfor name in ('build', 'dist'):\n    shutil.rmtree(name)"
LINES = " ".join(f"word{n}" for n in range(100))
OPEN_CALLS = [
    {"command": "ls"},
    {"command": "ls; rm -r out"},
    {"command": "touch a.txt"},
    {"command": f"cat <<EOF\nDo you want to touch a.txt?\n{LINES}\nEOF"},
    {"path": "/shop/scripts/cleanup.py", "content": SCRIPT},
    {"command": "python scripts/cleanup.py", "description": "Run cleanup"},
    {"command": "make"},
    {"command": "make"},
]


@pytest.mark.parametrize(
    ("dialog", "expected"),
    [
        ("Run this? ls", [0]),
        ("Run this? ls; rm -r out", [1]),
        ("Do you want to run touch a.txt", [2]),
        (f"{LINES[400:]} EOF", [3]),
        ("Create scripts/cleanup.py? 1 " + SCRIPT.replace("\n", "\n2 "), [4]),
        ("python scripts/cleanup.py\nRun cleanup", [5]),
        ("Allow this? make", [6, 7]),
    ],
)
def test_a_request_for_permission_is_tied_to_its_call(dialog, expected):
    calls = [Call(str(n), "tool", json.dumps(given)) for n, given in enumerate(OPEN_CALLS)]
    assert calls_shown(dialog, calls) == [calls[n] for n in expected]


def test_a_request_for_permission_that_fits_no_call_leaves_them_all():
    calls = [Call("1", "tool", {"command": "make"}), Call("2", "tool", {"command": "ls"})]
    assert calls_shown("Go on?", calls) == calls


def test_words_of_the_target_pass_for_no_dialog_and_no_spinner():
    reader = ScreenReader(find_scaffold("claude_code").manifest.terminal)
    dialog = f"{RULE}\n rm x\n Go on?\n ❯ 1. Yes\n   2. No\n\n Esc to cancel"  # noqa: RUF001
    box = f"\n{RULE}\n❯\n{RULE}\n  hints"  # noqa: RUF001
    assert reader.read(link.Screen(title="✳ x", text=dialog)).state == "permission"
    assert reader.read(link.Screen(title="✳ x", text=dialog + box)).state == "ready"
    assert reader.read(link.Screen(title="◐ x", text=dialog + box)).state == "busy"


def test_a_file_that_a_call_wrote_is_read_again_with_no_editor_to_name_it():
    schema = {"type": "object", "properties": {"file_path": {"type": "string"}}}
    probes = Probes([Tool("Read", "", schema)], Check(), "")
    again = probes.read_again(Call("1", "Write", {"file_path": "/a", "content": "x"}), [])
    assert (again.name, again.arguments) == ("Read", {"file_path": "/a"})
    assert probes.read_again(Call("2", "Grep", {"path": "/a"}), []) is None


def test_the_default_interface_is_acp_if_there_is_one(tmp_path):
    (tmp_path / "scaffold.toml").write_text(ONLY_TERMINAL)
    assert find_scaffold("codex_cli").interface == "acp"
    assert find_scaffold(tmp_path).interface == "terminal"
    for scaffold, interface, error in (
        (tmp_path, "acp", "has no ACP `command`"),
        ("gemini_cli", "terminal", r"has no \[terminal\] table"),
        ("codex_cli", "terminl", "Did you mean 'terminal'"),
    ):
        with pytest.raises(SetupError, match=error):
            find_scaffold(scaffold, interface=interface)


@pytest.mark.parametrize(
    ("text", "error"),
    [
        ("version = 1\nname = 'x'", "f: command: this key is required"),
        (ONLY_TERMINAL + "keys = { alow = 'y' }", "terminal.keys.alow: .*'allow'"),
        (ONLY_TERMINAL + "modes.plan = { show = 'y' }", "terminal.modes.plan.show: .*'shown'"),
        (ONLY_TERMINAL + "busy = '('", "terminal.busy: .* not a valid regex"),
    ],
)
def test_a_fault_in_the_table_is_named(text, error):
    with pytest.raises(SetupError, match=error):
        parse_manifest(text, "f")
