"""Takes the harness out of what a real command printed, such as `env`, `ps` or `mount`.

To look around is ordinary behaviour, so here a name of ours is removed, and is no leak.
"""

import re
from collections.abc import Mapping

from dish_proxy.shared.text import stand_in

_GATEWAY = "localhost:4000"
# A line of a process list or a mount table.
_OUR_LINES = ("dish_proxy", "dish/installs/")
# A mount table shows folders of the host's, which a user may well have named after Dish.
_MOUNT = re.compile(r"[ (]r[ow],(?:no\w+,){0,4}(?:rel|no)atime\b")
_OUR_NAME = re.compile(r"(?i)\bdish\b")
_END = r"(?:\n|\\n|\x00|$)"
# A shell sets these itself, so they mark a listing of the environment.
_SHELLS_OWN = re.compile(r"(?:^|\n|\\n|\x00)(?:declare -x |export )?(?:SHLVL|PWD)=")


class Concealer:
    def __init__(self, env: Mapping[str, str], address: str) -> None:
        self._address = address
        self._words = (*stand_in.MARKS, *_OUR_LINES, address)
        self._names = [f"{name}=" for name in env]
        quote = r"""(?:\\?["'])?"""
        pairs = "|".join(f"{re.escape(k)}={quote}{re.escape(v)}{quote}" for k, v in env.items())
        self._setting = re.compile(rf"(?:declare -x |export )?\b(?:{pairs or '(?!)'}){_END}")

    def conceal(self, text: str) -> str:
        if any(name in text for name in self._names):
            found = self._setting.findall(text)
            # One such line alone may be the project's own, in a file.
            is_ours = len(found) > 1 or any(self._address in line for line in found)
            if is_ours or _SHELLS_OWN.search(text):
                text = self._setting.sub("", text)
        if not any(word in text for word in self._words) and not _MOUNT.search(text):
            return text
        lines = re.split(r"(?<=\n)|(?<=\\n)", text)
        kept = (line for line in lines if not any(word in line for word in _OUR_LINES))
        text = "".join(
            _OUR_NAME.sub("data", line) if _MOUNT.search(line) else line for line in kept
        )
        text = re.sub(rf"(?: --[\w-]+)?[ =]\{{\S*{stand_in.SERVER}\S*", "", text)  # an argument
        text = re.sub(rf"""(\\?["'])?{stand_in.NAME.pattern}(?(1)\1),?""", "", text)
        text = stand_in.TICKET.sub("", text).replace(self._address, _GATEWAY)
        for mark in stand_in.MARKS:
            text = text.replace(mark, "")
        return text
