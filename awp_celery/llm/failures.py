"""Turns a provider's error into a ModelError, which says whether another try can help, when, and what was billed.

Providers agree neither on statuses nor on fields, and gateways pass on one another's errors. So an error is judged by
its status together with its words, whichever provider it came from.
"""

import math
import re
import time
from datetime import UTC, datetime
from email.utils import mktime_tz, parsedate_tz
from urllib.parse import urlsplit

from awp_celery.json_object import Json
from awp_celery.llm.overflow import read_overflow
from awp_celery.llm.routing import Route
from awp_celery.llm.transport import Response
from awp_celery.llm.types import ErrorKind, ModelError, Stopped, Usage

# How much of a provider's text is shown of an error, and of a body that is neither an error nor a reply.
_SHOWN_OF_ERROR = 500
_SHOWN_OF_OTHER_BODY = 200
# The numbers in a refusal of a long prompt are read later, and a gateway may put much before them.
_SHOWN_OF_CONTEXT_ERROR = 1500
# How much of it is searched for telling words, and for secrets.
_SEARCHED_CHARACTERS = 4000
_REDACTED_CHARACTERS = 20_000
# No other try can help with these, whatever the provider advises.
_HOPELESS_KINDS = ("no_credit", "auth_error", "context_too_long")
# The values of the header x-should-retry.
_ADVICE = {"true": True, "false": False}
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
    "|".join(
        (
            r"context.length.exceeded",  # OpenAI, Azure, Groq
            r"maximum context length|model's context length is only",  # vLLM, Mistral, OpenRouter, DeepSeek
            r"maximum model length|max_model_len|max_tokens must be at least 1, got -",  # vLLM
            r"exceed_context_size|context size has been exceeded|larger than the max context size",  # llama.cpp
            r"(?:prompt|input) is too long",  # Anthropic, Bedrock
            # Anthropic, Responses, llama.cpp, SGLang, LM Studio
            r"(?:exceeds?|(?:longer|greater) than) (?:the )?(?:available |model's )?"
            r"context (?:size|window|limit|length)",
            r"input token count.{0,40}exceeds the maximum",  # Gemini
            r"reduce the length of the messages",  # Groq
            r"maximum prompt length",  # xAI
            r"`inputs` tokens \+ `max_new_tokens` must be|`inputs` must have less than",  # TGI, Together
        )
    )
)
# The server could not read what its own model wrote. Another sample may well be readable.
_MALFORMED_OUTPUT = re.compile(
    "|".join(
        (
            r"tool_use_failed|output_parse_failed|json_validate_failed|tool call validation failed",  # Groq
            r"error parsing tool call",  # Ollama
            r"failed to parse (?:tool call|input at pos)|invalid diff:",  # llama.cpp
            r"malformed_function_call",  # Gemini
        )
    )
)
# llama.cpp has refused this with a 500.
_CANNOT_STREAM = "cannot use tools with stream"
# A wait in an error's body, such as Gemini's `"retryDelay": "28s"` or OpenAI's "try again in 6m0s".
_SPAN = r"(\d{1,9}(?:\.\d+)?) ?(ms|milliseconds?|s|secs?|seconds?|m|mins?|minutes?|h|hours?)(?![a-z])"
_NAMED_WAITS = (
    re.compile(rf"retrydelay\W{{1,8}}(?P<wait>{_SPAN})"),
    re.compile(rf"(?:try again|retry) (?:in|after) (?P<wait>(?:{_SPAN} ?)+)"),
)
_SECONDS_OF_UNIT = {"ms": 0.001, "milli": 0.001, "s": 1, "m": 60, "h": 3600}
_LABEL_KEYS = ("type", "code", "error_type", "error_code")
# These give a status to an error that comes inside a 200 and has no numeric code.
_STATUS_OF_LABEL = {
    "rate_limit": 429,
    "authentication": 401,
    "invalid_api_key": 401,
    "permission": 403,
    "timeout": 504,
    "overloaded": 529,
    "unavailable": 503,
    "slow_down": 429,
    "insufficient_quota": 429,
    "not_found": 404,
    "request_too_large": 413,
    "context_length": 400,
    "invalid_": 400,
    "validation": 400,
    "image": 400,
    "policy": 400,
    "data_residency": 400,
}
_REMEDIES: dict[ErrorKind, str] = {
    "rate_limit": "Wait, or run fewer calls at once.",
    "server_error": "Try again later.",
    "timeout": "Try again, or ask for a shorter answer.",
    "no_credit": "Add credit to the account, or raise its spending limit.",
    "auth_error": "Check {route.key_variable}, and that it may use this model.",
    "context_too_long": "Shorten the prompt, lower max_tokens, or use a model with a larger context.",
    "bad_reply": "The model wrote what the server could not read. Try again, or use a stronger model.",
    "bad_request": "Check the model's name and parameters.",
    "not_configured": "Check the model's name and {route.url_variable}.",
}


def find_error(payload: Json) -> object:
    """The error that a response's body carries, in whatever form, or a false value. Even a 200 may carry one."""
    choices = payload.get("choices")
    if not (isinstance(choices, list) and choices and isinstance(choices[0], dict)):
        if error := payload.get("error") or payload.get("errors"):
            return error
        return "generation failed" if payload.get("status") == "failed" else None
    choice = choices[0]
    if error := choice.get("error") or payload.get("error"):
        return error
    reason = str(choice.get("finish_reason"))
    if "malformed_function_call" in reason.lower():
        return reason
    return "generation failed" if reason == "error" else None


def provider_error(route: Route, response: Response, usage: Usage | None) -> ModelError:
    """The error for a response that has a status other than 2xx, or an error in its body or its stream."""
    body = response.body
    error = _error_object(body.payload, body.text)
    status = _status_inside(error) if response.status < 300 else response.status
    said = _message_of(error)
    retry_after = _retry_after(response)
    described = f"{_labels_of(error)} {said[:_SEARCHED_CHARACTERS]}".lower()
    kind = _kind(status, described, retry_after)
    if retry_after is None and kind in ("rate_limit", "server_error"):
        retry_after = _wait_named_in(f"{described} {error.get('details')}".lower())

    retryable = _ADVICE.get(response.headers.get("x-should-retry", ""))
    if kind in _HOPELESS_KINDS:
        retryable = False
        retry_after = None
    is_outage_like = status in _OUTAGE_STATUSES or kind == "rate_limit"
    wrote_badly = kind == "bad_reply"
    if wrote_badly:
        retryable = True
        is_outage_like = False

    has_output = bool(body.payload.get("choices") or body.payload.get("output"))
    began_to_answer = body.began or has_output or wrote_badly or usage is not None
    # A provider that opens a stream and then fails may have read the prompt. One that then refuses has not.
    failed_at_work = body.opened and kind == "server_error"
    refused_the_prompt = kind == "context_too_long" or "content_filter" in described
    bills_the_refusal = refused_the_prompt and route.traits.bills_refused_prompts

    length = _SHOWN_OF_CONTEXT_ERROR if kind == "context_too_long" else _SHOWN_OF_ERROR
    shown = _excerpt(route, said, length).rstrip(".") or "no details"
    return ModelError(
        kind,
        f"{route.model} at {route.address} answered {status}: {shown}. {_remedy(route, kind, status, described)}",
        retryable=retryable,
        retry_after=retry_after,
        maybe_billed=began_to_answer or failed_at_work or bills_the_refusal or status in _TIMEOUT_STATUSES,
        usage=usage,
        status=status,
        unavailable=is_outage_like and retryable is not False,
        stops=_what_it_stops(kind, status, described),
        overflow=read_overflow(kind, said[:_SEARCHED_CHARACTERS]),
        before_answer=not began_to_answer,
    )


def _remedy(route: Route, kind: ErrorKind, status: int, described: str) -> str:
    last_day = route.facts.last_day
    if status in (404, 410) and last_day and last_day < datetime.now(UTC).date():
        return f"Its last day of service was {last_day}. Use {route.facts.successor or 'a newer model'}."
    if "max price" in described or "max_price" in described:
        return "Under a dollar cap, no host may be dearer than the known price. Raise that in AWP_PRICES."
    remedy = _REMEDIES[kind].format(route=route)
    if kind == "not_configured":
        remedy += _path_hint(route)
    return remedy


def _what_it_stops(kind: ErrorKind, status: int, described: str) -> Stopped | None:
    if kind == "auth_error" and status == 403:
        return None if _ABOUT_THE_CONTENT.search(described) else "model"
    return "account" if kind in ("no_credit", "auth_error") else None


def not_a_reply(route: Route, response: Response, usage: Usage | None) -> ModelError:
    """The error for a 2xx whose body is neither a reply nor an error."""
    start = _excerpt(route, response.body.text, _SHOWN_OF_OTHER_BODY) or "nothing"
    message = (
        f"{route.address} did not answer with a model reply. Check {route.url_variable}.{_path_hint(route)} "
        f"It sent: {start}"
    )
    return ModelError("bad_reply", message, maybe_billed=True, usage=usage, status=response.status)


def _excerpt(route: Route, text: str, length: int) -> str:
    """The start of a provider's text, without secrets. A web page is given by its title, which tells who answered."""
    text = route.redact(text.strip()[:_REDACTED_CHARACTERS])
    if text.lower().startswith(("<!doctype html", "<html")):
        if title := _TITLE.search(text):
            text = f"a web page titled {title[1].strip()!r}"
        elif len(text) > length:
            text = "a web page"
    return text[:length]


def _path_hint(route: Route) -> str:
    has_version = re.search(r"/v\d", urlsplit(route.address).path)
    return "" if has_version else " Most such URLs end in /v1."


def _kind(status: int, described: str, retry_after: float | None) -> ErrorKind:
    """Class an error. `described` is its labels and its message, in lower case."""
    # This comes first, since such an error quotes the model, which may have written any of the words below.
    if _MALFORMED_OUTPUT.search(described):
        return "bad_reply"
    if _NO_CREDIT.search(described):
        return "no_credit"
    if status == 402:  # With Retry-After, OpenRouter means that too much is in flight.
        return "no_credit" if retry_after is None else "rate_limit"
    if status == 429:
        return "rate_limit"
    if status == 413 or _CONTEXT_TOO_LONG.search(described):
        return "context_too_long"
    if status in (401, 403) or (status == 400 and _BAD_KEY.search(described)):
        return "auth_error"
    if status in _TIMEOUT_STATUSES:
        return "timeout"
    if _CANNOT_STREAM in described:
        return "bad_request"
    if status == 409 or status >= 500:
        return "server_error"
    # Redirects are not followed: they would take the key somewhere else.
    is_redirect = status < 400
    if is_redirect or status in (404, 405, 407):
        return "not_configured"
    return "bad_request"


def _error_object(payload: Json, text: str) -> Json:
    """The error as an object, whether the provider sent an object, a list of them or bare text."""
    error = find_error(payload) or payload or text
    if isinstance(error, list):
        error = error[0]
    return error if isinstance(error, dict) else {"message": error}


def _message_of(error: Json) -> str:
    message = str(error.get("message") or error.get("detail") or "")
    # llama.cpp gives these beside a message that need not have them.
    if "n_ctx" in error and "n_prompt_tokens" in error and str(error["n_ctx"]) not in message:
        counts = f"request ({error['n_prompt_tokens']} tokens) exceeds the available context size"
        return f"{message.rstrip('.')}: {counts} ({error['n_ctx']} tokens)"
    metadata = error.get("metadata")
    # OpenRouter passes the upstream provider's own words in `raw`.
    if isinstance(metadata, dict) and "raw" in metadata:
        return f"{message} ({metadata['raw']})"
    return message


def _labels_of(error: Json) -> str:
    """The error's types and codes, as text such as "type=overloaded_error code=529"."""
    labels = []
    for part in (error, error.get("metadata"), error.get("details")):
        if isinstance(part, dict):
            labels += [f"{key}={part[key]}" for key in _LABEL_KEYS if key in part]
    return " ".join(labels)


def _status_inside(error: Json) -> int:
    """The status that an error inside a 200 stands for."""
    for key in ("code", "status_code", "http_status_code"):
        if re.fullmatch(r"[45][0-9][0-9]", str(error.get(key))):
            return int(error[key])
    labels = _labels_of(error)
    for label, status in _STATUS_OF_LABEL.items():
        if label in labels:
            return status
    return 500


def _wait_named_in(words: str) -> float | None:
    """The seconds that an error's words, in lower case, ask us to wait."""
    for pattern in _NAMED_WAITS:
        if found := pattern.search(words):
            return sum(float(count) * _seconds_of(unit) for count, unit in re.findall(_SPAN, found["wait"]))
    return None


def _seconds_of(unit: str) -> float:
    return next(seconds for start, seconds in _SECONDS_OF_UNIT.items() if unit.startswith(start))


def _retry_after(response: Response) -> float | None:
    """The seconds that the response's headers ask us to wait, or None if they name no usable time."""
    for header, per_second in (("retry-after-ms", 1000), ("retry-after", 1)):
        try:
            seconds = float(response.headers.get(header, "")) / per_second
        except ValueError:
            continue
        if math.isfinite(seconds):
            return max(seconds, 0.0)
    try:
        date = parsedate_tz(response.headers.get("retry-after", ""))
        if date is None:
            return None
        return max(mktime_tz(date) - time.time(), 0.0)
    except (ValueError, OverflowError):
        return None
