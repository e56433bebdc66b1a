"""Puts the user's generate settings into a request that is forwarded.

Inspect's providers know how each model spells a setting, and which it refuses, so they are asked.
"""

import functools
import logging
import re
from typing import Any

from inspect_ai.model import GenerateConfig, Model, ModelName

from dish import internals
from dish.models.endpoints import is_compatible
from dish_proxy.shared.dialects.base import Dialect
from dish_proxy.shared.jsonio import Json, clone, dig, objects

logger = logging.getLogger(__name__)

# Settings that are Inspect's own business, and have no place in a request.
_NOT_FOR_THE_WIRE = re.compile(r".*(retries|timeout|connections)|cache.*|fail_on.*|extra_.*")
# A request's prompt, its tools and its labels, in any API's spelling.
_NOT_A_SETTING = re.compile(
    r"messages|contents|input|instructions|system.*|tools|tool_?config|.*metadata|.*headers"
    r"|http_options|safeguards|safety_settings|prompt_cache_key",
    re.IGNORECASE,
)
_SAMPLING = ("temperature", "top_p", "top_k")
_EFFORTS = ("none", "minimal", "low", "medium", "high", "xhigh", "max")


def with_settings(model: Model, dialect: Dialect, request: Json, config: GenerateConfig) -> Json:
    """A copy of `request` that has the user's settings, and no way to steer the provider."""
    body = {
        key: clone(value) if isinstance(value, dict) else value
        for key, value in request.items()
        if key not in dialect.steering_keys
    }
    given = _wire_settings(config)
    # Each of these takes out of `given` what it has dealt with.
    if dialect.name == "anthropic":
        _as_anthropic(model.api, config, given, body)
    elif dialect.name == "gemini":
        _as_google(model.api, config, given, body)
    elif ModelName(model).api == "openai":
        _as_openai(model.api, given, body)
    elif dialect.name == "chat" and is_compatible(model):
        _as_compatible(model.api, config, given, body)
    for name, value in given.items():
        if name in dialect.settings:
            dialect.apply_setting(body, name, value)
        else:
            warn_once(f"The setting {name} does not apply when forwarding. Use route='translate'.")
    # Each key keeps its place, so a request that has been through here comes out the same again.
    return {key: body[key] for key in request if key in body} | body | (config.extra_body or {})


def settings_in(body: Json) -> Json:
    """All that a request says beside its prompt and tools."""
    return {
        key: settings_in(value) if isinstance(value, dict) else value
        for key, value in body.items()
        if value is not None and not _NOT_A_SETTING.fullmatch(key)
    }


def warn_of_eval_wide_settings(target: Model) -> None:
    eval_wide, receiver = internals.eval_wide_config()
    unused = _wire_settings(eval_wide).keys() - _wire_settings(target.config).keys()
    for name in sorted(unused) if target is not receiver else ():
        warn_once(
            f"Inspect keeps the eval's {name} from model roles, so the target runs without it. "
            f"Give it to the role: --model-role 'target={{model: {target}, {name}: "
            f"{getattr(eval_wide, name)}}}'"
        )


def _wire_settings(config: GenerateConfig) -> Json:
    settings = config.model_dump(exclude_none=True)
    return {name: v for name, v in settings.items() if not _NOT_FOR_THE_WIRE.fullmatch(name)}


def _as_anthropic(api: Any, config: GenerateConfig, given: Json, body: Json) -> None:
    if not given.keys() & {"effort", "reasoning_effort", "reasoning_tokens", *_SAMPLING}:
        return
    abilities = api.claude_capabilities()
    asked = {
        name: given.pop(name)
        for name in ("effort", "reasoning_effort", "reasoning_tokens")
        if name in given
    }
    limit = config.max_tokens or api.max_tokens_for_config(config)
    params = api.completion_config(GenerateConfig(max_tokens=limit, **asked))[0]
    if effort := dig(params, "output_config", "effort"):
        given["effort"] = effort
    thinking = params.get("thinking") or {}
    if thinking.get("type") in ("adaptive", "enabled"):
        # What the user sees of the thinking stays the scaffold's choice.
        own = {
            k: v
            for k, v in (body.get("thinking") or {}).items()
            if k not in ("type", "budget_tokens")
        }
        body["thinking"] = thinking | own
        if thinking.get("budget_tokens", 0) >= body.get("max_tokens", 0):
            body["max_tokens"] = limit
    elif config.reasoning_effort == "none":
        if getattr(abilities.thinking, "off", True) is None:
            warn_once(f"{api.model_name} always thinks, so reasoning_effort='none' does nothing.")
        else:
            _stop_thinking(body, thinking or {"type": "disabled"})
    if not abilities.sampling_params or dig(body, "thinking", "type") in ("adaptive", "enabled"):
        _drop(api, _SAMPLING, given, body)


def _stop_thinking(body: Json, thinking: Json) -> None:
    body["thinking"] = thinking
    if edits := objects(dig(body, "context_management", "edits")):
        kept = [edit for edit in edits if not str(edit.get("type")).startswith("clear_thinking")]
        body["context_management"]["edits"] = kept


def _as_google(api: Any, config: GenerateConfig, given: Json, body: Json) -> None:
    if not given.keys() & {"reasoning_effort", "reasoning_tokens"}:
        return
    thinking = api.chat_thinking_config(config)
    given.pop("reasoning_effort", None)
    given.pop("reasoning_tokens", None)
    if thinking and thinking.thinking_level:
        given["reasoning_effort"] = thinking.thinking_level.value
    elif thinking and thinking.thinking_budget is not None:
        given["reasoning_tokens"] = thinking.thinking_budget
    if thinking and not thinking.include_thoughts:
        (dig(body, "generationConfig", "thinkingConfig") or {}).pop("includeThoughts", None)


def _as_openai(api: Any, given: Json, body: Json) -> None:
    if isinstance(api.safety_identifier, str):
        body["safety_identifier"] = api.safety_identifier
    if not api.has_reasoning_options():
        _drop(api, ("reasoning_effort", "reasoning_summary"), given, {})
        return
    if "max_tokens" in body:  # the older spelling, which reasoning models refuse
        given.setdefault("max_tokens", body["max_tokens"])
    if effort := given.get("reasoning_effort"):
        given["reasoning_effort"] = min(effort, api.top_reasoning_effort(), key=_EFFORTS.index)
    if given.get("reasoning_summary") == "none":  # Inspect's word for leaving it out
        del given["reasoning_summary"]
        (body.get("reasoning") or {}).pop("summary", None)
    effort = effort or body.get("reasoning_effort") or dig(body, "reasoning", "effort")
    if effort not in (None, "none") and given.keys() & {"reasoning_effort", *_SAMPLING}:
        _drop(api, _SAMPLING, given, body)


def _as_compatible(api: Any, config: GenerateConfig, given: Json, body: Json) -> None:
    """Each such server has its own spelling of the token limit and of the effort."""
    asked = {name: given.pop(name) for name in ("max_tokens", "reasoning_effort") if name in given}
    if "max_tokens" in asked:
        body.pop("max_tokens", None)
        body.pop("max_completion_tokens", None)
    elif "max_tokens" in body:
        asked["max_tokens"] = body.pop("max_tokens")
    if "reasoning_effort" in asked:
        body.pop("reasoning_effort", None)
    params = api.completion_params(config.model_construct(**asked), bool(body.get("tools")))
    body |= params.pop("extra_body", {}) | params


def _drop(api: Any, names: tuple[str, ...], given: Json, body: Json) -> None:
    for name in names:
        body.pop(name, None)
        if given.pop(name, None) is not None:
            warn_once(f"{api.model_name} does not take {name} here, so it is not sent.")


@functools.cache
def warn_once(message: str) -> None:
    logger.warning(message)
