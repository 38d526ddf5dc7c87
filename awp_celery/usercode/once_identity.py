"""What a call of a function marked `once` is known by, so that a replay finds its record."""

import hashlib
import inspect
import json
import re
from collections.abc import Callable, Mapping
from dataclasses import fields, is_dataclass
from enum import Enum
from typing import Any, TypedDict
from uuid import UUID

from awp_celery.json_object import Json
from awp_celery.sandbox.inside.json_values import Converter
from awp_celery.scratch_names import without_scratch_folders
from awp_celery.usercode.once_values import is_of_a_library, opaque, shown

_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")
# A parameter with one of these in its annotation is filled by LangChain, with ids that a later try does not have.
_INJECTED = ("RunnableConfig", "InjectedToolCallId")
# Where the context objects of Pydantic AI, OpenAI Agents and LangGraph hold what the code gave its agent.
_CARRIERS = ("deps", "context", "state")
_CARRIED_DEPTH = 3


class Identity(TypedDict):
    """This is sent to the worker with each call."""

    digest: str
    # As much of the arguments as is shown to people.
    arguments: Json
    # If a library's context was given: a digest of what it carries, and the model's id for this call of the tool.
    carried: str | None
    tool_call: str | None


def identity_of(function: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> Identity:
    signature = inspect.signature(function)
    named = {}
    context = None
    for name, value in signature.bind(*args, **kwargs).arguments.items():
        annotation = str(signature.parameters[name].annotation)
        if _is_context(value):
            context = value
        elif name not in ("self", "cls") and not any(mark in annotation for mark in _INJECTED):
            named[name] = value
    identity = Identity(digest=_digest(named), arguments=shown(named), carried=None, tool_call=None)
    if carried := _labels({name: getattr(context, name, None) for name in _CARRIERS}, _CARRIED_DEPTH):
        identity["carried"] = _digest(carried)
        identity["tool_call"] = str(getattr(context, "tool_call_id", None))
    return identity


def _is_context(value: object) -> bool:
    return is_of_a_library(value) and any(hasattr(value, name) for name in _CARRIERS)


def _labels(holder: object, depth: int) -> Json:
    """The texts, whole numbers and ids in an object, which say whom an agent works for.

    Lists, times and clients are left out, since they change as the agent works.
    """
    labels: Json = {}
    for name, value in _members(holder).items():
        if isinstance(value, str | int | UUID | Enum):
            labels[str(name)] = value
        elif depth > 1 and _is_data(value, is_carrier=depth == _CARRIED_DEPTH):
            labels |= {f"{name}.{inner}": label for inner, label in _labels(value, depth - 1).items()}
    return labels


def _is_data(value: object, *, is_carrier: bool) -> bool:
    """What the code gave its agent may be of any class. Inside that, only records are read."""
    is_record = isinstance(value, Mapping) or is_dataclass(value) or hasattr(type(value), "model_dump")
    return (is_carrier or is_record) and not is_of_a_library(value)


def _members(holder: Any) -> Mapping[Any, Any]:
    if isinstance(holder, Mapping):
        return holder
    if is_dataclass(holder):
        return {each.name: getattr(holder, each.name, None) for each in fields(holder)}
    return getattr(holder, "__dict__", {})


def _digest(values: Json) -> str:
    text = json.dumps(Converter(replace=opaque).convert(values), sort_keys=True)
    stable = without_scratch_folders(_ADDRESS.sub("", text))
    return hashlib.sha256(stable.encode()).hexdigest()
