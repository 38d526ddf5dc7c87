"""Passes on a request that is no model call, such as for the list of models. It is neither metered nor journalled."""

import re
from dataclasses import dataclass
from urllib.parse import unquote

import httpx

from awp_celery.interrupt import Interrupt
from awp_celery.limits import Limits
from awp_celery.llm import strict_json
from awp_celery.llm.routing import Route
from awp_celery.llm.sockets import Network, open_transport
from awp_celery.llm.types import ModelError, Wire
from awp_celery.settings import Settings
from awp_celery.steps.metered.admittance import Refused
from awp_celery.steps.metered.caller import Caller
from awp_celery.steps.model_calls.relay import Origin

# These cost nothing, so no cap stands in their way.
_FREE = re.compile(r"GET /models(/[^/]+)?|POST /(messages/count_tokens|responses/input_tokens|moderations)")


@dataclass(frozen=True, slots=True)
class Passed:
    """What the provider answered."""

    status: int
    content_type: str
    body: bytes


def is_free(method: str, path: str) -> bool:
    return _FREE.fullmatch(f"{method} {path}") is not None


def route_of(caller: Caller, path: str, origin: Origin, settings: Settings) -> Route:
    """The request goes where its model does, if it names one, and else to the maker of its SDK."""
    if ".." in unquote(path):
        raise Refused(404, "not_found", "There is no such route.")
    wire: Wire = "messages" if origin.maker == "anthropic" else "chat"
    try:
        model = str(strict_json.loads(caller.body.decode())["model"])
    except (ValueError, LookupError, TypeError):
        model = "any"
    try:
        return origin.route_to(model, wire, path, settings)
    except ModelError as error:
        raise Refused(400, "not_configured", error.message) from None


def pass_on(caller: Caller, target: Route, timeout: float, interrupt: Interrupt, limits: Limits) -> Passed:
    network = Network()
    network.begin(timeout, interrupt)
    headers = dict(target.headers)
    if "content-type" in caller.headers:
        headers["content-type"] = caller.headers["content-type"]
    request = httpx.Request(caller.method, target.url, headers=headers, content=caller.body)
    body = bytearray()
    try:
        with open_transport(network, request.url.scheme == "https", target.proxy) as transport:
            response = transport.handle_request(request)
            for chunk in response.iter_bytes():
                body += chunk
                if len(body) > limits.blob_bytes:
                    raise Refused(502, "provider_error", "The answer is over the limit limits.blob_bytes.")
    except httpx.HTTPError as error:
        raise Refused(
            502, "provider_error", f"{target.address} failed: {target.redact(str(error))}"
        ) from None
    if response.is_error:  # An error may quote the key.
        body = bytearray(target.redact(body.decode(errors="replace")).encode())
    return Passed(response.status_code, response.headers.get("content-type", "application/json"), bytes(body))
