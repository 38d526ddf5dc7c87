"""One attempt at a model call. Retries, waits and budgets belong to the caller."""

from awp_celery.interrupt import Interrupt
from awp_celery.json_object import Json
from awp_celery.limits import Limits
from awp_celery.llm import anthropic_wire, failures, openai_wire, refusals, strict_json, transport
from awp_celery.llm.routing import Route
from awp_celery.llm.tool_names import ToolNames
from awp_celery.llm.types import ModelError, Reply, Request

_BUILD = {"openai": openai_wire.build, "anthropic": anthropic_wire.build}
_READ_USAGE = {"openai": openai_wire.read_usage, "anthropic": anthropic_wire.read_usage}
_READ_REPLY = {"openai": openai_wire.read_reply, "anthropic": anthropic_wire.read_reply}
_SHAPE_ERRORS = (LookupError, TypeError, AttributeError, ValueError)


def call(
    route: Route,
    request: Request,
    *,
    max_output_tokens: int,
    timeout: float,
    interrupt: Interrupt,
    limits: Limits,
) -> Reply:
    """Send the request once, or raise ModelError. `timeout` covers the whole call, in seconds."""
    if max_output_tokens < 1:  # some servers take 0 or -1 for "no limit"
        raise ModelError(
            "bad_request", f"The output cap is {max_output_tokens}. Set max_tokens to 1 or more."
        )
    names = ToolNames(request.tools)
    try:
        body = _BUILD[route.wire](route, request, names, max_output_tokens, refusals.refused_by(route))
        content = strict_json.dumps(body).encode(errors="replace")
    except _SHAPE_ERRORS as error:
        message = f"The request cannot be encoded: {error!r}. Check its messages, schema and tools."
        raise ModelError("bad_request", message) from None

    response = transport.post(route, content, timeout=timeout, interrupt=interrupt, limits=limits)

    payload = _payload(response.text)
    usage = _READ_USAGE[route.wire](payload)
    if response.status >= 300 or failures.find_error(payload):
        raise _after_learning(route, body, failures.provider_error(route, response, payload, usage))
    try:
        return _READ_REPLY[route.wire](payload, request, names, usage)
    except _SHAPE_ERRORS:
        raise failures.not_a_reply(route, response, usage) from None


def _payload(text: str) -> Json:
    if text.lstrip().startswith(":"):  # keep-alive comments before the body
        text = text[text.find("{") :]
    try:
        payload = strict_json.loads(text)
    except ValueError:
        return {}
    if isinstance(payload, list) and len(payload) == 1:  # Gemini wraps its errors in a list
        payload = payload[0]
    return payload if isinstance(payload, dict) else {}


def _after_learning(route: Route, body: Json, error: ModelError) -> ModelError:
    """A refusal of an optional parameter is worth another attempt, at once."""
    if error.kind != "bad_request" or not (parameter := refusals.learn(route, body, error.message)):
        return error
    message = f"{error.message} The next attempt goes without {parameter}."
    return ModelError(error.kind, message, True, 0.0, error.maybe_billed, error.usage, status=error.status)
