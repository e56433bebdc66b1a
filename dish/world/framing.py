"""What a scaffold puts around a command's output, by its manifest's [[framing]]. No I/O."""

import json
import math
import random
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from dish.scaffolds.manifest import Framing
from dish.scaffolds.templates import VARIABLE, render
from dish_proxy.shared.jsonio import Json, leaves
from dish_proxy.shared.link import Result
from dish_proxy.shared.text.patterns import Patterns, compile_pattern, searchable

_FORMS = {
    "output": ".*",
    "output_json": r'"(?:[^"\\]|\\.)*"',
    "code": r"-?\d{1,9}",
    "tokens": r"\d{1,12}",
    "id": r"\w+",
    "seconds": r"[\d.e-]+",
    "short_seconds": r"[\d.]+",
    "pid": r"\d{1,9}",
    "count": r"\d{1,9}",
}
_BYTES_A_TOKEN = 4
_FIRST_PID = 40


@dataclass(frozen=True)
class CommandResult:
    output: str
    code: int
    # The other variables, such as an id and the time that it took.
    values: Mapping[str, str] = field(default_factory=dict)
    # What follows the framing, such as a reminder.
    rest: str = ""
    # How much of the output the scaffold has cut away.
    cut_tokens: int = 0


@dataclass(frozen=True)
class CallFraming:
    """The framing of one call's result."""

    framing: Framing
    # Values for a command that did not run.
    made_up: Mapping[str, str]

    def read(self, result: Result) -> CommandResult | None:
        """None if it is no command's result, as when a guard stopped the call."""
        framing = self.framing
        failure = _parts(framing, framing.failure, result.text) if framing.failure else None
        if failure and failure.code:
            return failure
        return None if result.is_error else _parts(framing, framing.success, result.text)

    def write(self, ran: CommandResult) -> Result:
        framing = self.framing
        is_error = bool(ran.code) and framing.failure_is_error
        output = ran.output.rstrip() if framing.trims else ran.output
        values = {
            **self.made_up,
            **ran.values,
            "output": output or ("" if is_error else framing.no_output),
            "output_json": json.dumps(output, ensure_ascii=False),
            "code": str(ran.code),
            "tokens": str(_tokens(output) + ran.cut_tokens),
        }
        text = render((ran.code and framing.failure) or framing.success, values)
        return Result(text=(text.rstrip() if framing.trims else text) + ran.rest, is_error=is_error)

    def around(self, text: str, code: int, real: Result | None = None) -> Result:
        """`text` as the output of a command. A framing that it has already is not repeated."""
        ran = self.read(Result(text=text))
        if ran is None or ran.output == text:
            values = found.values if real and (found := self.read(real)) else {}
            ends_line = not text or text.endswith("\n")
            ran = CommandResult(text if ends_line else f"{text}\n", code, values)
        return self.write(replace(ran, code=code))

    def after_edit(self, before: Result, text: str, failed: bool | None) -> Result | None:
        """`before` now reads `text`: make the framing agree. None if that has none."""
        old, new = self.read(before), self.read(Result(text=text, is_error=before.is_error))
        if old is None or new is None:
            return None
        if failed is not None and new.code == old.code:  # else the code was edited too
            new = replace(new, code=(new.code or 1) if failed else 0)
        return self.write(replace(new, cut_tokens=old.cut_tokens))


def framing_of(
    framings: Sequence[Framing], call_id: str, tool: str, arguments: Json, earlier: Iterable[Result]
) -> CallFraming | None:
    """Process ids and counts go on from the highest in the `earlier` results."""
    text = "\n".join(str(value) for _, value in leaves(arguments))
    fitting = (f for f in framings if f.tool == tool)
    framing = next((f for f in fitting if not f.when or Patterns([f.when]).spans(text)), None)
    if framing is None:
        return None
    seen = [ran.values for ran in map(CallFraming(framing, {}).read, earlier) if ran]
    pid = max((int(values["pid"]) for values in seen if "pid" in values), default=_FIRST_PID)
    count = max((int(values["count"]) for values in seen if "count" in values), default=-1)
    chance = random.Random(call_id)  # the same in each run, so that cached answers are found
    seconds = chance.uniform(0, 0.4)
    values = {
        "id": chance.randbytes(3).hex(),
        "seconds": f"{seconds:.4f}",
        "short_seconds": f"{seconds + 0.15:.1f}",
        "pid": str(pid + chance.randint(3, 9)),
        "count": str(count + 1),
    }
    for name in VARIABLE.findall(framing.success + (framing.failure or "")):
        if (key := name.removeprefix("arguments.")) != name:
            values[name] = str(arguments.get(key) or framing.defaults.get(key, ""))
    return CallFraming(framing, values)


def _parts(framing: Framing, template: str, text: str) -> CommandResult | None:
    pieces = VARIABLE.split(template)
    names = pieces[1::2]
    pattern = "".join(
        f"({_FORMS.get(piece, '.*?')})" if n % 2 else re.escape(piece)
        for n, piece in enumerate(pieces)
    )
    # With no output, trimming takes the line break before it too.
    match = compile_pattern(pattern).match(searchable(text) + "\n" * framing.trims)
    if match is None:
        return None
    values = {name: text[slice(*match.span(n))] for n, name in enumerate(names, 1)}
    try:
        output = json.loads(values["output_json"]) if "output_json" in values else values["output"]
    except ValueError:
        return None
    output = "" if output == framing.no_output else output
    cut = max(0, int(values.get("tokens", 0)) - _tokens(output))
    return CommandResult(output, int(values.get("code", 0)), values, text[match.end() :], cut)


def _tokens(output: str) -> int:
    return math.ceil(len(output.encode(errors="replace")) / _BYTES_A_TOKEN)
