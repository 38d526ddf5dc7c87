"""Turns a provider's error into a ModelError: can it improve, when, and was it billed."""

import math
import re
import time
from email.utils import mktime_tz, parsedate_tz
from typing import Literal
from urllib.parse import urlsplit

from awp_celery.json_object import Json
from awp_celery.llm.routing import Route
from awp_celery.llm.transport import Response
from awp_celery.llm.types import ErrorKind, ModelError, Usage

_SHOWN_CHARACTERS = 500
_TITLE = re.compile("<title>([^<]+)</title>", re.IGNORECASE)
# The model may have finished the work behind a gateway that gave up on it.
_TIMEOUT_STATUSES = frozenset({408, 504, 524})
_NO_CREDIT = re.compile(
    r"insufficient_quota|credit_balance_exhausted|spend_limit_(?:exceeded|reached)|usage_limit_exceeded"
    r"|billing_(?:error|hard_limit)|credit balance is too low|reached your specified .{0,20}usage limits"
    r"|key limit exceeded|daily free allocation|\bcode=3036\b|budget_exceeded|budget has been exceeded"
)
_OUTAGE_STATUSES = frozenset({429, 502, 503, 504, 529})
# Gemini answers a bad key with a 400.
_BAD_KEY = re.compile(r"api.key.not.valid|api_key_invalid|api key expired")
# A 403 that is about this one request, and says nothing of the key.
_ABOUT_THE_CONTENT = re.compile(r"flagged|moderat|guardrail|content|blocked|<html|<!doctype")
_CONTEXT_TOO_LONG = re.compile(
    r"context_length_exceeded|exceed_context_size|prompt is too long|maximum context length"
    r"|exceeds? (?:the )?(?:available )?context (?:size|window|limit)"
)
# For an error inside a 200 that gives no numeric code.
_STATUS_OF_LABEL = {
    "rate_limit": 429,
    "authentication": 401,
    "invalid_api_key": 401,
    "permission": 403,
    "timeout": 504,
    "overloaded": 529,
    "invalid_request": 400,
}
_REMEDIES: dict[ErrorKind, str] = {
    "rate_limit": "Wait, or run fewer calls at once.",
    "server_error": "Try again later.",
    "timeout": "Try again, or ask for a shorter answer.",
    "no_credit": "Add credit to the account, or raise its spending limit.",
    "auth_error": "Check {route.key_variable}, and that it may use this model.",
    "context_too_long": "Shorten the prompt, lower max_tokens, or use a model with a larger context.",
    "bad_request": "Check the model's name and parameters.",
    "not_configured": "Check the model's name and {route.url_variable}.",
}


def find_error(payload: Json) -> object:
    """The error that a 200 carries, if any."""
    choices = payload.get("choices")
    if isinstance(choices, list) and choices and isinstance(choice := choices[0], dict):
        failed = choice.get("finish_reason") == "error"
        return choice.get("error") or payload.get("error") or ("generation failed" if failed else None)
    return payload.get("error") or payload.get("errors")


def provider_error(route: Route, response: Response, payload: Json, usage: Usage | None) -> ModelError:
    error = _error_object(payload, response.text)
    status = _status_inside(error) if response.status < 300 else response.status
    said = _message_of(error)
    retry_after = _retry_after(response)
    described = f"{_labels_of(error)} {said[:4000]}".lower()
    kind = _kind(status, described, retry_after)

    shown = _excerpt(route, said, _SHOWN_CHARACTERS).rstrip(".") or "no details"
    remedy = _REMEDIES[kind].format(route=route)
    if kind == "not_configured":
        remedy += _path_hint(route)
    if "max price" in described or "max_price" in described:
        remedy = "Under a dollar cap, no host may be dearer than the known price. Raise that in AWP_PRICES."
    hopeless = kind in ("no_credit", "auth_error", "context_too_long")
    advice = {"true": True, "false": False}.get(response.headers.get("x-should-retry", ""))
    azure_bills = route.provider == "azure" and (kind == "context_too_long" or "content_filter" in described)
    began = bool(payload.get("choices")) or usage is not None
    is_outage_like = (status in _OUTAGE_STATUSES or kind == "rate_limit") and not hopeless
    return ModelError(
        kind,
        f"{route.model} at {route.address} answered {status}: {shown}. {remedy}",
        retryable=False if hopeless else advice,
        retry_after=None if hopeless else retry_after,
        maybe_billed=began or azure_bills or status in _TIMEOUT_STATUSES,
        usage=usage,
        status=status,
        unavailable=is_outage_like and advice is not False,
        stops=_what_it_stops(kind, status, described),
        before_answer=not began,
    )


def _what_it_stops(kind: ErrorKind, status: int, described: str) -> Literal["account", "model"] | None:
    if kind == "auth_error" and status == 403:
        return None if _ABOUT_THE_CONTENT.search(described) else "model"
    return "account" if kind in ("no_credit", "auth_error") else None


def not_a_reply(route: Route, response: Response, usage: Usage | None) -> ModelError:
    start = _excerpt(route, response.text, 200) or "nothing"
    message = (
        f"{route.address} did not answer with a model reply. Check {route.url_variable}.{_path_hint(route)} "
        f"It sent: {start}"
    )
    return ModelError("bad_reply", message, maybe_billed=True, usage=usage, status=response.status)


def _excerpt(route: Route, text: str, length: int) -> str:
    """Of a web page, only the title tells who answered."""
    text = route.redact(text.strip()[:20_000])
    if text.lower().startswith(("<!doctype html", "<html")):
        title = _TITLE.search(text)
        if title or len(text) > length:
            text = f"a web page titled {title[1].strip()!r}" if title else "a web page"
    return text[:length]


def _path_hint(route: Route) -> str:
    return "" if re.search(r"/v\d", urlsplit(route.address).path) else " Most such URLs end in /v1."


def _kind(status: int, described: str, retry_after: float | None) -> ErrorKind:
    if _NO_CREDIT.search(described):
        return "no_credit"
    if status == 402:  # with Retry-After, OpenRouter means that too much is in flight
        return "no_credit" if retry_after is None else "rate_limit"
    if status == 429:
        return "rate_limit"
    if status == 413 or _CONTEXT_TOO_LONG.search(described):
        return "context_too_long"
    if status in (401, 403) or (status == 400 and _BAD_KEY.search(described)):
        return "auth_error"
    if status in _TIMEOUT_STATUSES:
        return "timeout"
    if status == 409 or status >= 500:
        return "server_error"
    # Redirects are not followed: they would take the key somewhere else.
    return "not_configured" if status < 400 or status in (404, 405, 407) else "bad_request"


def _error_object(payload: Json, text: str) -> Json:
    error = find_error(payload) or payload or text
    if isinstance(error, list):
        error = error[0]
    return error if isinstance(error, dict) else {"message": error}


def _message_of(error: Json) -> str:
    message = str(error.get("message") or error.get("detail") or "")
    metadata = error.get("metadata")
    # OpenRouter passes the upstream provider's own words in `raw`.
    return f"{message} ({metadata['raw']})" if isinstance(metadata, dict) and "raw" in metadata else message


def _labels_of(error: Json) -> str:
    parts = [part for part in (error, error.get("metadata"), error.get("details")) if isinstance(part, dict)]
    keys = ("type", "code", "error_type", "error_code")
    return " ".join(f"{key}={part[key]}" for part in parts for key in keys if key in part)


def _status_inside(error: Json) -> int:
    code = str(error.get("code"))
    if re.fullmatch(r"[45][0-9][0-9]", code):
        return int(code)
    labels = _labels_of(error)
    return next((status for label, status in _STATUS_OF_LABEL.items() if label in labels), 500)


def _retry_after(response: Response) -> float | None:
    for header, per_second in (("retry-after-ms", 1000), ("retry-after", 1)):
        try:
            seconds = float(response.headers.get(header, "")) / per_second
        except ValueError:
            continue
        if math.isfinite(seconds):
            return max(seconds, 0.0)
    try:
        date = parsedate_tz(response.headers.get("retry-after", ""))
        return max(mktime_tz(date) - time.time(), 0.0) if date else None
    except (ValueError, OverflowError):
        return None
