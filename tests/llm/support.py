"""Helpers for calling loopback servers, including one that sends exact bytes."""

import json
import select
import socket
import ssl
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any, BinaryIO

import pytest

from awp_celery.interrupt import Interrupt
from awp_celery.limits import Limits
from awp_celery.llm.call import call
from awp_celery.llm.providers import PROVIDERS
from awp_celery.llm.routing import Route, route
from awp_celery.llm.types import ModelError, Reply, Request, ToolSpec, Wire

KEY = "test-key-0123456789"
HELLO = Request(({"role": "user", "content": "Hello"},))
READ = ToolSpec("file.read", "Read a file", {"type": "object", "properties": {"path": {"type": "string"}}})
BOTH_WIRES = pytest.mark.parametrize("model_name", ["gpt-4o", "claude-sonnet-4-5"])
EACH_WIRE = pytest.mark.parametrize("wire", ["chat", "responses", "messages"])


def route_to(url: str, model: str = "gpt-4o", provider: str | None = None) -> Route:
    """A route to a test's own server. Every provider's address is replaced, so that no test can leave the machine."""
    addresses = {each.url_variable: url for each in PROVIDERS.values() if each.url_variable}
    return route(model, provider, addresses | {"LLM_API_KEY": KEY})


def route_on(wire: Wire, url: str) -> Route:
    """A route to a `RawServer`, which heeds no path, for a model of which nothing is known."""
    return replace(route_to(url, "vendor/a-model"), wire=wire)


def ask(to: Route, request: Request = HELLO, **options: Any) -> Reply:
    defaults: dict[str, Any] = {
        "max_output_tokens": 100,
        "timeout": 60,
        "interrupt": Interrupt(),
        "limits": Limits(),
    }
    return call(to, request, **defaults | options)


def failure_of(to: Route, request: Request = HELLO, **options: Any) -> ModelError:
    with pytest.raises(ModelError) as caught:
        ask(to, request, **options)
    return caught.value


def http(body: object, status: int = 200, headers: str = "") -> bytes:
    content = body if isinstance(body, bytes) else json.dumps(body).encode()
    return f"HTTP/1.1 {status} X\r\nContent-Length: {len(content)}\r\n{headers}\r\n".encode() + content


def completion(message: dict[str, Any] | None = None, **fields: object) -> dict[str, Any]:
    return {"choices": [{"message": message or {"content": "hi"}, "finish_reason": "stop"}], **fields}


class RawServer:
    """Answers each request with the next reply: bytes, or a function that is given the socket."""

    def __init__(self, replies: list[bytes | Callable[[socket.socket], None]], tls: ssl.SSLContext | None):
        self.replies = replies
        self.tls = tls
        self.listener = socket.create_server(("127.0.0.1", 0))
        scheme = "https" if tls else "http"
        self.url = f"{scheme}://127.0.0.1:{self.listener.getsockname()[1]}/v1"
        self.heads: list[str] = []
        self.bodies: list[Any] = []
        self.connections: list[socket.socket] = []

    def accept(self) -> None:
        with suppress(OSError):
            while True:
                connection, _ = self.listener.accept()
                if self.tls:
                    connection = self.tls.wrap_socket(connection, server_side=True)
                self.connections.append(connection)
                threading.Thread(target=self.serve, args=(connection,), daemon=True).start()

    def serve(self, connection: socket.socket) -> None:
        with suppress(OSError), connection, connection.makefile("rb") as stream:
            while head := _read_head(stream):
                self.heads.append(head)
                length = int(head.lower().split("content-length:")[1].split()[0])
                self.bodies.append(json.loads(stream.read(length)))
                reply = self.replies.pop(0)
                if callable(reply):
                    reply(connection)
                else:
                    connection.sendall(reply)


def _read_head(stream: BinaryIO) -> str:
    """A request's lines up to the first blank one. It is empty once the client has closed."""
    head = b""
    while line := stream.readline().lstrip(b"\r\n"):
        head += line
    return head.decode()


@contextmanager
def serving(
    *replies: bytes | Callable[[socket.socket], None], tls: ssl.SSLContext | None = None
) -> Iterator[RawServer]:
    server = RawServer(list(replies), tls)
    threading.Thread(target=server.accept, daemon=True).start()
    try:
        yield server
    finally:
        for sock in (server.listener, *server.connections):
            with suppress(OSError):
                sock.shutdown(socket.SHUT_RDWR)
        server.listener.close()


def drip_headers(connection: socket.socket) -> None:
    connection.sendall(b"HTTP/1.1 200 OK\r\nX-Slow: ")
    while not select.select([connection], [], [], 0.02)[0]:
        connection.sendall(b"a")
