"""Fits a request's parameters to what its model takes, by the model's facts and by what it has refused."""

from dataclasses import replace
from typing import NamedTuple

from awp_celery.llm.routing import Route
from awp_celery.llm.types import Request
from awp_celery.llm.wires import common

# Every reasoning effort that some provider has, from least to most.
_EFFORTS = ("none", "minimal", "low", "medium", "high", "xhigh", "max")
# The fields of `Request` that are left out once a model has refused them.
_OPTIONAL = ("temperature", "top_p", "reasoning_effort", "parallel_tool_calls", "tool_choice")


class Fitted(NamedTuple):
    request: Request
    # What the author should know was not sent.
    warnings: list[str]


def fit(route: Route, request: Request, refused: frozenset[str]) -> Fitted:
    facts = route.facts
    warnings = []
    # Copying a request is slow, and most need no change.
    effort = _nearest_effort(request.reasoning_effort, facts.efforts)
    if effort != request.reasoning_effort:
        request = replace(request, reasoning_effort=effort)
    if not facts.takes_sampling and (request.temperature, request.top_p) != (None, None):
        request = replace(request, temperature=None, top_p=None)
    if not request.tools and (request.tool_choice, request.parallel_tool_calls) != (None, None):
        request = replace(request, tool_choice=None, parallel_tool_calls=None)
    if common.forces_a_tool(request) and not facts.takes_forced_tool:
        warnings.append(
            f"{route.model} cannot be made to call a tool, so tool_choice {request.tool_choice!r} is left out. "
            "Ask for the call in the prompt."
        )
        request = replace(request, tool_choice=None)
    for name in _OPTIONAL:
        if name in refused and getattr(request, name) is not None:
            warnings.append(f"{route.model} refuses {name}, so it is left out.")
            request = replace(request, **{name: None})  # type: ignore[arg-type]
    if request.schema is not None and "json_schema" in refused:
        warnings.append(
            f"{route.model} refuses to be held to the answer's schema, so only the prompt asks for that format."
        )
    return Fitted(request, warnings)


def _nearest_effort(asked: str | None, taken: tuple[str, ...] | None) -> str | None:
    """The effort to send. One that no provider has goes as it is, so that the provider's error names it."""
    if not asked or taken == ():
        return None
    if taken is None or asked in taken or asked not in _EFFORTS:
        return asked
    # Of two that are equally near the higher wins, so that a little thinking never becomes none.
    highest_first = [effort for effort in reversed(_EFFORTS) if effort in taken]
    rank = _EFFORTS.index(asked)
    return min(highest_first, key=lambda effort: abs(_EFFORTS.index(effort) - rank), default=asked)
