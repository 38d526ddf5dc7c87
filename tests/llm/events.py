"""Streams as providers send them, written by hand so that the tests do not rest on `awp_celery.testing`."""

import json
import socket
from collections.abc import Callable, Sequence

from awp_celery.json_object import Json
from awp_celery.llm.types import Wire

DONE = "[DONE]"
STREAM_HEAD = b"HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\nTransfer-Encoding: chunked\r\n\r\n"
LAST_CHUNK = b"0\r\n\r\n"
CHAT_USAGE = {"prompt_tokens": 20, "completion_tokens": 10}


def frame(event: Json | str) -> bytes:
    if isinstance(event, str):
        return f"data: {event}\n\n".encode()
    name = f"event: {event['type']}\n" if "type" in event else ""
    return f"{name}data: {json.dumps(event, ensure_ascii=False)}\n\n".encode()


def chunked(events: Sequence[Json | str]) -> bytes:
    """Each event in an HTTP chunk of its own."""
    return b"".join(b"%x\r\n%b\r\n" % (len(each), each) for each in map(frame, events))


def streamed(events: Sequence[Json | str]) -> bytes:
    return STREAM_HEAD + chunked(events) + LAST_CHUNK


def cut_after(events: Sequence[Json | str]) -> Callable[[socket.socket], None]:
    def answer(connection: socket.socket) -> None:
        connection.sendall(STREAM_HEAD + chunked(events))
        connection.shutdown(socket.SHUT_RDWR)

    return answer


def chunk(finish_reason: str | None = None, **delta: object) -> Json:
    return {
        "id": "chatcmpl-0123456789abcdefghijklmnopqrs",
        "object": "chat.completion.chunk",
        "created": 1798150000,
        "model": "a-model",
        "service_tier": "default",
        "system_fingerprint": "fp_0123456789",
        "choices": [{"index": 0, "delta": delta, "logprobs": None, "finish_reason": finish_reason}],
        "usage": None,
    }


def block(index: int, start: Json, *deltas: Json) -> list[Json]:
    return [
        {"type": "content_block_start", "index": index, "content_block": start},
        *({"type": "content_block_delta", "index": index, "delta": delta} for delta in deltas),
        {"type": "content_block_stop", "index": index},
    ]


def message_of(blocks: list[Json], stop_reason: str = "end_turn") -> list[Json | str]:
    start = {
        "id": "msg_1",
        "role": "assistant",
        "content": [],
        "usage": {"input_tokens": 20, "output_tokens": 1},
    }
    return [
        {"type": "message_start", "message": start},
        *blocks,
        {"type": "message_delta", "delta": {"stop_reason": stop_reason}, "usage": {"output_tokens": 10}},
        {"type": "message_stop"},
    ]


def answer_in(wire: Wire, pieces: Sequence[str]) -> list[Json | str]:
    """The events of an answer that bills 20 and 10 tokens. The first event holds no text."""
    if wire == "chat":
        texts = [chunk(content=piece) for piece in pieces]
        usage = chunk() | {"choices": [], "usage": CHAT_USAGE}
        return [chunk(role="assistant", content=""), *texts, chunk("stop"), usage, DONE]
    if wire == "messages":
        deltas = ({"type": "text_delta", "text": piece} for piece in pieces)
        return message_of(block(0, {"type": "text", "text": ""}, *deltas))
    return _response_of(pieces)


def _response_of(pieces: Sequence[str]) -> list[Json | str]:
    part = {"type": "output_text", "text": "".join(pieces), "annotations": []}
    item = {"type": "message", "id": "msg_1", "role": "assistant", "status": "completed", "content": [part]}
    opened = {"id": "resp_1", "object": "response", "status": "in_progress", "output": [], "error": None}
    usage = {"input_tokens": 20, "output_tokens": 10}
    place = {"item_id": "msg_1", "output_index": 0, "content_index": 0}
    return [
        {"type": "response.created", "response": opened},
        {"type": "response.in_progress", "response": opened},
        {"type": "response.output_item.added", "output_index": 0, "item": item | {"content": []}},
        {"type": "response.content_part.added", **place, "part": part | {"text": ""}},
        *({"type": "response.output_text.delta", **place, "delta": piece} for piece in pieces),
        {"type": "response.output_text.done", **place, "text": part["text"]},
        {"type": "response.content_part.done", **place, "part": part},
        {"type": "response.output_item.done", "output_index": 0, "item": item},
        {
            "type": "response.completed",
            "response": opened | {"status": "completed", "output": [item], "usage": usage},
        },
    ]
