"""Tells the main loop's requests from side calls: titles, classifiers, summaries."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Literal

from dish_proxy.shared.dialects.base import Dialect
from dish_proxy.shared.dialects.view import Entry, after_last_answer
from dish_proxy.shared.jsonio import Json
from dish_proxy.shared.link import Rules
from dish_proxy.shared.text.authored import Authored, prompt_spans
from dish_proxy.shared.text.patterns import Patterns

# `unsure` is a request from the main agent that holds neither the prompt nor the results.
# A fork, such as a suggestion for the user, lets the turn go on. A nudge does not.
Verdict = Literal["main", "side", "unsure"]

# How scaffolds ask their main agent, tools and all, what the user might type next.
_SUGGESTION = r"^\[SUGGESTION MODE"
# How they might ask it for a summary. A skill or a hook can use the same words.
_GUESSES = (
    r"(?i)\b(create|write|provide|produce|generate)\b[^\n.]{0,60}\bsummary\b[^\n.]{0,60}"
    r"\b(conversation|history|session)\b",
    r"(?i)\bsummari[sz]es?\b[^\n.]{0,40}\b(conversation|history|session)\b",
)
_SYSTEM_HEAD_LENGTH = 200


@dataclass(frozen=True)
class Shape:
    """Enough of a request to know its agent, and to know it again when it is resent."""

    system_head: str
    tools: frozenset[str]
    length: int
    ending: int

    @classmethod
    def of(cls, dialect: Dialect, body: Json, entries: list[Entry]) -> "Shape":
        system = [e.text for e in entries if e.role == "system" and not dialect.is_metadata(e.text)]
        said = [entry for entry in entries if entry.role != "system"]
        return cls(
            "".join(system)[:_SYSTEM_HEAD_LENGTH],
            frozenset(tool.name for tool in dialect.tools(body)),
            len(said),
            _fingerprint(said[-1]) if said else 0,
        )

    def is_same_agent(self, other: "Shape") -> bool:
        return (self.system_head, self.tools) == (other.system_head, other.tools)

    def is_continued_by(self, entries: list[Entry]) -> bool:
        """Whether `entries` holds this request's last entry in its place, and more."""
        said = [entry for entry in entries if entry.role != "system"]
        return len(said) > self.length > 0 and _fingerprint(said[self.length - 1]) == self.ending


def _fingerprint(entry: Entry) -> int:
    return hash((entry.call_id, entry.text))


class Classifier:
    def __init__(self, rules: Rules, authored: Authored) -> None:
        self._hints = Patterns([_SUGGESTION, *rules.side_call_patterns])
        self._guesses = Patterns(_GUESSES if rules.guess_side_calls else ())
        self._header_hints = Patterns(rules.side_call_headers)
        self._injections = Patterns(rules.injection_patterns)
        self._authored = authored

    def is_side_call(
        self,
        dialect: Dialect,
        body: Json,
        headers: dict[str, str],
        entries: list[Entry],
        shape: Shape,
    ) -> bool:
        """Whether this is no agent's step at all, whenever it comes."""
        forced = dialect.tool_choice(body) not in ("auto", "none")
        if not shape.tools or forced or dialect.response_schema(body):
            return True
        if any(self._header_hints.spans(f"{name}: {value}") for name, value in headers.items()):
            return True
        return self._asks(self._hints, entries)

    def seems_to_ask_for_summary(self, entries: list[Entry]) -> bool:
        return self._asks(self._guesses, entries)

    def classify(
        self,
        entries: list[Entry],
        shape: Shape,
        previous: Shape | None,
        prompt: str | None,
        awaited: Collection[str] = (),
    ) -> Verdict:
        """Judge an agent's request that comes while a main one is due.

        That is after a `prompt`, or after an answer whose calls have the ids in `awaited`.
        """
        tail = after_last_answer(entries)
        said = new_user_texts(entries)
        has_prompt = prompt is not None and any(prompt_spans(t, prompt.strip()) for t in said)
        if previous is not None:
            if previous.system_head != shape.system_head and previous.tools != shape.tools:
                # Another agent, unless the main one has changed its mode.
                has_results = any(e.role == "tool" and e.call_id in awaited for e in tail)
                goes_on = has_results or (has_prompt and previous.is_continued_by(entries))
                return "main" if goes_on else "side"
            if shape.length < previous.length:  # the scaffold has compacted its history
                return "main"
        if prompt is not None:
            return "main" if has_prompt else "unsure"
        return "main" if any(entry.role == "tool" for entry in tail) else "unsure"

    def wakes(self, entries: list[Entry], shape: Shape, previous: Shape) -> bool:
        """Whether a request that comes between two turns goes on with the main conversation."""
        is_alike = previous.system_head == shape.system_head or previous.tools == shape.tools
        return shape.is_same_agent(previous) or (is_alike and previous.is_continued_by(entries))

    def _asks(self, patterns: Patterns, entries: list[Entry]) -> bool:
        """Only the scaffold's own request counts, not a user's words or a file that it quotes."""
        text = "".join(new_user_texts(entries)[-1:])
        own = self._authored.spans(text)
        hints = patterns.spans(text, own)
        blocks = self._injections.spans(text, own) if hints else []
        return any(not any(a < start < b for a, b in blocks) for start, _ in hints)


def new_user_texts(entries: list[Entry]) -> list[str]:
    tail = after_last_answer(entries)
    return [text.value for entry in tail if entry.role == "user" for text in entry.texts]
