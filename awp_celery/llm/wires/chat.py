"""Writes requests and reads replies in the Chat Completions format. It is a `common.WireFormat`.

OpenAI and most other servers speak it, each with quirks that its row in `providers.py` declares.
"""

from itertools import groupby
from operator import itemgetter

from awp_celery.json_object import Json
from awp_celery.llm import strict_json
from awp_celery.llm.routing import Route
from awp_celery.llm.types import (
    ChatMessage,
    Ending,
    Reply,
    Request,
    StoredToolCall,
    ToolCall,
    Usage,
)
from awp_celery.llm.wires import caching, common, openai_shapes, replies
from awp_celery.llm.wires.tool_names import ToolNames

# The fields of a reply that may hold its reasoning, the fullest first.
_REASONING_FIELDS = ("reasoning_details", "reasoning_content", "reasoning")
# Gemini takes this in place of its signature, on a call that another model made.
_NO_SIGNATURE = {"google": {"thought_signature": "skip_thought_signature_validator"}}
_ENDINGS: dict[str, Ending] = {"length": "length", "content_filter": "refusal"}


def build(route: Route, request: Request, names: ToolNames, cap: int, refused: frozenset[str]) -> Json:
    traits = route.traits
    body: Json = {
        "model": route.wire_model,
        "messages": _messages(route, request, names, refused),
        cap_field(route, refused): cap,
    }
    optional = _sampling(route, request)
    if answer_format := openai_shapes.answer_format(route, request, refused):
        optional["response_format"] = _nested(answer_format)
    if request.tools:
        functions = [openai_shapes.function(route, tool, names) for tool in request.tools]
        body["tools"] = [{"type": "function", "function": function} for function in functions]
        if traits.takes_tool_options:
            optional |= _tool_options(request, names)
    optional |= openai_shapes.price_bound(route, request) | caching.top_level(route, request, refused)
    return body | common.without_refused(optional, refused)


def cap_field(route: Route, refused: frozenset[str]) -> str:
    """The name under which this server takes the output cap."""
    return "max_completion_tokens" if "max_tokens" in refused else route.traits.output_cap_field


def _messages(route: Route, request: Request, names: ToolNames, refused: frozenset[str]) -> list[Json]:
    written: list[Json] = []
    for role, neighbours in groupby(caching.marked_messages(route, request, refused), itemgetter("role")):
        if role == "tool":
            written += _tool_results(list(neighbours))
        elif role == "assistant":
            written += [_assistant_message(route, message, names, refused) for message in neighbours]
        else:
            for message in neighbours:
                written.append(
                    {"role": role, "content": message.get("parts") or message["content"] or common.EMPTY}
                )
    return written


def _tool_results(results: list[ChatMessage]) -> list[Json]:
    """One turn's results. They can hold only text and must come together, so their pictures follow as the user's."""
    written: list[Json] = []
    attached: list[Json] = []
    for result in results:
        call_id = result["call_id"]
        others = [part for part in common.parts_of(result) if part.get("type") != "text"]
        if others:
            attached += [{"type": "text", "text": f"From the result of tool call {call_id}:"}, *others]
        written.append(
            {"role": "tool", "tool_call_id": call_id, "content": result["content"] or common.EMPTY}
        )
    if attached:
        written.append({"role": "user", "content": attached})
    return written


def _assistant_message(route: Route, message: ChatMessage, names: ToolNames, refused: frozenset[str]) -> Json:
    reasoning = dict(common.reasoning_for(route, message) or {})
    signatures = reasoning.pop("extra_content", {})
    if "turn_without_reasoning" in refused:
        reasoning.setdefault("reasoning_content", "")
    if not message.get("tool_calls"):
        return {"role": "assistant", "content": message["content"] or common.EMPTY, **reasoning}
    if "unsigned_call" in refused and not signatures:
        signatures = {message["tool_calls"][0]["id"]: _NO_SIGNATURE}
    calls = []
    for call in map(ToolCall.from_json, message["tool_calls"]):
        function = {"name": names.to_wire(call.name), "arguments": openai_shapes.earlier_arguments(call)}
        signature = common.present(extra_content=signatures.get(call.id))
        calls.append({"id": call.id, "type": "function", "function": function, **signature})
    return {"role": "assistant", "content": message["content"] or None, "tool_calls": calls, **reasoning}


def _sampling(route: Route, request: Request) -> Json:
    options = common.present(temperature=request.temperature, top_p=request.top_p)
    if request.reasoning_effort and route.traits.nests_reasoning_effort:
        options["reasoning"] = {"effort": request.reasoning_effort}
    elif request.reasoning_effort:
        options["reasoning_effort"] = request.reasoning_effort
    return options


def _tool_options(request: Request, names: ToolNames) -> Json:
    choice: object = request.tool_choice
    if request.tool_choice and request.tool_choice not in common.TOOL_MODES:
        choice = {"type": "function", "function": {"name": names.to_wire(request.tool_choice)}}
    return common.present(tool_choice=choice, parallel_tool_calls=request.parallel_tool_calls)


def _nested(answer_format: Json) -> Json:
    """The format with its details under the name of its type, as Chat Completions has it."""
    details = dict(answer_format)
    kind = details.pop("type")
    return {"type": kind, kind: details} if details else {"type": kind}


def read_usage(payload: Json) -> Usage | None:
    return openai_shapes.read_usage(payload, "prompt_tokens", "completion_tokens")


def read_reply(route: Route, payload: Json, request: Request, names: ToolNames, usage: Usage | None) -> Reply:
    choice = payload["choices"][0]
    said = choice["message"]
    calls = [_raw_call(each, names) for each in _calls_in(said)]
    reasoning = _reasoning_in(said, replies.neutral_tool_calls(request, calls))
    text = _text(said.get("content"))
    ending = _ENDINGS.get(choice.get("finish_reason"))
    if said.get("refusal"):
        text = text or str(said["refusal"])
        ending = "refusal"
    turn = replies.Turn(text, calls, ending, ends_in_a_call=bool(calls))
    return replies.reply(route, request, turn, reasoning, usage)


def _calls_in(said: Json) -> list[Json]:
    return said.get("tool_calls") or []


def _raw_call(call: Json, names: ToolNames) -> replies.RawToolCall:
    function = call["function"]
    return replies.RawToolCall(call.get("id"), names.from_wire(function["name"]), function.get("arguments"))


def _reasoning_in(said: Json, calls: list[StoredToolCall]) -> Json:
    """The fields of the provider's message that it wants back in the next request."""
    reasoning = {}
    # The fields repeat one another, so the fullest is enough.
    for name in _REASONING_FIELDS:
        if said.get(name):
            reasoning[name] = said[name]
            break
    # Gemini signs each tool call, and wants the signature back.
    signatures = {}
    for call, as_sent in zip(calls, _calls_in(said), strict=True):
        if "extra_content" in as_sent:
            signatures[call["id"]] = as_sent["extra_content"]
    if signatures:
        reasoning["extra_content"] = signatures
    return reasoning


def _text(content: object) -> str:
    if content is None or isinstance(content, str):
        return content or ""
    if isinstance(content, list):
        return "".join(part["text"] for part in content if part.get("type") == "text")
    if isinstance(content, dict):  # Workers AI parses a JSON answer.
        return strict_json.dumps(content)
    raise TypeError("the content is not text")
