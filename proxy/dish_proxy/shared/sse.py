"""Server-sent events. Lines are split as bytes, so U+2028 and cut characters are safe."""

import re
from collections.abc import Iterable

from dish_proxy.shared.jsonio import Json, dumps
from dish_proxy.shared.limits import MAX_BODY_BYTES, LimitError

_LINE_END = re.compile(rb"\r\n|\r|\n")
_BOM = b"\xef\xbb\xbf"


def encode(events: Iterable[Json], *, named: bool) -> bytes:
    """Write `events`; with `named`, each gets its `type` as the event's name."""
    return b"".join(
        (b"event: %b\n" % event["type"].encode() if named else b"") + b"data: %b\n\n" % dumps(event)
        for event in events
    )


class Decoder:
    """Takes a stream in any chunks and returns the data of each finished event."""

    def __init__(self) -> None:
        self._line = bytearray()
        self._data: list[bytes] = []
        self._size = 0
        self._after_cr = False
        self._first_line = True

    def feed(self, chunk: bytes) -> list[bytes]:
        self._size += len(chunk)
        if self._size > MAX_BODY_BYTES:
            raise LimitError(f"the event stream is over {MAX_BODY_BYTES:,} bytes")
        if not chunk:
            return []
        second_half_of_crlf = self._after_cr and chunk.startswith(b"\n")
        self._after_cr = chunk.endswith(b"\r")
        *ends, rest = _LINE_END.split(chunk[1:] if second_half_of_crlf else chunk)
        events = []
        for end in ends:
            line = bytes(self._line + end)
            self._line.clear()
            if self._first_line:
                line, self._first_line = line.removeprefix(_BOM), False
            field, _, value = line.partition(b":")
            if field == b"data":
                self._data.append(value.removeprefix(b" "))
            elif not line and self._data:
                events.append(b"\n".join(self._data))
                self._data.clear()
        self._line += rest
        return events
