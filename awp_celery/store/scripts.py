"""Sends our Lua scripts by the shortest way: a step's time goes mostly to these calls."""

import hashlib
import os
from collections import deque
from typing import Any

import hiredis
import redis
from redis.exceptions import NoScriptError

from awp_celery.store.assembly import source

_SLICE_BYTES = 64 * 1024


class Scripts:
    """Runs scripts by name. It holds on to the pool's connections, because the pool probes each one that it lends."""

    def __init__(self, pool: redis.ConnectionPool, constants: str) -> None:
        """`constants` is Lua that goes before every script."""
        self._pool = pool
        self._constants = constants
        self._digests: dict[str, str] = {}
        self._idle: deque[Any] = deque()
        self._pid = os.getpid()

    def run(self, name: str, argv: list[str | bytes]) -> Any:
        if self._pid != os.getpid():  # After a fork, the sockets are the parent's.
            self._idle = deque()
            self._pid = os.getpid()
        try:
            connection = self._idle.pop()
        except IndexError:
            connection = self._pool.get_connection()
        try:
            try:
                return self._send(connection, name, argv)
            except redis.ConnectionError:  # It may only have gone stale while it was idle.
                connection.disconnect()
                return self._send(connection, name, argv)
        except BaseException:
            connection.disconnect()  # A reply may still be on its way.
            raise
        finally:
            self._idle.append(connection)

    def _send(self, connection: Any, name: str, argv: list[str | bytes]) -> Any:
        if name not in self._digests:
            self._digests[name] = hashlib.sha1(self._text(name).encode(), usedforsecurity=False).hexdigest()
        # Sending would connect too, but to the last primary, without asking the Sentinels.
        connection.connect()
        try:
            words: Any = ("EVALSHA", self._digests[name], 0, *argv)
            send_in_slices(connection, words)
            return connection.read_response()
        except NoScriptError:
            send_in_slices(connection, ("EVAL", self._text(name), 0, *argv))
            return connection.read_response()

    def _text(self, name: str) -> str:
        return f"{self._constants}\n{source(name)}"


def send_in_slices(connection: Any, words: Any) -> None:
    """Send a command. The socket's timeout holds for each slice, so a link that is slow is not taken for one that
    is dead.
    """
    packed = memoryview(hiredis.pack_command(words))
    slices = [packed[start : start + _SLICE_BYTES] for start in range(0, len(packed), _SLICE_BYTES)]
    connection.send_packed_command(slices, check_health=False)
