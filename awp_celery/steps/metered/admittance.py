"""Decides from a request's path and headers what it asks for and with which key, and whether it may have that."""

import hmac
from collections.abc import Iterable, Mapping
from fnmatch import fnmatchcase

from awp_celery.llm.relay.body import Api
from awp_celery.llm.routing import PATHS
from awp_celery.steps.metered.variables import MAKERS
from awp_celery.steps.model_calls.relay import Origin

TOKEN_PREFIX = "awp-token-"
# Anthropic's tool runner asks the provider to hold its conversation. Told this, it sends the whole of it each time.
NO_THREADS = "thread_unsupported_request"

_APIS: dict[str, Api] = {path: wire for wire, path in PATHS.items()}
_APIS["/embeddings"] = "embeddings"
_KEY_HEADERS = ("authorization", "x-api-key", "api-key")
# These are about the connection to us. The provider gets our own.
_NOT_PASSED_ON = (
    *_KEY_HEADERS,
    *("host", "connection", "keep-alive", "proxy-", "transfer-encoding", "te", "upgrade", "expect", "cookie"),
    *("content-", "accept", "user-agent", "x-stainless-"),
)


class Refused(Exception):
    """A request is answered with an error, and nothing is sent to a provider."""

    def __init__(self, status: int, code: str, message: str) -> None:
        super().__init__(message)
        self.status = status
        self.code = code


def split_path(path: str) -> tuple[str, str]:
    """Part `openai/v1/responses` into the maker and the path under a base URL, which is `/responses`."""
    maker, _, rest = path.partition("/")
    return maker, "/" + rest.removeprefix("v1/").strip("/")


def api_at(method: str, path: str) -> Api | None:
    """What a request asks for, or None if it is no model call."""
    return _APIS.get(path) if method == "POST" else None


def origin_of(maker: str, headers: Mapping[str, str], query: str, token: str) -> Origin:
    """Raises Refused unless the request has the step's token, or a key that is no token of ours."""
    if all(maker != each.name for each in MAKERS):
        raise Refused(404, "not_found", "Use the address in OPENAI_BASE_URL or ANTHROPIC_BASE_URL as it is.")
    given = [headers[name].removeprefix("Bearer").strip() for name in _KEY_HEADERS if name in headers]
    keys = [key for key in given if key]
    has_token = any(hmac.compare_digest(key.encode(), token.encode()) for key in keys)
    if not has_token and (not keys or any(key.startswith(TOKEN_PREFIX) for key in keys)):
        raise Refused(
            401, "invalid_api_key", "The key is not this step's token. Read it from the environment."
        )
    passed_on = tuple((name, value) for name, value in headers.items() if not name.startswith(_NOT_PASSED_ON))
    return Origin(maker, None if has_token else keys[0], passed_on, query)


def check_allowed(unbounded: Iterable[str], allowed: Iterable[str]) -> None:
    """Raises Refused for any of these names that the setting `allow_unbounded` does not have."""
    refused = [name for name in unbounded if not any(fnmatchcase(name, pattern) for pattern in allowed)]
    if refused:
        names = ", ".join(refused)
        raise Refused(
            403,
            NO_THREADS if refused == ["thread"] else "unbounded_cost",
            f"The cost of {names} cannot be bounded, so it is refused under a cap. Do without it, or have the operator "
            f"set AWP_ALLOW_UNBOUNDED={','.join(refused)} on the workers.",
        )
