"""The one listener on loopback that a worker's process has for all of its steps. It starts when it is first needed."""

import os
import secrets
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from awp_celery.llm.relay.answers import Answer
from awp_celery.llm.relay.body import Api
from awp_celery.steps.metered.caller import Caller, TooLarge, read_caller, refuse_as_too_large

# It is given a request, and the part of its path that follows the step's own address.
Handler = Callable[[Caller, str], None]

_BACKLOG = 4096
_NAME_BYTES = 16
_ACCEPT_AGAIN_SECONDS = 0.05
_NO_SUCH_STEP = (
    "This address was that of a step which has ended. A step's address and token are good for it alone."
)


class _Listener:
    def __init__(self, most_bytes: int) -> None:
        self._most_bytes = most_bytes
        self._socket = socket.create_server(("127.0.0.1", 0), backlog=_BACKLOG)
        self.url = f"http://127.0.0.1:{self._socket.getsockname()[1]}"
        # By the first part of a path, which cannot be guessed.
        self.handlers: dict[str, Handler] = {}
        threading.Thread(target=self._accept, name="awp-metered", daemon=True).start()

    def _accept(self) -> None:
        while True:
            try:
                connection, _ = self._socket.accept()
                threading.Thread(
                    target=self._serve, args=(connection,), name="awp-metered-call", daemon=True
                ).start()
            except (
                OSError,
                RuntimeError,
            ):  # We are out of descriptors or threads, until some connection closes.
                time.sleep(_ACCEPT_AGAIN_SECONDS)

    def _serve(self, connection: socket.socket) -> None:
        with connection:
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            try:
                while caller := read_caller(connection, self._most_bytes):
                    self._dispatch(caller)
                    if caller.closes:
                        return
            except TooLarge:
                told = f"The request is over the limit limits.blob_bytes ({self._most_bytes:,})."
                refuse_as_too_large(
                    connection, Answer.error("chat", 413, "request_too_large", told).body.encode()
                )

    def _dispatch(self, caller: Caller) -> None:
        name, _, rest = caller.path.removeprefix("/").partition("/")
        if handler := self.handlers.get(name):
            handler(caller, rest)
            return
        api: Api = "messages" if rest.startswith("anthropic") else "chat"
        caller.answer(401, Answer.error(api, 401, "invalid_api_key", _NO_SUCH_STEP).body.encode())


_listener: _Listener | None = None
_starting = threading.Lock()


def _forget_parents_listener() -> None:
    global _listener, _starting
    _listener = None
    _starting = threading.Lock()


os.register_at_fork(after_in_child=_forget_parents_listener)


@contextmanager
def address_for(handler: Handler, most_bytes: int) -> Iterator[str]:
    """A new URL under which requests go to the handler, until the block ends."""
    global _listener
    with _starting:
        listener = _listener = _listener or _Listener(most_bytes)
    name = secrets.token_hex(_NAME_BYTES)
    listener.handlers[name] = handler
    try:
        yield f"{listener.url}/{name}"
    finally:
        del listener.handlers[name]
