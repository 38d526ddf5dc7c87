"""How the value or the error of a function marked `once` is kept for a replay.

A replay must get the same types, so both are pickled. Only the workflow's own subprocess ever unpickles them.
"""

import base64
import pickle
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from awp_celery.errors import AwpError
from awp_celery.sandbox.inside.json_values import Converter
from awp_celery.usercode.parent import CallFailed

if TYPE_CHECKING:
    from awp_celery.sandbox.jobs import OnceEnding

# An agent library hands its tools objects of its own, which hold the ids and times of this very run of the code.
_LIBRARIES = (
    "agents",
    "pydantic_ai",
    "langchain",
    "langchain_core",
    "langgraph",
    "llama_index",
    "crewai",
    "mcp",
)
_SHOWN_BYTES = 4000
_SHOWN_DEPTH = 20
_PROTOCOL = 5
# This still fits in a message to the worker, in base64, under the usual size limit.
_MOST_BYTES = 16 * 1024 * 1024


def is_of_a_library(value: object) -> bool:
    return type(value).__module__.partition(".")[0] in _LIBRARIES


def opaque(value: Any) -> Any:
    """A stand-in for a library's object, and for an iterator, which reading would use up."""
    if is_of_a_library(value) and hasattr(value, "page_content"):  # A LangChain document is plain data.
        return {"page_content": value.page_content, "metadata": value.metadata}
    if is_of_a_library(value) or isinstance(value, Iterator):
        return {"object": type(value).__name__}
    return value


def shown(value: Any) -> Any:
    return Converter(_SHOWN_BYTES, _SHOWN_DEPTH, replace=opaque).convert(value)


def of_value(value: Any) -> "OnceEnding":
    return {"pickled": _pickled(("value", value)), "shown": shown(value), "error": None}


def of_error(error: Exception) -> "OnceEnding":
    """An exception is kept by its parts, since many cannot be built again from their own `args`."""
    # The worker's own errors hold a number that means nothing to a later process.
    kind = RuntimeError if isinstance(error, CallFailed) else type(error)
    attributes = {name: value for name, value in vars(error).items() if _pickled(value)}
    args = error.args if _pickled(error.args) else (str(error),)
    # A built-in exception keeps some of its fields, such as a file's name, where only its own pickling finds them.
    is_built_in = kind.__module__ == "builtins" and kind is type(error)
    whole = _pickled(("error", error)) if is_built_in else None
    return {
        "pickled": whole or _pickled(("parts", (kind, args, attributes))),
        "shown": None,
        "error": f"{type(error).__name__}: {str(error)[:_SHOWN_BYTES]}",
    }


def _pickled(value: Any) -> str | None:
    """The value in base64, or None if it is too large or would not come back."""
    try:
        data = pickle.dumps(value, _PROTOCOL)
        pickle.loads(data)
    except Exception:
        return None
    return base64.b64encode(data).decode() if len(data) <= _MOST_BYTES else None


def unpacked(pickled: str | None, name: str) -> Any:
    """Give the recorded value, or raise the recorded error."""
    cause = f"{name} has already been called, and what it gave cannot be had again"
    if pickled is None:
        raise AwpError(f"{cause}.", remedy="Have it return a value that can be pickled.")
    try:
        form, content = pickle.loads(base64.b64decode(pickled))
    except Exception as error:
        raise AwpError(
            f"{cause}: {error!r}.", remedy="Define its class at the top level of a module."
        ) from None
    if form == "value":
        return content
    if form == "error":
        raise content
    kind, args, attributes = content
    rebuilt = kind.__new__(kind, *args)
    rebuilt.args = args
    vars(rebuilt).update(attributes)
    raise rebuilt
