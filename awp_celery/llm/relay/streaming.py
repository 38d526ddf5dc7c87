"""Makes a stream of an answer that came whole, for a caller that asked for a stream."""

from collections.abc import Iterator

from awp_celery.json_object import Json
from awp_celery.llm import strict_json
from awp_celery.llm.relay.body import Api
from awp_celery.llm.streams.sse import Event

# By the type of a block on Messages: its fields that arrive as deltas, each with the type of its delta.
_DELTAS = {
    "text": {"text": "text_delta"},
    "thinking": {"thinking": "thinking_delta", "signature": "signature_delta"},
}


def events_of(api: Api, answer: Json) -> Iterator[Event]:
    if api == "messages":
        for event in _of_message(answer):
            yield Event(event["type"], strict_json.dumps(event))
    elif api == "responses":
        for number, event in enumerate(_of_response(answer)):
            yield Event(event["type"], strict_json.dumps(event | {"sequence_number": number}))
    else:
        for chunk in _of_completion(answer):
            yield Event("", strict_json.dumps(chunk))
        yield Event("", "[DONE]")


def _of_completion(completion: Json) -> Iterator[Json]:
    head = {name: value for name, value in completion.items() if name not in ("choices", "usage")}
    head["object"] = "chat.completion.chunk"
    for position, choice in enumerate(completion.get("choices") or ()):
        delta = dict(choice.get("message") or {})
        if calls := delta.get("tool_calls"):
            delta["tool_calls"] = [{**call, "index": index} for index, call in enumerate(calls)]
        written = {
            "index": position,
            "delta": delta,
            "logprobs": choice.get("logprobs"),
            "finish_reason": None,
        }
        yield head | {"choices": [written]}
        yield head | {
            "choices": [{"index": position, "delta": {}, "finish_reason": choice.get("finish_reason")}]
        }
    if completion.get("usage"):
        yield head | {"choices": [], "usage": completion["usage"]}


def _of_response(response: Json) -> Iterator[Json]:
    yield {
        "type": "response.created",
        "response": response | {"status": "in_progress", "output": [], "usage": None},
    }
    for index, item in enumerate(response.get("output") or ()):
        place = {"output_index": index, "item_id": item.get("id", "")}
        added = {"type": "response.output_item.added", "output_index": index}
        if item.get("type") == "message":
            yield added | {"item": item | {"content": []}}
            for content_index, part in enumerate(item.get("content") or ()):
                yield from _of_part(part, place | {"content_index": content_index})
        elif item.get("type") == "function_call":
            arguments = item.get("arguments", "")
            yield added | {"item": item | {"arguments": ""}}
            yield {"type": "response.function_call_arguments.delta", **place, "delta": arguments}
            yield {"type": "response.function_call_arguments.done", **place, "arguments": arguments}
        else:
            yield added | {"item": item}
        yield {"type": "response.output_item.done", "output_index": index, "item": item}
    is_cut = response.get("status") == "incomplete"
    yield {"type": "response.incomplete" if is_cut else "response.completed", "response": response}


def _of_part(part: Json, place: Json) -> Iterator[Json]:
    if part.get("type") == "output_text":
        text = part.get("text", "")
        yield {"type": "response.content_part.added", **place, "part": part | {"text": ""}}
        yield {"type": "response.output_text.delta", **place, "delta": text, "logprobs": []}
        yield {"type": "response.output_text.done", **place, "text": text, "logprobs": []}
    else:
        yield {"type": "response.content_part.added", **place, "part": part}
    yield {"type": "response.content_part.done", **place, "part": part}


def _of_message(message: Json) -> Iterator[Json]:
    ending = {name: message.get(name) for name in ("stop_reason", "stop_sequence")}
    usage = message.get("usage") or {"input_tokens": 0, "output_tokens": 0}
    yield {
        "type": "message_start",
        "message": message | dict.fromkeys(ending) | {"content": [], "usage": usage},
    }
    for index, block in enumerate(message.get("content") or ()):
        opened, deltas = _split(block)
        yield {"type": "content_block_start", "index": index, "content_block": opened}
        for delta in deltas:
            yield {"type": "content_block_delta", "index": index, "delta": delta}
        yield {"type": "content_block_stop", "index": index}
    yield {"type": "message_delta", "delta": ending, "usage": usage}
    yield {"type": "message_stop"}


def _split(block: Json) -> tuple[Json, list[Json]]:
    """A block as it is opened, and the deltas that fill it."""
    if "input" in block:
        return block | {"input": {}}, [
            {"type": "input_json_delta", "partial_json": strict_json.dumps(block["input"])}
        ]
    fields = _DELTAS.get(block.get("type", ""), {})
    deltas = [{"type": kind, name: block.get(name, "")} for name, kind in fields.items()]
    return block | dict.fromkeys(fields, ""), deltas
