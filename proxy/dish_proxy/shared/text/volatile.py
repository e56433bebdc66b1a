"""Per-run values: all that may differ when the same conversation is run twice."""

import hashlib
import re
from collections.abc import Iterable

from dish_proxy.shared.text import stand_in
from dish_proxy.shared.text.clock import ANY_DATE, Clock
from dish_proxy.shared.text.patterns import Patterns, splice

UUID = re.compile(r"[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}")
_MASK = "\u2026"
_BARE_TIME = re.compile(r"\d+:\d+:\d+")
_PER_RUN = re.compile(
    "|".join(
        (
            UUID.pattern,
            stand_in.TICKET.pattern,
            r"(?<![0-9a-f])[0-9a-f]{24,}",  # nonces and hashes
            f"(?P<date>{ANY_DATE})",
            r"(?<=127\.0\.0\.1:)\d+",  # the proxy's port
        )
    )
)


class Volatile:
    def __init__(self, extra_patterns: Iterable[str] = ()) -> None:
        self._extra = Patterns(extra_patterns)

    def mask(self, text: str, clock: Clock | None = None) -> str:
        """With a `clock`, a day other than the run's own is content, and stays."""

        def masked(match: re.Match[str]) -> str:
            day = match["date"]
            stays = clock and day and not _BARE_TIME.fullmatch(day) and not clock.find(day)
            return match[0] if stays else _MASK

        text = splice(text, ((span, _MASK) for span in self._extra.spans(text)))
        return _PER_RUN.sub(masked, text)

    def key(self, text: str, clock: Clock | None = None) -> str:
        """The same for two texts that differ only in per-run values."""
        masked = self.mask(text, clock).encode("utf-8", "surrogatepass")
        return hashlib.sha256(masked).hexdigest()[:20]
