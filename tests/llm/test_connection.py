"""How a response is framed, and when its connection carries another."""

import json
import socket
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest

from awp_celery.llm.http_response import ResponseParser
from awp_celery.llm.types import Request
from tests.llm.support import ask, completion, failure_of, http, route_to, serving

BODY = json.dumps(completion()).encode()
OK = http(BODY)
CHUNKED = b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n"
CHUNKS = b"5;note=1\r\n%b\r\n%x\r\n%b\r\n0\r\n" % (BODY[:5], len(BODY) - 5, BODY[5:])
# By name: a response that holds BODY, and whether its connection may be reused.
FRAMINGS = {
    "length": (OK, True),
    "chunks and a trailer": (CHUNKED + b"\r\n" + CHUNKS + b"X-Late: 1\r\n\r\n", True),
    "chunks and a length": (CHUNKED + b"Content-Length: 3\r\n\r\n" + CHUNKS + b"\r\n", True),
    "a blank after a chunk's size": (CHUNKED + b"\r\n%x \r\n%b\r\n0\r\n\r\n" % (len(BODY), BODY), True),
    "interim responses": (b"HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 103 Hints\r\nX-Late: 1\r\n\r\n" + OK, True),
    "bare line feeds": (OK.replace(b"\r\n", b"\n"), True),
    "no reason": (OK.replace(b"200 X", b"200"), True),
    "folded and foreign headers": (http(BODY, headers="X-A: b\r\n c\r\nX-B: é\r\n"), True),
    "told to close": (http(BODY, headers="Connection: close\r\n"), False),
    "HTTP/1.0": (OK.replace(b"1.1", b"1.0"), False),
}


@pytest.mark.parametrize("name", FRAMINGS)
def test_a_response_is_read_however_it_is_framed_and_divided(name: str) -> None:
    response, allows_reuse = FRAMINGS[name]
    for size in (1, 7, len(response)):
        parser = ResponseParser()
        for start in range(0, len(response), size):
            parser.feed(response[start : start + size])
        assert (parser.status, b"".join(parser.pieces), parser.fault) == (200, BODY, "")
        assert (parser.is_complete, parser.allows_reuse) == (True, allows_reuse)
        assert "x-late" not in parser.headers


@pytest.mark.parametrize("surplus", [b"junk", b"HTTP/1.1 2", http(completion({"content": "stale"}))])
def test_what_follows_a_response_is_never_the_next_calls_answer(surplus: bytes) -> None:
    with serving(OK + surplus, OK) as server:
        assert [ask(route_to(server.url)).text for _ in range(2)] == ["hi", "hi"]
        assert len(server.connections) == 2


def test_a_body_with_no_length_ends_with_its_connection() -> None:
    def until_closed(connection: socket.socket) -> None:
        connection.sendall(b"HTTP/1.1 200 OK\r\n\r\n" + BODY)
        connection.shutdown(socket.SHUT_RDWR)

    with serving(until_closed, OK) as server:
        assert [ask(route_to(server.url)).text for _ in range(2)] == ["hi", "hi"]


@pytest.mark.parametrize(
    "response",
    [b"SSH-2.0-OpenSSH\r\n\r\n", b"HTTP/1.1 200 OK\r\nX-Long: " + b"a" * 300_000, CHUNKED + b"\r\nzz\r\n"],
    ids=["another protocol", "an endless head", "a bad chunk"],
)
def test_a_response_that_is_not_http_fails_at_once_and_may_be_billed(response: bytes) -> None:
    with serving(response) as server:
        error = failure_of(route_to(server.url))
    assert (error.kind, error.maybe_billed) == ("connection", True)


def test_a_refusal_is_read_though_the_request_could_not_be_written() -> None:
    def refuse(listener: socket.socket) -> None:
        with listener.accept()[0] as connection:
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            connection.recv(100)
            connection.sendall(http({"error": "too large"}, 413))

    with socket.create_server(("127.0.0.1", 0)) as listener, ThreadPoolExecutor(1) as thread:
        thread.submit(refuse, listener)
        request = Request(({"role": "user", "content": "x" * 20_000_000},))
        error = failure_of(route_to(f"http://127.0.0.1:{listener.getsockname()[1]}"), request)
    assert (error.status, error.maybe_billed) == (413, False)


def test_calls_that_alternate_between_servers_keep_a_connection_to_each() -> None:
    with serving(OK, OK) as first, serving(OK, OK) as second:
        for server in (first, second, first, second):
            ask(route_to(server.url))
        assert (len(first.connections), len(second.connections)) == (1, 1)


def test_a_header_that_http_cannot_carry_is_not_sent() -> None:
    with serving() as server:
        error = failure_of(replace(route_to(server.url), headers=(("x-a", "b\r\nx-c: d"),)))
    assert (error.kind, error.maybe_billed, server.connections) == ("not_configured", False, [])
