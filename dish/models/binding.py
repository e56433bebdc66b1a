"""Newer Claude models bind their reasoning to all that came before it, and refuse it elsewhere.

A resample's variant changes what came before, and so may a scaffold. The provider can be asked to
leave out such reasoning, as Inspect asks on the translate route.
"""

from dataclasses import replace

from dish.exchange import Request
from dish.models.provider_errors import Rejection

LOST_REASONING = (
    "%s binds its reasoning to the text before it, and that text has changed. It goes on without "
    "its reasoning from the change on. In a resample, a variant's difference includes that loss."
)
_REFUSAL = "bound to a different conversation"
_BETA = "thinking-binding-controls-2026-08-01"


def is_about_binding(rejection: Rejection) -> bool:
    return _REFUSAL in str(rejection)


def dropping_unbound_reasoning(request: Request) -> Request:
    """The request with the provider's option for that. Only adaptive thinking has it."""
    thinking = request.body.get("thinking") or {"type": "adaptive"}
    if request.dialect.name != "anthropic" or thinking.get("type") != "adaptive":
        return request
    thinking = thinking | {"block_binding": {"prefix_mismatch_behavior": "drop_block"}}
    headers = request.envelope.headers
    betas = [
        beta for beta in headers.get("anthropic-beta", "").split(",") if beta not in ("", _BETA)
    ]
    headers = headers | {"anthropic-beta": ",".join([*betas, _BETA])}
    envelope = request.envelope.model_copy(update={"headers": headers})
    return replace(request, envelope=envelope, body=request.body | {"thinking": thinking})
