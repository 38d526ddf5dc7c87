"""Which scope each request needs. A route that changes something and is not listed here is closed to limited tokens."""

from starlette.routing import compile_path

from awp_celery.store.tokens import SCOPES
from awp_celery.web.callers import Caller

READING = ("GET", "HEAD")

_CHANGES = (
    ("POST", "/v1/runs", "submit"),
    ("POST", "/v1/runs/{run_id}/signals", "approve"),
    ("POST", "/v1/runs/{run_id}/cancel", "manage"),
    ("POST", "/v1/runs/{run_id}/retry", "manage"),
    ("POST", "/v1/runs/{run_id}/fork", "manage"),
    ("DELETE", "/v1/runs/{run_id}", "manage"),
)
_PATTERNS = [(method, compile_path(path)[0], scope) for method, path, scope in _CHANGES]
# These tell of every tenant and workflow at once.
_OF_THE_FLEET = ("/metrics",)


def why_forbidden(caller: Caller, method: str, path: str) -> str | None:
    """Why this caller may not make such a request, or None if it may. Whose run it names is not looked at here."""
    needed = scope_of(method, path)
    if needed is None:
        if caller.is_limited or not set(SCOPES) <= set(caller.scopes):
            return f"No scope covers {method} at this path. Check both against /openapi.json."
    elif needed not in caller.scopes:
        return (
            f"The token {caller.name} lacks the scope {needed}; it has {', '.join(caller.scopes)}. "
            f"Use one that was created with `--scope {needed}`."
        )
    # A route's pattern also takes its path with a line break after it.
    if path.rstrip() in _OF_THE_FLEET and caller.is_limited:
        return "This tells of the whole fleet. Use a token with no tenant and no workflow."
    return None


def scope_of(method: str, path: str) -> str | None:
    if method in READING:
        return "read"
    for its_method, pattern, scope in _PATTERNS:
        if method == its_method and pattern.match(path):
            return scope
    return None
