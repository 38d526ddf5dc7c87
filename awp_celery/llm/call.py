"""Makes one try at a model call. Retries, waits and budgets belong to the caller."""

from collections.abc import Callable

from awp_celery.interrupt import Interrupt
from awp_celery.json_object import Json
from awp_celery.limits import Limits
from awp_celery.llm import failures, refusals, strict_json, transport
from awp_celery.llm.routing import Route
from awp_celery.llm.streams.reader import SHAPE_ERRORS, BodyReader
from awp_celery.llm.types import ModelError, Reply, Request, Wire
from awp_celery.llm.wires import chat, messages, parameters, responses
from awp_celery.llm.wires.common import WireFormat
from awp_celery.llm.wires.replies import with_true_ending
from awp_celery.llm.wires.tool_names import ToolNames

FORMATS: dict[Wire, WireFormat] = {"chat": chat, "responses": responses, "messages": messages}


def call(
    route: Route,
    request: Request,
    *,
    max_output_tokens: int,
    timeout: float,
    interrupt: Interrupt,
    limits: Limits,
    warn: Callable[[str], None] | None = None,
    on_text: Callable[[str], None] | None = None,
) -> Reply:
    """Send the request once, or raise ModelError. `timeout` covers the whole call, in seconds.

    `warn` is told of anything that was asked for and is not sent. `on_text` gets each piece of the answer's text as it
    arrives, also of a call that then fails.
    """
    if max_output_tokens < 1:  # Some servers take 0 or -1 for "no limit".
        raise ModelError(
            "bad_request", f"The output cap is {max_output_tokens}. Set max_tokens to 1 or more."
        )
    wire_format = FORMATS[route.wire]
    names = ToolNames(request.tools)
    refused = refusals.refused_by(route, request)
    request, warnings = parameters.fit(route, request, refused)
    if warn:
        for warning in warnings:
            warn(warning)
    try:
        body = wire_format.build(route, request, names, max_output_tokens, refused)
        body |= _stream_parameters(route.wire, refused)
        content = strict_json.dumps(body).encode(errors="replace")
    except SHAPE_ERRORS as error:
        message = f"The request cannot be encoded: {error!r}. Check its messages, schema and tools."
        raise ModelError("bad_request", message) from None

    reader = BodyReader(route.wire, limits, on_text)
    response = transport.post(route, content, reader, timeout=timeout, interrupt=interrupt)

    payload = response.body.payload
    usage = wire_format.read_usage(payload)
    if response.status >= 300 or failures.find_error(payload):
        provider_error = failures.provider_error(route, response, usage)
        raise after_learning(route, request, body, provider_error)
    try:
        reply = wire_format.read_reply(route, payload, request, names, usage)
    except SHAPE_ERRORS:
        raise failures.not_a_reply(route, response, usage) from None
    if usage is None and response.body.is_streamed and reader.ended:
        # Some servers count only a whole body. A call with no count is charged the most that it can have cost.
        refusals.stop_streaming(route)
    if on_text and reply.text and not reader.gave_text:
        on_text(reply.text)
    return with_true_ending(reply, max_output_tokens)


def _stream_parameters(wire: Wire, refused: frozenset[str]) -> Json:
    """What asks for a stream, so that a long call is never silent. Only Chat Completions must be asked for usage."""
    if "stream" in refused:
        return {}
    if wire == "chat" and "stream_options" not in refused:
        return {"stream": True, "stream_options": {"include_usage": True}}
    return {"stream": True}


def after_learning(route: Route, request: Request, body: Json, error: ModelError) -> ModelError:
    """The error to raise. If it refuses an optional parameter, another try without that is due at once."""
    if error.kind != "bad_request":
        return error
    change = refusals.learn(route, request, body, error.message)
    if not change:
        return error
    return ModelError(
        error.kind,
        f"{error.message} The next attempt goes {change}.",
        retryable=True,
        retry_after=0.0,
        maybe_billed=error.maybe_billed,
        usage=error.usage,
        status=error.status,
    )
