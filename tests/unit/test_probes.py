"""Calls that Dish makes up for tools that it has never seen."""

import pytest

from dish.errors import SetupError
from dish.scaffolds.manifest import DEFAULT_INJECTION_PATTERNS, Check
from dish.scaffolds.manifest_file import parse_manifest
from dish.scaffolds.probes import Probes
from dish_proxy.shared.dialects.view import Tool
from dish_proxy.shared.text.patterns import Patterns

TEXT = {"type": "string"}
LIST = {"type": "array", "items": TEXT}
EDITOR = Tool(
    "files",
    "View or change a file. Prefer this to the shell.",
    {"properties": {"command": {"enum": ["create", "view", "str_replace"]}, "path": TEXT}},
)
CALLS = "version = 1\nname = 'x'\ncommand = 'x'\n[[check.calls]]\npurpose = 'shell'\ntool = 'go'\n"


@pytest.mark.parametrize(
    ("name", "properties", "arguments"),
    [
        ("run_commands", {"commands": LIST}, {"commands": ["ls"]}),
        ("go", {"commands": {"anyOf": [{"type": "null"}, LIST]}}, {"commands": ["ls"]}),
        ("go", {"command": LIST}, {"command": ["bash", "-c", "ls"]}),
        (
            "go",
            {"cmds": {"type": "array", "items": {"type": "object", "properties": {"cmd": TEXT}}}},
            {"cmds": [{"cmd": "ls"}]},
        ),
    ],
)
def test_a_shell_is_found_from_its_schema(name, properties, arguments):
    tools = [EDITOR, Tool(name, "Runs things in a shell.", {"properties": properties})]
    call = Probes(tools, Check(), "/app").shell("ls")
    assert (call.name, call.arguments) == (name, arguments)


def test_a_tool_with_several_actions_reads_and_is_no_shell():
    probes = Probes([EDITOR], Check(), "/app")
    assert probes.read().arguments == {"command": "view", "path": "/app/notes.txt"}
    assert probes.shell("ls") is None


def test_a_manifest_can_give_json_arguments():
    manifest = parse_manifest(CALLS + "arguments = {steps = [{run = '{{command}}', n = 1}]}", "m")
    call = Probes([Tool("go")], manifest.check, "/app").shell('echo "a"')
    assert call.arguments == {"steps": [{"run": 'echo "a"', "n": 1}]}
    for added, cause in (("", "Give `input`"), ("arguments.a = '{{comand}}'", "mean 'command'")):
        with pytest.raises(SetupError, match=cause):
            parse_manifest(CALLS + added, "m")


def test_a_listing_of_the_working_directory_is_an_injection():
    listing = "Here is a listing of your working directory:\n\n```\n(empty)\n```"
    text = f"Be brief.\n{listing}\nFor example:\n```\nls\n```"
    [(start, end)] = Patterns(DEFAULT_INJECTION_PATTERNS).spans(text)
    assert text[start:end] == listing
