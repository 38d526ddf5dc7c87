"""From a response's bytes to its whole body, with no I/O."""

import json
import random
from collections.abc import Iterable, Sequence
from itertools import pairwise

import pytest

from awp_celery.errors import LimitExceeded
from awp_celery.json_object import Json
from awp_celery.limits import Limits
from awp_celery.llm.streams.reader import Body, BodyReader
from awp_celery.llm.types import Wire
from tests.llm.events import CHAT_USAGE, DONE, answer_in, block, chunk, frame, message_of
from tests.llm.support import EACH_WIRE

PIECES = ["Zoë ", "says\n", "日本語", " \u2028 😀", "data: [DONE]", "\r\n\r\n"]
BOM = "\ufeff".encode()


def read(wire: Wire, chunks: Iterable[bytes], limits: Limits | None = None) -> tuple[Body, list[str]]:
    pieces: list[str] = []
    reader = BodyReader(wire, limits or Limits(), pieces.append)
    for each in chunks:
        reader.feed(each)
    return reader.close(), pieces


def payload_of(wire: Wire, events: Sequence[Json | str]) -> Json:
    return read(wire, map(frame, events))[0].payload


def said_in(*chunks: Json) -> Json:
    return dict(payload_of("chat", [*chunks, DONE])["choices"][0]["message"])


def split(content: bytes, rng: random.Random) -> list[bytes]:
    cuts = rng.choices(range(len(content) + 1), k=rng.choice([1, 5, 50, len(content)]))
    return [content[start:end] for start, end in pairwise([0, *sorted(cuts), len(content)])]


def framed_at_random(events: Sequence[Json | str], rng: random.Random) -> bytes:
    lines = [": waiting", ""] * rng.randrange(3)
    for event in events:
        data = (
            event
            if isinstance(event, str)
            else json.dumps(event, ensure_ascii=False, indent=rng.choice([None, 0]))
        )
        lines += rng.sample([": ping", "id: 7", "retry: 100", "event: message"], rng.randrange(3))
        lines += [rng.choice(["data:", "data: "]) + line for line in data.split("\n")]
        lines.append("")
    newline = rng.choice(["\n", "\r", "\r\n"])
    return rng.choice([b"", BOM]) + (newline.join(lines) + rng.choice(["", newline])).encode()


@EACH_WIRE
def test_any_framing_and_any_split_give_the_same_body(wire: Wire) -> None:
    events = answer_in(wire, PIECES)
    expected = payload_of(wire, events)
    assert json.dumps("".join(PIECES)) in json.dumps(expected)
    for seed in range(60):
        rng = random.Random(seed)
        body, pieces = read(wire, split(framed_at_random(events, rng), rng))
        assert (body.payload, pieces) == (expected, PIECES), seed


def test_any_split_of_a_whole_body_gives_the_same_body() -> None:
    whole = {"choices": [{"message": {"content": "".join(PIECES)}}]}
    for seed in range(60):
        rng = random.Random(seed)
        filler = rng.choice([b"", BOM]) + rng.choice([b"", b" \n ", b": PROCESSING\r\n\r\n"])
        body, _ = read("chat", split(filler + json.dumps(whole, ensure_ascii=False).encode(), rng))
        assert (body.payload, body.is_streamed) == (whole, False), seed


@EACH_WIRE
def test_a_stream_cut_at_any_byte_gives_the_whole_answer_or_nothing(wire: Wire) -> None:
    events = answer_in(wire, ["one", "two"])
    content = b"".join(map(frame, events))
    expected = payload_of(wire, events)
    for length in range(len(content)):
        body, _ = read(wire, [content[:length]])
        without_usage = {key: value for key, value in expected.items() if key != "usage"}
        assert body.payload in ({}, expected, without_usage), length
        assert body.is_complete == bool(body.payload), length


def piece(arguments: object = None, name: str | None = None, **fields: object) -> Json:
    return {"function": {"name": name, "arguments": arguments}, **fields}


A, B = '{"x":{"y":1}}', '{"x":2}'


@pytest.mark.parametrize(
    "pieces",
    [
        pytest.param(
            [
                piece("", "f", index=0, id="a"),
                piece("", "f", index=1, id="b"),
                piece(A, index=0),
                piece(B, index=1),
            ],
            id="interleaved",
        ),
        pytest.param([piece(A[:5], "f", id="a"), piece(A[5:]), piece(B, "f", id="b")], id="no index"),
        pytest.param(
            [piece(A[:5], "f", id="a"), piece(B, "f", id="b"), piece(A[5:], id="a")],
            id="no index, interleaved",
        ),
        pytest.param([piece(A, "f", index=0, id="a"), piece(B, "f", index=0, id="b")], id="one index"),
        pytest.param([piece(A, "f", index=0, id="a"), piece(B, "f", index=1, id="a")], id="one id"),
        pytest.param([piece(A, "f", id=""), piece(B, "f", id="")], id="neither"),
        pytest.param(
            [
                piece(A[:5], "f", index=0, id="a"),
                piece(A[5:], "f", index=0, id="a"),
                piece(B, "f", index=1, id="b"),
            ],
            id="name and id in every piece",
        ),
        pytest.param(
            [
                piece(A[:5], "f", index=0, id="a"),
                piece(A[5:], index=0, id="z"),
                piece(B, "f", index=1, id="b"),
            ],
            id="a new id in every piece",
        ),
        pytest.param([piece(json.loads(A), "f", index=0), piece(json.loads(B), "f", index=1)], id="objects"),
    ],
)
def test_the_pieces_of_tool_calls_are_sorted(pieces: list[Json]) -> None:
    calls = said_in(*(chunk(tool_calls=[each]) for each in pieces))["tool_calls"]
    assert [call["function"] for call in calls] == [{"name": "f", "arguments": each} for each in (A, B)]


def test_what_a_provider_wants_back_is_kept() -> None:
    signature = {"google": {"thought_signature": "c2ln"}}
    text = {"type": "reasoning.text", "index": 0}
    sealed = [{"type": "reasoning.encrypted", "index": 0, "data": data} for data in ("one", "two")]
    said = said_in(
        chunk(reasoning_content="Let ", reasoning_details=[text | {"text": "Let ", "signature": ""}]),
        chunk(reasoning_content="me", reasoning_details=[text | {"text": "me"}]),
        chunk(reasoning_details=[text | {"signature": "signed"}, *sealed]),
        chunk(tool_calls=[piece("{}", "f", id="a", extra_content=signature)], refusal="N"),
        chunk(refusal="o"),
    )
    assert said["reasoning_details"] == [text | {"text": "Let me", "signature": "signed"}, *sealed]
    assert (said["reasoning_content"], said["refusal"]) == ("Let me", "No")
    assert said["tool_calls"][0]["extra_content"] == signature


def test_only_the_last_count_of_a_chat_is_its_usage() -> None:
    early = {"usage": {"prompt_tokens": 20, "completion_tokens": 1}}
    assert "usage" not in payload_of("chat", [chunk(content="a") | early, chunk("stop")])
    assert "usage" not in payload_of("chat", [chunk(content="a") | early, chunk("stop", content="b"), DONE])
    at_groq = chunk("stop") | {"x_groq": {"usage": CHAT_USAGE}}
    assert payload_of("chat", [chunk(content="a") | early, at_groq])["usage"] == CHAT_USAGE


def test_a_chat_that_goes_on_after_its_finish_reason_is_not_finished() -> None:
    assert payload_of("chat", [chunk("stop", content="a"), chunk(content="b")]) == {}


def test_blocks_and_cumulative_counts_make_a_message() -> None:
    thinking = [{"type": "thinking_delta", "thinking": text} for text in ("Let ", "me")]
    written = [{"type": "input_json_delta", "partial_json": text} for text in ("", A[:5], A[5:])]
    call = {"type": "tool_use", "id": "a", "name": "f", "input": {}}
    events = message_of(
        [
            *block(
                0,
                {"type": "thinking", "thinking": ""},
                *thinking,
                {"type": "signature_delta", "signature": "s"},
            ),
            *block(1, {"type": "redacted_thinking", "data": "sealed"}),
            {"type": "ping"},
            *block(2, call, *written),
            *block(3, call, written[0]),
            {"type": "message_delta", "delta": {}, "usage": {"input_tokens": 0, "output_tokens": 4}},
            {
                "type": "message_delta",
                "delta": {},
                "usage": {"input_tokens": None, "cache_read_input_tokens": 7},
            },
        ]
    )
    message = payload_of("messages", events)
    assert message["content"] == [
        {"type": "thinking", "thinking": "Let me", "signature": "s"},
        {"type": "redacted_thinking", "data": "sealed"},
        call | {"input": json.loads(A)},
        call,
    ]
    assert message["usage"] == {"input_tokens": 20, "output_tokens": 10, "cache_read_input_tokens": 7}


def test_items_that_the_last_event_leaves_out_are_put_in() -> None:
    *events, _ = answer_in("responses", ["hi"])
    response = payload_of("responses", [*events, {"type": "response.completed", "response": {"output": []}}])
    assert (response["status"], response["output"][0]["content"][0]["text"]) == ("completed", "hi")


@pytest.mark.parametrize(
    "ending",
    [
        b'error: {"code": 503}\n\n',
        b'[{\n  "error": {\n    "code": 503\n  }\n}\n]',
        b'event: error\ndata: {"code": 503}\n\n',
        b'data: [{"error": {"code": 503}}]\n\n',
    ],
)
def test_an_error_is_found_however_it_is_framed(ending: bytes) -> None:
    assert read("chat", [frame(chunk(content="a")), ending])[0].payload == {"error": {"code": 503}}


@EACH_WIRE
def test_framing_does_not_count_towards_the_limit(wire: Wire) -> None:
    events = answer_in(wire, ["word "] * 3000)
    assert read(wire, map(frame, events), Limits(reply_bytes=16_000))[0].is_complete
    with pytest.raises(LimitExceeded, match="reply_bytes"):
        read(wire, map(frame, events), Limits(reply_bytes=14_000))


@pytest.mark.parametrize(
    ("wire", "endless"),
    [
        ("chat", frame(chunk(reasoning="more"))),
        ("chat", frame(chunk(tool_calls=[piece("{}", "f")]))),
        ("messages", frame(block(0, {"type": "text", "text": ""})[0])),
        ("responses", frame({"type": "response.function_call_arguments.delta", "delta": "more"})),
        ("chat", b"no end of line"),
        ("chat", b"data: no end of event\n"),
        ("chat", b"no field\n"),
    ],
)
def test_an_endless_stream_is_refused_while_it_arrives(wire: Wire, endless: bytes) -> None:
    reader = BodyReader(wire, Limits(reply_bytes=2000))
    reader.feed(frame(answer_in(wire, [])[0]))
    with pytest.raises(LimitExceeded):
        reader.feed(endless * 1000)
