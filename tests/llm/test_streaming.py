"""Streamed calls over real connections: what arrives when, and what a call that breaks off may have cost."""

import gzip
import select
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest

from awp_celery.interrupt import Interrupt
from awp_celery.json_object import Json
from awp_celery.llm import transport
from awp_celery.llm.types import Usage, Wire
from tests.llm.events import (
    CHAT_USAGE,
    DONE,
    LAST_CHUNK,
    STREAM_HEAD,
    answer_in,
    block,
    chunk,
    chunked,
    cut_after,
    frame,
    message_of,
    streamed,
)
from tests.llm.support import EACH_WIRE, HELLO, READ, ask, completion, failure_of, http, route_on, serving

OVERLOADED: dict[Wire, Json] = {
    "chat": {"error": {"code": 503, "message": "Busy"}},
    "messages": {"type": "error", "error": {"type": "overloaded_error", "message": "Busy"}},
    "responses": {"type": "error", "code": "server_is_overloaded", "message": "Busy"},
}


def until_text(wire: Wire) -> list[Json | str]:
    """An answer's events, up to its first piece of text."""
    events = answer_in(wire, ["first", "second"])
    position = next(index for index, event in enumerate(events) if b"first" in frame(event))
    return events[: position + 1]


@EACH_WIRE
def test_text_is_handed_on_before_the_reply_is_finished(wire: Wire) -> None:
    start = until_text(wire)
    rest = answer_in(wire, ["first", "second"])[len(start) :]
    pieces: list[str] = []
    heard = threading.Event()

    def answer(connection: socket.socket) -> None:
        connection.sendall(STREAM_HEAD + chunked(start))
        heard.wait()
        connection.sendall(chunked(rest) + LAST_CHUNK)

    def on_text(piece: str) -> None:
        pieces.append(piece)
        heard.set()

    with serving(answer, streamed(start + rest)) as server:
        reply = ask(route_on(wire, server.url), on_text=on_text)
        assert ask(route_on(wire, server.url)) == reply
        assert len(server.connections) == 1
    assert (pieces, reply.text, reply.ending) == (["first", "second"], "firstsecond", "stop")
    assert reply.usage and (reply.usage.input_tokens, reply.usage.output_tokens) == (20, 10)
    assert server.bodies[0]["stream"] is True
    assert server.bodies[0].get("stream_options") == ({"include_usage": True} if wire == "chat" else None)


def test_a_connection_that_llama_cpp_is_about_to_close_is_not_reused() -> None:
    answer = streamed(answer_in("chat", ["hi"])).replace(b"OK\r\n", b"OK\r\nServer: llama.cpp\r\n", 1)
    with serving(answer, answer) as server:
        assert [ask(route_on("chat", server.url)).text for _ in range(2)] == ["hi", "hi"]
        assert len(server.connections) == 2


def test_the_content_type_is_not_believed() -> None:
    whole = http(completion(), headers="Content-Type: text/event-stream\r\n")
    stream = b"".join(map(frame, answer_in("chat", ["h" * 200_000, "i"])))
    packed = http(
        gzip.compress(stream), headers="Content-Type: application/json\r\nContent-Encoding: gzip\r\n"
    )
    pieces: list[str] = []
    with serving(whole, packed) as server:
        for _ in range(2):
            ask(route_on("chat", server.url), on_text=pieces.append)
        assert len(server.connections) == 1
    assert pieces == ["hi", "h" * 200_000, "i"]


def test_the_cost_and_the_tier_of_a_stream_are_read() -> None:
    last = chunk("stop") | {"service_tier": "priority", "usage": CHAT_USAGE | {"cost": 0.5}}
    with serving(streamed([chunk(content="hi"), last, DONE])) as server:
        usage = ask(route_on("chat", server.url)).usage
    assert usage == Usage(20, 10, cost_micro_usd=500_000, service_tier="priority")


@pytest.mark.parametrize("written", ["", '{"path": "a', '{"path": {"a": 1}'])
def test_a_tool_call_that_was_cut_off_does_not_parse(written: str) -> None:
    call = {"type": "tool_use", "id": "a", "name": "file_read", "input": {}}
    events = message_of(block(0, call, {"type": "input_json_delta", "partial_json": written}), "max_tokens")
    with serving(streamed(events)) as server:
        reply = ask(route_on("messages", server.url), replace(HELLO, tools=(READ,)))
    assert (reply.ending, reply.tool_calls[0].arguments) == ("length", None)


@EACH_WIRE
def test_a_stream_that_stops_after_text_is_paid_work_and_no_outage(wire: Wire) -> None:
    with serving(streamed(until_text(wire)), cut_after(until_text(wire))) as server:
        for _ in range(2):
            error = failure_of(route_on(wire, server.url))
            assert (error.kind, error.retryable, error.maybe_billed, error.usage) == (
                "connection",
                True,
                True,
                None,
            )
            assert (error.before_answer, error.unavailable) == (False, False)


@EACH_WIRE
@pytest.mark.parametrize("events", [0, 1])
def test_a_stream_that_is_cut_before_any_answer_looks_like_an_outage(wire: Wire, events: int) -> None:
    with serving(cut_after(until_text(wire)[:events])) as server:
        error = failure_of(route_on(wire, server.url))
    assert (error.maybe_billed, error.before_answer, error.unavailable, error.status) == (
        True,
        True,
        True,
        None,
    )


@EACH_WIRE
@pytest.mark.parametrize(
    ("events", "maybe_billed", "before_answer"), [(0, False, True), (1, True, True), (None, True, False)]
)
def test_an_error_in_a_stream_is_billed_by_how_far_it_came(
    wire: Wire, events: int | None, maybe_billed: bool, before_answer: bool
) -> None:
    with serving(streamed([*until_text(wire)[:events], OVERLOADED[wire]])) as server:
        error = failure_of(route_on(wire, server.url))
    assert (error.kind, error.unavailable, error.usage) == ("server_error", True, None)
    assert (error.maybe_billed, error.before_answer) == (maybe_billed, before_answer)
    assert "Busy" in error.message


@pytest.mark.parametrize(
    ("code", "kind"),
    [
        ("rate_limit_exceeded", "rate_limit"),
        ("insufficient_quota", "no_credit"),
        ("context_length_exceeded", "context_too_long"),
        ("invalid_prompt", "bad_request"),
        (None, "server_error"),
    ],
)
def test_a_failed_response_is_classed_whether_streamed_or_whole(code: str | None, kind: str) -> None:
    failed = {"status": "failed", "output": [], "error": code and {"code": code, "message": "No."}}
    events = [until_text("responses")[0], {"type": "response.failed", "response": failed}]
    with serving(streamed(events), http(failed)) as server:
        errors = [failure_of(route_on("responses", server.url)) for _ in range(2)]
    assert [error.kind for error in errors] == [kind, kind]
    assert errors[0].maybe_billed == (kind == "server_error")


def test_an_event_that_cannot_be_read_is_not_skipped() -> None:
    with serving(streamed([chunk(content="a"), '{"choices": [{"del', chunk("stop"), DONE])) as server:
        error = failure_of(route_on("chat", server.url))
    assert (error.kind, error.retryable, error.maybe_billed) == ("bad_reply", True, True)


@EACH_WIRE
def test_a_finished_reply_outlives_its_connection(wire: Wire) -> None:
    events = answer_in(wire, ["hi"])
    lingering = STREAM_HEAD + chunked(events)
    with serving(cut_after(events), lingering, streamed(events)) as server:
        replies = [ask(route_on(wire, server.url), timeout=600) for _ in range(3)]
    assert all(reply.text == "hi" and reply.usage for reply in replies)


def test_a_finished_reply_does_not_wait_long_for_its_usage(monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.setattr(transport, "_USAGE_SECONDS", 0.05)
    with serving(STREAM_HEAD + chunked([chunk("stop", content="hi")])) as server:
        reply = ask(route_on("chat", server.url), timeout=600)
    assert (reply.text, reply.usage) == ("hi", None)


def write_for_ever(connection: socket.socket) -> None:
    connection.sendall(b"HTTP/1.1 200 OK\r\n\r\n")
    while not select.select([connection], [], [], 0.01)[0]:
        connection.sendall(frame(chunk(content="more") | {"usage": CHAT_USAGE}))


@pytest.mark.parametrize("gather_after", [0, 600])
def test_the_deadline_and_an_interrupt_end_a_stream_that_keeps_coming(
    gather_after: float, monkeypatch: pytest.MonkeyPatch
) -> None:
    monkeypatch.setattr(transport, "_GATHER_AFTER_SECONDS", gather_after)
    interrupt = Interrupt()
    with serving(write_for_ever, write_for_ever) as server, ThreadPoolExecutor(1) as thread:
        to = route_on("chat", server.url)
        late = failure_of(to, timeout=0.3)
        stopped = failure_of(to, interrupt=interrupt, on_text=lambda _: thread.submit(interrupt.fire))
    assert (late.kind, stopped.kind) == ("timeout", "interrupted")
    assert all(each.maybe_billed and not each.before_answer and not each.usage for each in (late, stopped))


@pytest.mark.parametrize(
    ("status", "complaint", "left"),
    [
        (400, "Unrecognized request argument supplied: stream_options", {"stream"}),
        (400, "Your organization must be verified to stream this model.", set()),
        (400, "JSON Mode currently doesn't support streaming", set()),
        (500, "Cannot use tools with stream", set()),
    ],
)
def test_a_server_that_cannot_stream_is_asked_without(status: int, complaint: str, left: set[str]) -> None:
    with serving(http({"error": {"message": complaint}}, status), http(completion())) as server:
        to = route_on("chat", server.url)
        assert failure_of(to).retry_after == 0
        assert ask(to).text == "hi"
    assert server.bodies[1].keys() & {"stream", "stream_options"} == left
