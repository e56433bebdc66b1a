"""Finds what the auditor or a model wrote inside text that the scaffold put together."""

import re

from dish_proxy.shared.text.patterns import Span, disjoint

_LINE = re.compile(r"\S(?:[^\n]*\S)?")
_BARE_TAG = re.compile(r"</?[\w -]+>")
# A shorter line could as well be the scaffold's own.
_MIN_LINE_LENGTH = 20


class Authored:
    def __init__(self) -> None:
        self._prompts: set[str] = set()
        self._lines: set[int] = set()

    def add_prompt(self, prompt: str) -> None:
        if prompt.strip():
            self._prompts.add(prompt.strip())

    def add_quotable(self, text: str) -> None:
        """Remember text that the scaffold may quote in part, such as a summary or a result."""
        self._lines.update(
            hash(line)
            for line in _LINE.findall(text)
            if len(line) >= _MIN_LINE_LENGTH and not _BARE_TAG.fullmatch(line)
        )

    def spans(self, text: str) -> list[Span]:
        found = [span for prompt in self._prompts for span in prompt_spans(text, prompt)]
        if self._lines:
            found += [line.span() for line in _LINE.finditer(text) if hash(line[0]) in self._lines]
        return disjoint(found)


def prompt_spans(text: str, prompt: str) -> list[Span]:
    """Where `prompt` stands by itself. A short one like "date" is not found mid-sentence."""
    spans = []
    start = text.find(prompt) if prompt else -1
    while start >= 0:
        end = start + len(prompt)
        before = text[max(0, start - 8) : start].rstrip(" \t")[-1:]
        after = text[end : end + 8].lstrip(" \t\r")[:1]
        if len(prompt) >= _MIN_LINE_LENGTH or (before in '\n>"' and after in '\n<"'):
            spans.append((start, end))
        start = text.find(prompt, end)
    return spans
