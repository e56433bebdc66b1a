"""Finds where, and with which key, an Inspect provider would send a dialect's requests."""

from dataclasses import dataclass, field
from typing import Any

from inspect_ai.model import Model, ModelName

from dish_proxy.shared.dialects.base import KEY_HEADERS
from dish_proxy.shared.dialects.view import DialectName

_GEMINI_URL = "https://generativelanguage.googleapis.com"
# What the vendors' SDKs say about themselves. The scaffold's own headers take their place.
_SDK_HEADERS = ("x-stainless-", "user-agent", "accept", "content-type")
# Any other argument of a model, such as a router's choice of hosts, only Inspect can apply.
_HARMLESS_ARGUMENTS = {"responses_api", "stream", "streaming", "strict_tools", "default_headers"}
_REAL_KEY_LENGTH = 20


@dataclass(frozen=True)
class Endpoint:
    base_url: str
    headers: dict[str, str] = field(repr=False)

    def redact(self, data: bytes, *, is_error: bool) -> bytes:
        """A provider may quote the key. A local server's can be a word that the target says."""
        shortest = 8 if is_error else _REAL_KEY_LENGTH
        for name in KEY_HEADERS:
            if len(key := self.headers.get(name, "").removeprefix("Bearer ")) >= shortest:
                data = data.replace(key.encode(), b"[key]")
        return data


def what_only_inspect_applies(model: Model) -> str | None:
    names = sorted(model.model_args.keys() - _HARMLESS_ARGUMENTS)
    names += ["batch"] if model.config.batch else []
    return f"only Inspect can apply its {', '.join(names)}" if names else None


def find_endpoint(model: Model, dialect: DialectName) -> Endpoint | None:
    """None if the provider does not speak `dialect`, or signs its requests as the clouds do."""
    api: Any = model.api
    provider = ModelName(model).api
    is_direct = getattr(api, "service", None) is None
    if what_only_inspect_applies(model):
        return None
    if dialect == "gemini":
        if provider == "google" and is_direct and api.api_key:
            return Endpoint(
                (api.base_url or _GEMINI_URL).rstrip("/"), {"x-goog-api-key": api.api_key}
            )
        return None
    is_compatible = any(kind.__name__ == "OpenAICompatibleAPI" for kind in type(api).__mro__)
    is_openai = provider == "openai" and is_direct
    speaks = {
        "anthropic": provider == "anthropic" and is_direct,
        "chat": is_openai or (is_compatible and not getattr(api, "emulate_tools", False)),
        "responses": (is_openai and model.model_args.get("responses_api") is not False)
        or (is_compatible and bool(api.responses_api)),
    }
    if not speaks[dialect] or getattr(api, "client", None) is None:
        return None
    headers = {
        name.lower(): value
        for name, value in {**api.client.default_headers, **api.client.auth_headers}.items()
        if isinstance(value, str) and not name.lower().startswith(_SDK_HEADERS)
    }
    return Endpoint(str(api.client.base_url).rstrip("/"), headers)
