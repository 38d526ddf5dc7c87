"""The CPU that one streamed model call costs its caller. Run as a module, this is the model's server."""

import re
import socket
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import cast, get_args

from awp_celery.fleet.embedded.server import free_port
from awp_celery.interrupt import Interrupt
from awp_celery.limits import Limits
from awp_celery.llm.call import call
from awp_celery.llm.routing import Route, route
from awp_celery.llm.types import Request, Wire
from awp_celery.sandbox.process import ProcessGroup
from awp_celery.settings import Settings
from benchmarks.rig import Model, listens
from tests.llm.events import LAST_CHUNK, STREAM_HEAD, answer_in, chunked
from tests.support.processes import until

_WIRES: tuple[Wire, ...] = get_args(Wire)
_PIECE = "word "
_REQUEST = Request(
    (
        {"role": "system", "content": "You are an agent. Do as the task says. " * 25},
        {"role": "user", "content": "Do the task."},
    )
)


@dataclass(frozen=True)
class _Stream:
    """A kind of reply, and how often it is measured."""

    pieces: int
    # The model's pause before each piece.
    pause_ms: int
    calls: int
    rounds: int

    def __str__(self) -> str:
        pace = f"{self.pause_ms} ms apart" if self.pause_ms else "with no pause"
        return f"{self.pieces:,} pieces, {pace}"


_STREAMS = (
    _Stream(pieces=10, pause_ms=0, calls=30, rounds=15),
    _Stream(pieces=10, pause_ms=10, calls=3, rounds=5),
    _Stream(pieces=1000, pause_ms=0, calls=1, rounds=7),
    _Stream(pieces=1000, pause_ms=10, calls=1, rounds=2),
)


def call_cpu(folder: Path, model: Model) -> Iterator[tuple[str, str]]:
    with _streaming_model(model) as url:
        settings = Settings.model_validate(
            {"endpoints": {wire: {"url": url, "wire": wire} for wire in _WIRES}}
        )
        for stream in _STREAMS:
            names = [f"{wire}/{wire}-{stream.pieces}-{stream.pause_ms}" for wire in _WIRES]
            routes = [route(name, None, {}, settings) for name in names]
            rounds = [[_cpu_seconds(target, stream) for target in routes] for _ in range(stream.rounds)]
            least = [min(times) * 1000 for times in zip(*rounds, strict=True)]
            figures = (f"{wire} {ms:.3g} ms" for wire, ms in zip(_WIRES, least, strict=True))
            yield f"CPU of a model call: {stream}", ", ".join(figures)


def _cpu_seconds(target: Route, stream: _Stream) -> float:
    limits = Limits()
    started = time.process_time()
    for _ in range(stream.calls):
        reply = call(
            target, _REQUEST, max_output_tokens=4096, timeout=60, interrupt=Interrupt(), limits=limits
        )
        assert reply.text == _PIECE * stream.pieces
    return (time.process_time() - started) / stream.calls


@contextmanager
def _streaming_model(model: Model) -> Iterator[str]:
    port = free_port()
    with ProcessGroup([sys.executable, "-m", "benchmarks.calls", str(port)], env=model.env):
        until(lambda: listens(port), "the streaming model")
        yield Model(port).url


@cache
def _writes(wire: Wire, pieces: int) -> list[bytes]:
    """A response, divided where the model is at work: before each piece of text, and after the last."""
    chunks = [chunked([event]) for event in answer_in(wire, [_PIECE] * pieces)]
    first = next(index for index, each in enumerate(chunks) if _PIECE.encode() in each)
    opening, texts, closing = chunks[:first], chunks[first : first + pieces], chunks[first + pieces :]
    return [STREAM_HEAD + b"".join(opening), *texts, b"".join(closing) + LAST_CHUNK]


def _serve(connection: socket.socket) -> None:
    """Answer each request as its model's name says, which is `WIRE-PIECES-PAUSE_MS`."""
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    request = b""
    while received := connection.recv(65536):
        request += received
        asked = re.search(rb'"model":"(\w+)-(\d+)-(\d+)"', request)
        if not asked or not request.endswith(b"}"):
            continue
        request = b""
        for content in _writes(cast(Wire, asked[1].decode()), int(asked[2])):
            if pause_ms := int(asked[3]):
                time.sleep(pause_ms / 1000)
            connection.sendall(content)


if __name__ == "__main__":
    with socket.create_server(("127.0.0.1", int(sys.argv[1]))) as listener:
        while True:
            with listener.accept()[0] as accepted:
                _serve(accepted)
