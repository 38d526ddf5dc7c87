"""Remembers, for this process, what a model has refused and a call can do without.

No table knows every server. When a 400 says that a parameter is not supported, later calls to that model leave it out.
A complaint about one request's own value is that request's error, and must change nothing for another. So a refusal is
kept with the circumstances that it was about, such as one answer schema, and holds only where they recur.
"""

import hashlib
import json
import re
import threading
from dataclasses import dataclass
from typing import NamedTuple

from awp_celery.json_object import Json
from awp_celery.llm.routing import Route
from awp_celery.llm.types import Request
from awp_celery.llm.wires import common


@dataclass(frozen=True, slots=True)
class _Refusable:
    # A regular expression for the words by which an error, in lower case, blames it.
    blamed_by: str
    # Its value can be wrong, or its name is an everyday word. So the error must also say that it is not supported.
    only_if_unsupported: bool = False
    # How the next attempt goes, if not simply without it.
    change: str = ""


# The first that was sent and is blamed wins. A schema's error may quote any word, so it comes before the parameters.
_REFUSABLE = {
    "max_tokens": _Refusable(r"max_tokens.{0,200}\buse .?max_completion_tokens"),
    "turn_without_reasoning": _Refusable(
        r"(?:missing|lacks).{0,40}reasoning_content|reasoning_content.{0,60}(?:missing|required|passed back)",
        change="with reasoning_content on every assistant turn",
    ),
    "unsigned_call": _Refusable(
        r"missing.{0,20}thought.?signature", change="with a stand-in for each missing thought signature"
    ),
    "stream_options": _Refusable(r"stream_options|include_usage"),
    "stream": _Refusable(r"\bstream(?:ing)?\b", only_if_unsupported=True),
    "json_schema": _Refusable(
        r"(?:response|output|output_config|text).format|json.schema|output_config(?!.effort)|structured.output"
        r"|grammar|schema is too complex"
    ),
    "json_mode": _Refusable(r"(?:response|text).format|json.object|json mode"),
    "cache_control": _Refusable(r"cache_control|prompt caching", only_if_unsupported=True),
    "include": _Refusable(r"\binclude\b|encrypted.content", only_if_unsupported=True),
    "service_tier": _Refusable(r"service.tier"),
    "parallel_tool_calls": _Refusable(r"parallel.tool.(?:calls|use)"),
    "tool_choice": _Refusable(r"tool_choice"),
    "top_p": _Refusable(r"\btop_p\b", only_if_unsupported=True),
    "temperature": _Refusable(r"\btemperature\b", only_if_unsupported=True),
    "reasoning_effort": _Refusable(
        r"effort\b|support thinking|output_config|['\"`]reasoning['\"`]|: reasoning\b",
        only_if_unsupported=True,
    ),
}

_UNSUPPORTED = re.compile(
    r"unsupported|(?:not|n't|no longer) (?:\w+ )?support|not (?:available|permitted|allowed|implemented|compatible)"
    r"|unavailable|unknown|unrecogni[sz]ed|unexpected|extra.(?:inputs|fields|forbidden)|deprecated|incompatible"
    r"|cannot (?:both|use|be used)|must be verified"
)
_ABOUT_THE_VALUE = re.compile(
    r"(?:supported|valid|invalid|unknown|unexpected|allowed) (?:values?|variant|types)|one of|between|\brange\b"
    r"|(?:less|greater|more) than|\babove\b|\bbelow\b"
)
# The parameter has no value but its default, which is as good as not supporting it.
_ONLY_THE_DEFAULT = re.compile(r"only the default|may only be set to|only 1 is allowed")
_ABOUT_A_TOOL = re.compile(r"input_schema|schema for function|function_declarations|\btools[.\[]\d")
_NO_SCHEMA_AT_ALL = re.compile(
    r"(?:format|json.schema|outputs?|output_config)\W+(?:type\W+)?(?:is |are )?"
    r"(?:not (?:\w+ )?(?:supported|available)|unavailable|unsupported|extra inputs)"
    r"|(?:support|unsupported|unknown|unrecognized)\W+(?:(?:the|parameter|field|variant|type)\W+)*"
    r"(?:json.schema(?! (?:keyword|feature|type))|(?:response|output|text).format(?!\W+(?:json.)?schema)|structured)"
)
# By circumstance: the words by which an error says that it holds only then.
_ONLY_WITH = {
    "tools": r"\btools\b|(?:function|tool) calling",
    "effort": r"thinking|reasoning",
    "temperature": r"\bboth\b",
}
# How far from a parameter's name the words about it are looked for. Some servers quote the whole request.
_NEARBY_CHARACTERS = 100


class _Refusal(NamedTuple):
    name: str
    # It holds for a request that has all of these.
    circumstances: frozenset[str]


# By URL and model: what it has refused.
_refused: dict[tuple[str, str], frozenset[_Refusal]] = {}
_learning = threading.Lock()


def refused_by(route: Route, request: Request) -> frozenset[str]:
    """The names, from `_REFUSABLE`, of what the model would refuse of this request."""
    known = _refused.get((route.url, route.wire_model))
    if not known:
        return frozenset()
    circumstances = _circumstances_of(request)
    return frozenset(refusal.name for refusal in known if refusal.circumstances <= circumstances)


def learn(route: Route, request: Request, body: Json, complaint: str) -> str | None:
    """Note what the complaint refuses, if the call can do without that. Return how the next attempt goes."""
    # The model's name and address could hold any word.
    said = complaint.removeprefix(f"{route.model} at {route.address}").lower()
    if _ABOUT_A_TOOL.search(said):
        return None
    sent = _sent_in(route, request, body)
    for name, refusable in _REFUSABLE.items():
        if name in sent and _is_refused(name, request, said):
            _remember(route, _Refusal(name, _circumstances_meant(name, request, said)))
            return refusable.change or f"without {name}"
    return None


def stop_streaming(route: Route) -> None:
    _remember(route, _Refusal("stream", frozenset()))


def _remember(route: Route, refusal: _Refusal) -> None:
    key = (route.url, route.wire_model)
    with _learning:
        _refused[key] = _refused.get(key, frozenset()) | {refusal}


def _is_refused(name: str, request: Request, said: str) -> bool:
    refusable = _REFUSABLE[name]
    blame = re.search(refusable.blamed_by, said)
    if not blame or not refusable.only_if_unsupported:
        return bool(blame)
    nearby = said[max(0, blame.start() - _NEARBY_CHARACTERS) : blame.end() + _NEARBY_CHARACTERS]
    if name in ("temperature", "top_p", "reasoning_effort"):
        if _ONLY_THE_DEFAULT.search(nearby):
            return True
        if _ABOUT_THE_VALUE.search(nearby) or _quotes(nearby, getattr(request, name)):
            return False
    return bool(_UNSUPPORTED.search(nearby))


def _quotes(text: str, value: float | str) -> bool:
    """Whether the text names the value as its fault. An echo of the input, as pydantic gives, does not count."""
    spelling = re.escape(value.lower()) if isinstance(value, str) else re.escape(f"{value:g}") + r"(?:\.0)?"
    return bool(re.search(rf"(?<!input': )(?<!input': ')(?<![\w.-]){spelling}(?![\w-]|\.\d)", text))


def _circumstances_of(request: Request) -> set[str]:
    has = {
        "tools": bool(request.tools),
        "effort": bool(request.reasoning_effort),
        "temperature": request.temperature is not None,
    }
    return {name for name, holds in has.items() if holds} | {
        _kind_of_choice(request),
        _schema_digest(request),
    }


def _circumstances_meant(name: str, request: Request, said: str) -> frozenset[str]:
    meant = {circumstance for circumstance, words in _ONLY_WITH.items() if re.search(words, said)}
    if name == "tool_choice":
        meant.add(_kind_of_choice(request))
    if name == "json_schema" and not _NO_SCHEMA_AT_ALL.search(said):
        meant.add(_schema_digest(request))
    if name in (
        "turn_without_reasoning",
        "unsigned_call",
    ):  # These speak of thinking whether or not we asked for it.
        meant = {"tools"}
    return frozenset(meant & _circumstances_of(request))


def _kind_of_choice(request: Request) -> str:
    """A server may take some values of `tool_choice` and not others."""
    if request.tool_choice is None or request.tool_choice in common.TOOL_MODES:
        return f"choice {request.tool_choice}"
    is_offered = any(tool.name == request.tool_choice for tool in request.tools)
    return "choice of a tool" if is_offered else "choice of no tool"


def _schema_digest(request: Request) -> str:
    return hashlib.sha256(json.dumps(request.schema, default=str, skipkeys=True).encode()).hexdigest()


def _sent_in(route: Route, request: Request, body: Json) -> set[str]:
    """The names of what the body sent, as `_REFUSABLE` spells them."""
    holder = body.get("text") or body.get("output_config") or {}
    answer_format = body.get("response_format") or holder.get("format") or {}
    has_valid_choice = bool(request.tool_choice) and _kind_of_choice(request) != "choice of no tool"
    turns = []
    if route.wire == "chat":
        turns = [message for message in body["messages"] if message["role"] == "assistant"]
    first_calls = [turn["tool_calls"][0] for turn in turns if "tool_calls" in turn]
    was_sent = {name: name in body for name in _REFUSABLE} | {
        "max_tokens": route.wire == "chat" and "max_tokens" in body,
        "turn_without_reasoning": any("reasoning_content" not in turn for turn in turns),
        "unsigned_call": any("extra_content" not in call for call in first_calls),
        "json_schema": answer_format.get("type") == "json_schema",
        "json_mode": answer_format.get("type") == "json_object",
        "cache_control": common.asks_for_cache(route, request),
        "parallel_tool_calls": request.parallel_tool_calls is not None,
        "tool_choice": "tool_choice" in body and has_valid_choice,
        "reasoning_effort": bool(request.reasoning_effort),
    }
    return {name for name, holds in was_sent.items() if holds}
