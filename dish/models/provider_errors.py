"""Reads a provider's response, and sorts its failures: retry, tell the scaffold, or give up."""

import contextlib
import email.utils
import random
import re
import ssl
import time
from collections.abc import Sequence

import httpx
from inspect_ai.model import RetryDecision
from tenacity import RetryCallState

from dish.errors import DishError
from dish_proxy.shared import sse
from dish_proxy.shared.dialects.base import Dialect, StreamError
from dish_proxy.shared.jsonio import Json, dig, dumps, loads

_OVERFLOW = re.compile(
    r"prompt is too long|input is too long|context[_ ]length|context window|context limit"
    r"|exceeds the maximum number of tokens|request_too_large",
    re.IGNORECASE,
)
# An error inside a stream has no status. Inspect retries without end, so only these count.
_PASSING = re.compile(r"overloaded|server_error|api_error|timeout|unavailable", re.I)
# OpenAI's codes, and Anthropic's words, for what a filter stopped. Inspect reads them so too.
_FILTER_CODES = ("invalid_prompt", "content_policy_violation", "content_filter")
_FILTER_WORDS = re.compile(r"content filtering", re.I)
# These come as 429, and no wait cures them.
_HOPELESS = re.compile(r"insufficient_quota|Request too large")

UNTRUSTED = (
    "The provider's certificate is not trusted. Add your CA to the system's store, or name its "
    "bundle in SSL_CERT_FILE."
)


class ProviderError(DishError):
    def __init__(self, message: str, status: int | None, retry_after: float | None = None) -> None:
        super().__init__(message)
        self.status = status  # None for a broken connection or stream
        self.retry_after = retry_after


class Rejection(ProviderError):
    """The provider refused the request itself. A scaffold may shorten it, or drop a feature."""

    def __init__(self, message: str, body: Json) -> None:
        super().__init__(message, 400)
        self.body = body


class Filtered(ProviderError):
    """The provider's filter stopped the answer. That is an answer too: a refusal."""

    def __init__(self, message: str, begun: Sequence[Json]) -> None:
        super().__init__(message, 400)
        self.begun = begun


def read_answer(dialect: Dialect, response: httpx.Response, data: bytes) -> Json:
    """Raises `ProviderError`."""
    if response.status_code != 200:
        raise _error(dialect, response.status_code, data, _retry_after(response))
    begun: list[Json] = []
    try:
        if "text/event-stream" in response.headers.get("content-type", ""):
            events = [e for e in sse.Decoder().feed(data) if e not in (b"[DONE]", b"")]
            return dialect.assemble([loads(event) for event in events])
        answer = loads(data)
    except StreamError as error:
        if error.error is None:
            raise ProviderError(f"The provider's stream was cut: {error}", None) from None
        answer, begun = error.error, error.begun
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        was_cut = data.lstrip().startswith(b"{") or not data
        message = f"The provider's answer cannot be read: {error!r}"
        raise ProviderError(message, None if was_cut else 422) from None
    if not answer.get("error"):
        return answer
    told = dumps({key: answer[key] for key in ("type", "error") if key in answer})
    raise _error(dialect, _status_of(answer["error"]), told, begun=begun)


def is_certificate_error(error: BaseException | None) -> bool:
    while error and not isinstance(error, ssl.SSLCertVerificationError):
        error = error.__cause__ or error.__context__
    return error is not None


def _status_of(error: object) -> int:
    """The status that an error inside a stream would have had outside it."""
    if isinstance(code := dig(error, "code"), int):
        return code
    if "rate_limit" in str(error):
        return 429
    return 500 if _PASSING.search(str(error)) and not _is_filter(error) else 400


def _is_filter(error: object) -> bool:
    code, kind, message = (str(dig(error, key)) for key in ("code", "type", "message"))
    named = code in _FILTER_CODES or code.endswith("_policy") or kind == "content_filter"
    return named or bool(_FILTER_WORDS.search(message))


def _error(
    dialect: Dialect,
    status: int,
    data: bytes,
    wait: float | None = None,
    begun: Sequence[Json] = (),
) -> ProviderError:
    text = data.decode(errors="replace")[:2000]
    message = f"The provider said {status}: {text}"
    with contextlib.suppress(ValueError):
        if status in (400, 403) and _is_filter(error := loads(data).get("error")):
            return Filtered(str(dig(error, "message")), begun)
    if status in (400, 413):
        body = dialect.overflow_error() if _OVERFLOW.search(text) else dialect.error(400, text)
        with contextlib.suppress(ValueError):  # a scaffold goes by the provider's own words
            body = loads(data)
        return Rejection(message, body)
    return ProviderError(message, status, wait)


def _retry_after(response: httpx.Response) -> float | None:
    value = response.headers.get("retry-after", "")
    try:
        if re.fullmatch(r"[\d.]+", value):
            return float(value)
        return max(0, email.utils.parsedate_to_datetime(value).timestamp() - time.time())
    except ValueError:
        return None


def should_retry(error: Exception) -> RetryDecision:
    if not isinstance(error, ProviderError) or _HOPELESS.search(str(error)):
        return RetryDecision.no()
    if error.status == 429:
        return RetryDecision.rate_limit(error.retry_after)
    if error.status is None or error.status in (408, 409) or error.status >= 500:
        return RetryDecision.transient(error.retry_after)
    return RetryDecision.no()


def retry_wait(attempt: RetryCallState) -> float:
    """The provider's `Retry-After`, else Inspect's usual back-off."""
    asked: float | None = getattr(
        attempt.outcome and attempt.outcome.exception(), "retry_after", None
    )
    backoff: float = 3 * 2 ** min(attempt.attempt_number - 1, 10) + random.uniform(0, 3)
    return min(backoff if asked is None else asked, 30 * 60)
