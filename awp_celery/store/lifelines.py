"""The connection by which Redis knows that a process lives. lua/lib/lifelines.lua says what is made of that."""

from typing import Any

from awp_celery.store.connection import Connection
from awp_celery.store.keys import key


class Subscription:
    """A connection that does nothing but stay subscribed to its lifeline's channel.

    A server's idle `timeout` spares a subscriber. Unlike redis-py's own, this one never reconnects unnoticed.
    """

    def __init__(self, connection: Connection, lifeline: str) -> None:
        self._connection = connection
        self._lifeline = lifeline
        self._subscriber: Any = connection.redis.connection_pool.make_connection()

    def open(self, *, was_reset: bool) -> bool:
        """Connect and subscribe. This gives whether scripts can see the subscription."""
        self._subscriber.connect()
        self._ask("SUBSCRIBE", key("lifeline", self._lifeline))
        args = {"lifeline": self._lifeline, "was_reset": was_reset}
        return bool(self._connection.script("open_lifeline", args).value == "seen")

    def watch(self, seconds: float) -> None:
        """Wait, and then see that the server still answers. This raises as soon as the connection is closed."""
        if self._subscriber.can_read(timeout=seconds):
            self._subscriber.read_response()
        else:
            self._ask("PING")

    def close(self) -> None:
        """In a forked process this closes only that process's copy of the socket."""
        self._subscriber.disconnect()

    def _ask(self, *command: str) -> None:
        self._subscriber.send_command(*command)
        self._subscriber.read_response()
