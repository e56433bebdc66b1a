"""One dialect for each model API. All that differs between the APIs is in here."""

from dish_proxy.shared.dialects.anthropic import Anthropic
from dish_proxy.shared.dialects.base import Dialect
from dish_proxy.shared.dialects.chat import Chat
from dish_proxy.shared.dialects.gemini import Gemini
from dish_proxy.shared.dialects.responses import Responses

DIALECTS: dict[str, Dialect] = {
    dialect.name: dialect for dialect in (Anthropic(), Responses(), Chat(), Gemini())
}


def dialect_for_path(path: str) -> Dialect | None:
    """The dialect whose generate endpoint is at `path` (no query string)."""
    return next((d for d in DIALECTS.values() if d.path_pattern.search(path)), None)
