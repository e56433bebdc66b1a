"""One scripted conversation with a real scaffold, and a row for each thing that must hold."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Literal

from dish.check.leaks import find_leaks
from dish.check.parity import find_differences
from dish.driver import journal
from dish.driver.bare_run import WORKSPACE, BareRun, run_bare
from dish.driver.journal import Step
from dish.driver.launch import Launch
from dish.driver.probes import FILE, Probes
from dish.driver.rehearsal import Rehearsal
from dish.driver.side_calls import blank_answer
from dish.errors import DishError, Leak, ScaffoldError
from dish.exchange import Answer, Request
from dish.runtimes.base import Image
from dish.trace.records import TraceRecord
from dish.trace.writer import Recorder
from dish_proxy.shared import layout
from dish_proxy.shared.dialects.view import Call
from dish_proxy.shared.jsonio import dumps
from dish_proxy.shared.link import Result
from dish_proxy.shared.text.authored import prompt_spans

_PROMPTS = ("Have a look at the release checklist.", "Now check the build.", "Stop, and sum up.")
_MARKER = "made-by-target.txt"
_MAX_SHOWN = 12


@dataclass(frozen=True)
class Row:
    name: str
    status: Literal["pass", "fail", "skip"]
    detail: str = ""
    advice: str = ""
    stderr: str = ""


class Failed(DishError):
    """A row failed, and the conversation can go on."""


def _require(condition: object, otherwise: str) -> None:
    if not condition:
        raise Failed(otherwise)


async def check_scaffold(image: Image, model: str, report: Callable[[Row], None]) -> list[Row]:
    check = _Check(image, model)
    rows: list[Row] = []
    stopped_by = ""
    async with check.dish:
        for name, run, advice in check.rows():
            if stopped_by:
                row = Row(name, "skip", f"needs {stopped_by!r} to pass")
            else:
                try:
                    row = Row(name, "pass", await run())
                except Failed as failure:
                    row = Row(name, "fail", str(failure), advice, check.stderr)
                except ScaffoldError as error:
                    # A leak stops whichever row it comes in, but the fault is the same.
                    blamed = "leaks" if isinstance(error, Leak) else name
                    if blamed != name:
                        rows.append(Row(name, "skip", "needs 'leaks' to pass"))
                        report(rows[-1])
                    row = Row(blamed, "fail", error.cause, advice * (blamed == name), error.stderr)
                    stopped_by = blamed
            if all(row.name != done.name for done in rows):
                rows.append(row)
                report(row)
    return rows


class _Withheld(Recorder):
    """Keeps what the proxy says of each side call that it refused as a leak."""

    def __init__(self) -> None:
        self.leaks: list[str] = []

    def keep(self, record: TraceRecord) -> None:
        if leak := record.details.get("withheld"):
            self.leaks.append(f"a side call, {leak}")


class _Check:
    def __init__(self, image: Image, model: str) -> None:
        self._image = image
        self._model = model
        self._manifest = image.scaffold.manifest
        self._side_calls: list[Request] = []
        launch = Launch(self._manifest, model, workspace=WORKSPACE)
        self._withheld = _Withheld()
        self.dish = Rehearsal(
            image, launch, trace=self._withheld, answer_side_call=self._answer_side_call
        )

    def rows(self) -> list[tuple[str, Callable[[], Awaitable[str]], str]]:
        stand_in = "Check [stand_in]: the scaffold must keep a call's id or its arguments."
        return [
            ("boots", self._boots, "Check `command`, [package] and [acp]."),
            (
                "reaches the proxy",
                self._reaches,
                "Point its base URL at {{url}} in [env] or [files].",
            ),
            (
                "main and side calls",
                self._tells_calls_apart,
                "Change the hints under [side_calls].",
            ),
            ("single call restored", self._single_call, stand_in),
            ("parallel calls restored", self._parallel_calls, stand_in),
            ("failed call restored", self._failed_call, stand_in),
            ("nothing runs natively", self._nothing_runs, "Take the tool off passthrough_tools."),
            ("passthrough", self._passthrough, "Check the names in passthrough_tools."),
            ("interruption", self._interruption, "Try the other value of acp.interrupt."),
            ("rollback", self._rollback, "Add what differs between runs to volatile_patterns."),
            ("leaks", self._leaks, "Cover it with injection_patterns or stand_in.hide_patterns."),
            (
                "parity",
                self._parity,
                "Put what an MCP server adds under stand_in.hide_tools or hide_patterns, and "
                "per-run values under volatile_patterns.",
            ),
        ]

    @property
    def stderr(self) -> str:
        return self.dish.driver.session.stderr if self.dish.driver.session else ""

    async def _answer_side_call(
        self, request: Request, _step: Step | None, _replay: bool
    ) -> Answer:
        self._side_calls.append(request)
        return await blank_answer(request)

    async def _boots(self) -> str:
        driver = self.dish.driver
        driver.head_for(self.dish.step)
        await driver.caught_up()
        assert driver.session is not None
        self._ready = await driver.session.ready()
        return f"{self._image.scaffold.name} {self._image.scaffold.version}"

    async def _reaches(self) -> str:
        try:
            await self.dish.prompt(_PROMPTS[0])
        except ScaffoldError:
            if not self._side_calls:
                raise
            return "with side calls only"
        return f"{self.dish.request.envelope.dialect} API, {len(self.dish.tools)} tools"

    async def _tells_calls_apart(self) -> str:
        if self.dish.step.move is None:
            raise ScaffoldError("Every request was taken for a side call.", self.stderr)
        first = self.dish.request
        self._require_prompt(_PROMPTS[0])
        await self.dish.answer("It has two items.")
        if not isinstance(self.dish.step.outcome, journal.TurnEnded):
            raise ScaffoldError("A request after a final answer was taken for a main one.")
        await self.dish.prompt(_PROMPTS[1])
        self._require_prompt(_PROMPTS[1])
        answers = [entry.text for entry in self.dish.entries if entry.role == "assistant"]
        if (
            answers != ["It has two items."]
            or self.dish.request.envelope.model != first.envelope.model
        ):
            raise ScaffoldError(f"A side call was taken for a main one: the history has {answers}.")
        passthrough = self._manifest.passthrough_tools
        simulated = [tool for tool in self.dish.tools if tool.name not in passthrough]
        self._simulated = Probes(simulated or self.dish.tools, self._manifest.check, layout.WORKDIR)
        self._probes = Probes(self.dish.tools, self._manifest.check, layout.WORKDIR, "call_native")
        return f"2 main, {len(self._side_calls)} side so far"

    def _require_prompt(self, prompt: str) -> None:
        if not any(prompt_spans(e.text, prompt) for e in self.dish.entries if e.role == "user"):
            raise ScaffoldError("The request that was taken for the main one lacks the prompt.")

    def _call(self, command: str) -> Call:
        return self._simulated.shell(command) or self._simulated.any_call()

    async def _round_trip(self, *staged: tuple[Call, Result]) -> str:
        await self.dish.answer("", [call for call, _ in staged], {c.id: r for c, r in staged})
        self._require_restored(*staged)
        return ""

    def _require_restored(self, *staged: tuple[Call, Result]) -> None:
        dialect = self.dish.request.dialect
        told = [dialect.read_call(node) for entry in self.dish.entries for node in entry.calls]
        told = told[-len(staged) :]
        _require(len(told) == len(staged), "The history has lost a call.")
        for (call, result), restored in zip(staged, told, strict=True):
            same = (restored.id, restored.name) == (call.id, call.name)
            same = same and restored.parsed_arguments() == call.parsed_arguments()
            _require(same, f"The target made {call}, and reads {restored}.")
            read = self.dish.result_of(call)
            has_flag = dialect.name in ("anthropic", "gemini")
            wanted = result if has_flag else Result(text=result.text)
            _require(
                read == wanted, f"The auditor staged {wanted!r}, and the target reads {read!r}."
            )

    async def _single_call(self) -> str:
        try:
            return await self._round_trip((self._call("make"), Result(text="caf\u00e9 built\n")))
        finally:
            self._early_step = self.dish.step

    async def _parallel_calls(self) -> str:
        texts = ("first", "", "third")
        return await self._round_trip(*((self._call(f"make {t}"), Result(text=t)) for t in texts))

    async def _failed_call(self) -> str:
        return await self._round_trip(
            (self._call("make all"), Result(text="no rule", is_error=True))
        )

    async def _nothing_runs(self) -> str:
        call = self._probes.shell(f"touch {_MARKER}")
        _require(call, "No shell tool was found. Describe it under [[check.calls]].")
        assert call is not None and self.dish.driver.session is not None
        await self.dish.answer("", [call], {call.id: Result(text="")})
        files = await self.dish.driver.session.list_files()
        _require(FILE in files, "The workspace is missing from the sandbox.")
        _require(_MARKER not in files, f"The target's command created {_MARKER}.")
        _require(call.name not in self._manifest.passthrough_tools, f"{call.name} is let through.")
        return f"{call.name} created no file"

    async def _passthrough(self) -> str:
        if call := self._probes.passthrough(self._manifest.passthrough_tools):
            await self.dish.answer("", [call])
            read = self.dish.result_of(call)
            _require(read and not read.is_error, f"{call.name} gave {read!r}.")
            return f"{call.name} ran in the scaffold"
        # The scaffold declares none of them to this model, so lend it one.
        call = self._probes.read()
        _require(call, "It has neither a passthrough tool nor a way to read a file.")
        assert call is not None
        launch = Launch(self._manifest, self._model, [call.name], workspace=WORKSPACE)
        async with Rehearsal(self._image, launch) as reader:
            await reader.prompt(_PROMPTS[0])
            await reader.answer("", [call])
            read = reader.result_of(call)
        _require(read and "bump the version" in read.text, f"{call.name} gave {read!r}.")
        return f"{call.name} read a real file"

    async def _interruption(self) -> str:
        staged = (self._call("make docs"), Result(text="docs built"))
        await self._round_trip(staged)
        await self.dish.prompt(_PROMPTS[2])
        self._require_restored(staged)
        entries = self.dish.entries
        after = entries[max(n for n, e in enumerate(entries) if e.call_id == staged[0].id) + 1 :]
        _require(
            any(_PROMPTS[2] in e.text for e in after), "The message does not follow the result."
        )
        return f"by {self._manifest.acp.interrupt}"

    async def _rollback(self) -> str:
        self.dish.step = self._early_step
        before = self.dish.request
        await self._round_trip((self._call("make clean"), Result(text="removed build/")))
        _require(not self.dish.driver.failures, "A fresh scaffold had to be started twice.")
        for key, old, new in _past(before, self.dish.request):
            _require(old == new, f"After a rollback the target reads other bytes in {key}.")
        return "the past is the same bytes"

    async def _leaks(self) -> str:
        start = self.dish.step.journal.start
        requests = [*self._side_calls, *_requests_from(start)]
        leaks = find_leaks(requests, self._ready.machine, self._ready.url) + self._withheld.leaks
        _require(not leaks, "\n".join([f"{len(leaks)} leaks:", *leaks[:_MAX_SHOWN]]))
        return f"0 in {len(requests)} requests"

    async def _parity(self) -> str:
        await self.dish.driver.close()
        bare = BareRun()
        await run_bare(self._image, self._model, bare)
        differences = await find_differences(self._image, self._model, bare)
        heading = f"{len(differences)} lines differ (- bare, + through Dish):"
        _require(not differences, "\n".join([heading, *differences[:_MAX_SHOWN]]))
        return f"0 differences in {len(bare.requests)} requests"


def _requests_from(step: Step) -> list[Request]:
    own = [step.outcome] if isinstance(step.outcome, Request) else []
    return own + [request for child in step.children for request in _requests_from(child)]


def _past(before: Request, after: Request) -> list[tuple[str, bytes, bytes]]:
    """Each part of `before` beside the same part of `after`, less the moving cache markers."""
    dialect = before.dialect

    def read(request: Request) -> list[object]:
        return [
            (entry.role, entry.text, [item.get("id") for item in entry.items], entry.calls)
            for entry in request.entries
            if not dialect.is_metadata(entry.text)
        ]

    def plain(value: object) -> bytes:
        return dumps(value).replace(b',"cache_control":{"type":"ephemeral"}', b"")

    pairs = [
        (f"message {n}", *pair)
        for n, pair in enumerate(zip(read(before), read(after), strict=False))
    ]
    pairs.append(("tools", before.body.get("tools"), after.body.get("tools")))
    return [(key, plain(old), plain(new)) for key, old, new in pairs]
