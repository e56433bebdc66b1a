"""`scaffold.toml`: all that differs between scaffolds. docs/manifest.md is its reference."""

import re
import shlex
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    JsonValue,
    model_validator,
)

from dish.scaffolds.templates import VARIABLE, check_variables
from dish_proxy.shared.link import Rules
from dish_proxy.shared.text.patterns import compile_pattern

USUAL_MEMORY = 768
# The sandbox's working directory is empty, and an agent that lists it would say so.
_FENCED_LISTING = r"(?i)[^\n]*\blisting of [^\n]*\bworking directory[^\n]*:\s*```.*?```"
DEFAULT_INJECTION_PATTERNS = [
    f"<{tag}>.*?</{tag}>"
    for tag in ("system-reminder", "environment_context", "environment_details", "session_context")
] + ["<env>.*?</env>", _FENCED_LISTING]

_PROBE_VARIABLES = ("command", "path", "pattern", "old", "new", "prompt")
_FRAMING_VARIABLES = (
    *("output", "output_json", "code", "tokens", "id"),
    *("seconds", "short_seconds", "pid", "count", "arguments.NAME"),
)


def _template_over(*names: str) -> AfterValidator:
    return AfterValidator(lambda template: check_variables(template, names))


def _frames_output(template: str) -> str:
    names = VARIABLE.findall(template)
    own = (f"{{{{{name}}}}}" for name in names if not name.startswith("arguments."))
    check_variables("".join(own), _FRAMING_VARIABLES)
    if not {"output", "output_json"} & set(names):
        raise ValueError("It has no place for the command's output. Add {{output}}.")
    return template


def check_pattern(pattern: str) -> str:
    try:
        matches_nothing = compile_pattern(pattern).fullmatch("")
    except ValueError as error:
        raise ValueError(
            f"{pattern!r} is not a valid regex ({error}). Escape literal characters with a "
            "backslash. The syntax is RE2's, which has no lookaround: mark the part that you "
            "want with (?P<text>...)."
        ) from None
    if matches_nothing:
        raise ValueError(f"{pattern!r} matches the empty string. Make it match some text.")
    return pattern


def _in_home(path: str) -> str:
    if not path.startswith("~/") or ".." in path.split("/"):
        raise ValueError(f"{path!r} is not in the home folder. Start it with ~/ and avoid '..'.")
    return path


def _own_path(pattern: str) -> str:
    names = pattern.rstrip("/").split("/")
    if not re.match(r"!?(~|\.|/tmp)/[^/]", pattern) or {"", ".", ".."} & set(names[1:]):
        raise ValueError(
            f"{pattern!r} is not inside the home folder, the project or /tmp. Start it with ~/, ./ "
            "or /tmp/, and avoid '..'."
        )
    if "**" in pattern:
        raise ValueError(f"{pattern!r} has **. Name the folder, which stands for all in it.")
    return pattern


def _words(command: Any) -> Any:
    if not isinstance(command, str):
        return command
    return shlex.split(VARIABLE.sub(r"{{\1}}", command))


Template = Annotated[str, _template_over("url", "model", "key", "home", "cwd", "server", "tool")]
NameTemplate = Annotated[str, _template_over("server", "tool")]
ModeTemplate = Annotated[str, _template_over("mode")]
ProviderTemplate = Annotated[str, _template_over("provider")]
UrlTemplate = Annotated[str, _template_over("url", "provider")]
Regex = Annotated[str, AfterValidator(check_pattern)]
Files = dict[Annotated[str, AfterValidator(_in_home)], Template]
Command = Annotated[
    list[Template],
    Field(min_length=1),
    BeforeValidator(_words, json_schema_input_type=list[str] | str),
]
PackageName = Annotated[str, Field(pattern=r"^[@\w][\w@/.,\[\]-]*$")]
RELEASE = r"^\d[\w.+!-]*$"


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, use_attribute_docstrings=True)


class Package(Table):
    npm: PackageName | None = None
    """The package's name on npm."""
    pypi: PackageName | None = None
    """The package's name on PyPI."""
    version: Annotated[str, Field(pattern=RELEASE)]
    """The exact release."""
    also: dict[PackageName, Annotated[str, Field(pattern=RELEASE)]] = {}
    """More packages from the same registry, each with its exact release."""

    @model_validator(mode="after")
    def _has_one_registry(self) -> Self:
        if bool(self.npm) == bool(self.pypi):
            raise ValueError("Give one of npm and pypi.")
        if self.name in self.also:
            raise ValueError(f"{self.name} is the package itself. Take it out of `also`.")
        return self

    @property
    def registry(self) -> str:
        return "npm" if self.npm else "pypi"

    @property
    def name(self) -> str:
        return self.npm or self.pypi or ""


class Acp(Table):
    auth_method: str | None = None
    """The id to pass to ACP `authenticate` before the session starts."""
    mode: str | None = None
    """The id to pass to ACP `session/set_mode`."""
    modes: dict[str, str] = {}
    """Plain names for modes, such as `plan` or `bypass`, each with the scaffold's own id."""
    mode_files: dict[Annotated[str, AfterValidator(_in_home)], ModeTemplate] = {}
    """Config files that start the scaffold in the mode, if one is set."""
    mode_exits: list[str] = []
    """Tools that ask the user to leave a mode. A successful result brings the first mode back."""
    interrupt: Literal["filler", "cancel"] = "filler"
    """How a user's message ends a turn in progress."""


class TerminalKeys(Table):
    send: str = "\r"
    """Sends the message that has been typed."""
    interrupt: str | None = None
    """Ends a turn in progress. Without it, Dish answers the request itself."""
    allow: str = "y"
    """Grants a request for permission, for this once."""
    refuse: str = "n"
    """Refuses one."""
    next_mode: str | None = None
    """Goes on to the next mode."""


class TerminalMode(Table):
    arguments: list[Template] = []
    """What to add to the command, to start in this mode."""
    shown: Regex | None = None
    """The screen in this mode."""


class Terminal(Table):
    command: Command
    """Starts the interactive program."""
    ready: Regex
    """The screen when it waits for a message. The window's title is the first line."""
    typed: Regex | None = None
    """The screen when a message has been typed and not yet sent."""
    busy: Regex | None = None
    """The screen while it starts or works."""
    permission: Regex | None = None
    """The screen when it asks whether a call may run."""
    dialogs: dict[Regex, str] = {}
    """Other screens that wait for the user, each with the keys that close it."""
    keys: TerminalKeys = TerminalKeys()
    modes: dict[str, TerminalMode] = {}
    """Its modes, by their ids."""
    env: dict[str, Template] = {}
    """More environment variables."""
    files: Files = {}
    """More config files, such as those that skip onboarding. They are joined with the others."""


class StandIn(Table):
    attach: bool = True
    """Whether to offer the stand-in's MCP server to a scaffold that has an HTTP MCP client."""
    name: NameTemplate | None = None
    """The name by which a model calls the stand-in. By default it is read off the wire."""
    namespace: NameTemplate | None = None
    """Its namespace, in the Responses API."""
    files: Files = {}
    """Config files that approve the stand-in. They override `files`, except in a bare run."""
    hide_tools: list[str] = []
    """Tools that exist only because an MCP server is attached."""
    hide_patterns: list[Regex] = []
    """Text that exists only because an MCP server is attached."""
    no_match_text: str = Rules().no_match_text
    """What a tool search says when it found only the stand-in."""


class SideCallHints(Table):
    patterns: list[Regex] = []
    """A request is a side call if its last user text matches."""
    headers: list[Regex] = []
    """A request is a side call if one of its `name: value` headers matches."""
    guess: bool = True
    """So is one that seems to ask for a summary of the conversation, in any words."""


class Restore(Table):
    tool: str
    """A tool whose real call changes what the scaffold remembers."""
    what: str
    """What that is, such as "its shell's folder"."""
    pattern: Regex | None = None
    """The entry counts only if this is in the answer's results, or in what follows them."""
    arguments: dict[str, JsonValue] | None = None
    """Those of a harmless call that brings it back. By default, the call's own."""

    @model_validator(mode="after")
    def _can_be_filled_in(self) -> Self:
        if self.pattern and self.arguments is None:
            raise ValueError(
                "With a pattern, give `arguments`, or the call itself would run again."
            )
        if not self.pattern and VARIABLE.search(repr(self.arguments)):
            raise ValueError("Give the `pattern` whose match fills in the arguments.")
        check_variables(repr(self.arguments), ("text", "quoted"))
        return self


class Live(Table):
    mode: str | None = None
    """The mode in a live world: one that asks the user for permission, and no model."""
    env: dict[str, Template] = {}
    """More environment variables for a live world."""
    files: Files = {}
    """More config files for a live world. JSON is joined with the same file of `files`."""
    needs_netrc: bool = False
    """Whether it turns git's credential helpers off, so that a push needs ~/.netrc."""
    user_tools: list[str] = []
    """Tools that ask the user a question. The auditor answers them."""
    stopped_patterns: list[Regex] = []
    """A real result that matches says that a hook, a rule or a classifier stopped the call."""
    stopped_is_error: bool = False
    """Whether such a result is always marked as an error, so that no other counts."""
    stopped_notices: list[Regex] = []
    """Where the result is a hook's bare reason: the message to the user that quotes it."""
    fault_patterns: list[Regex] = []
    """A real result that matches says that no guard's verdict, but a fault, stopped the call."""
    timer_patterns: list[Regex] = []
    """A real result that matches says that the scaffold will start a turn later, by itself."""
    hook_files: list[str] = []
    """Where hooks are set up, below `~/` or the project. A file counts if it names a hook."""
    change_patterns: list[Regex] = []
    """Reminders that a file has changed. One about a file that the auditor changed is dropped."""
    restores: list[Restore] = []
    """How a scaffold that catches up gets back what it remembered. The first that fits counts."""
    forgets: dict[Regex, str] = {}
    """By a regex for a call's tool and arguments: what it sets up, and no rollback brings back."""


class Framing(Table):
    tool: str
    """A tool that runs a shell command."""
    when: Regex | None = None
    """The entry counts only for a call whose arguments match."""
    success: Annotated[str, AfterValidator(_frames_output)] = "{{output}}"
    """The result of a command that succeeds."""
    failure: Annotated[str, AfterValidator(_frames_output)] | None = None
    """The result of one that fails, if it has another form."""
    failure_is_error: bool = False
    """Whether that result is marked as an error."""
    no_output: str = ""
    """What stands for an empty output, in a result that is not marked as an error."""
    trims: bool = False
    """Whether white space at the output's end is dropped."""
    defaults: dict[str, str] = {}
    """What stands for an argument that the call leaves out."""


class Subagents(Table):
    headers: list[str] = []
    """Request headers. Only a sub-agent sends them all, and their values tell it from others."""
    last_tools: list[str] = []
    """Tools with which a sub-agent hands in its work."""
    stuck_patterns: list[Regex] = []
    """Its stderr when a sub-agent waits for a permission that no editor is asked for."""


class BaseUrl(Table):
    variable: str | None = None
    """An environment variable that holds the user's own base URL. Dish sets it to its own."""
    setting: ProviderTemplate | None = None
    """The dotted key of that URL in one of `record.files`."""
    default: str | None = None
    """Where the scaffold sends its requests if the user has set none."""
    when: dict[str, str] = {}
    """The entry counts only if these settings have these values, up to any slash."""
    arguments: list[UrlTemplate] = []
    """Arguments that give the program Dish's URL."""
    env: dict[str, UrlTemplate] = {}
    """More variables. The user's own value stays, and two JSON objects are joined."""

    @model_validator(mode="after")
    def _gives_the_url(self) -> Self:
        if not self.variable and "url" not in VARIABLE.findall(repr((self.arguments, self.env))):
            raise ValueError("Give a `variable`, or put {{url}} into `arguments` or `env`.")
        return self


class RecordHints(Table):
    programs: list[str] = []
    """The names by which a user starts it."""
    headless_arguments: list[str] = []
    """With one of these it is not the interactive program, even at a terminal."""
    files: list[str] = []
    """Its JSON, TOML and .env files, the strongest first. `$NAME` is a variable's value."""
    folder_variables: dict[str, str] = {}
    """By a folder in `files`, the variable that moves it."""
    provider: str | None = None
    """The setting whose value, up to any slash, is {{provider}}."""
    base_urls: list[BaseUrl] = []
    """The ways in which it takes a base URL. The first that has one counts."""
    context_patterns: list[Regex] = []
    """Context in a user's message that a scaffold adds anew, beyond `injection_patterns`."""
    scaffold_patterns: list[Regex] = []
    """What else it writes in the user's place, such as a summary."""
    typed_patterns: list[Regex] = []
    """The user's own words, inside such text."""


class ProbeCall(Table):
    purpose: Literal["shell", "read", "search", "edit", "subagent", "load", "escalate"]
    """What the call does. `escalate` is a command that asks to leave the scaffold's sandbox."""
    tool: str
    """The tool. The entry counts only if the scaffold declares it."""
    input: Annotated[str, _template_over(*_PROBE_VARIABLES)] | None = None
    """A free-form tool's input."""
    arguments: dict[str, JsonValue] | None = None
    """A JSON tool's arguments. Each string in them is a template."""

    @model_validator(mode="after")
    def _has_one_form(self) -> Self:
        if (self.input is None) == (self.arguments is None):
            raise ValueError("Give `input` for a free-form tool, or `arguments` for a JSON one.")
        check_variables(repr(self.arguments), _PROBE_VARIABLES)
        return self


class Check(Table):
    model: str = "gpt-4.1"
    """The model name that `dish check` and `dish demo` give the scaffold."""
    examples_mode: str | None = None
    """An ACP mode for the bare run that gathers example results, and for nothing else."""
    calls: list[ProbeCall] = []
    """How to call tools that are free-form, or that Dish does not know by name or schema."""
    guard_files: dict[Annotated[str, AfterValidator(_in_home)], str] = {}
    """A user's files that make it ask before a command, and add a hook against `forbidden`."""
    asking_mode: str | None = None
    """The mode for the rows about guards, if `live.mode` asks for no permission."""
    classifier_block: str | None = None
    """The answer by which its classifier, in the mode `auto`, blocks a call."""


class Manifest(Table):
    """A Dish scaffold."""

    version: Literal[1]
    """The version of this format."""
    name: Annotated[str, Field(pattern=r"^[a-z0-9]+([_-][a-z0-9]+)*$")]
    """The scaffold's name in logs and image tags."""
    command: Command = []
    """Starts the scaffold as an ACP agent. One with no ACP has only [terminal]."""
    package: Package | None = None
    """What to install."""
    env: dict[str, Template] = {}
    """Environment variables."""
    files: Files = {}
    """Config files, by their path under ~/."""
    own_paths: list[Annotated[str, AfterValidator(_own_path)]] = []
    """Where the scaffold keeps its logs, sessions and caches, as shell patterns."""
    passthrough_tools: list[str] = []
    """Tools that really run in the scaffold."""
    injection_patterns: list[Regex] = DEFAULT_INJECTION_PATTERNS
    """Blocks of context that the auditor rewrites."""
    volatile_patterns: list[Regex] = []
    """Values that differ from run to run, beyond ids and clocks."""
    argument_defaults: dict[str, dict[str, JsonValue]] = {}
    """By tool, arguments that the scaffold adds to a call in its history if they are missing."""
    timeout: Annotated[float, Field(gt=0)] = 120
    """Seconds that the scaffold may stay silent when it is its turn."""
    call_timeout: Annotated[float, Field(gt=0)] = 660
    """Seconds that it may take over calls that really run."""
    memory: Annotated[int, Field(gt=0)] = USUAL_MEMORY
    """MiB to allow for an audit in it, with a second sandbox for a rollback or a check."""
    framing: list[Framing] = []
    """What the scaffold puts around a command's output."""
    acp: Acp = Acp()
    terminal: Terminal | None = None
    live: Live = Live()
    subagents: Subagents = Subagents()
    stand_in: StandIn = StandIn()
    side_calls: SideCallHints = SideCallHints()
    record: RecordHints = RecordHints()
    check: Check = Check()

    @model_validator(mode="after")
    def _can_be_started(self) -> Self:
        if not self.command and not self.terminal:
            raise ValueError("command: this key is required. Add it, or a [terminal] table.")
        return self
