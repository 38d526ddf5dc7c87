"""Keeps a connection open for as long as this process lives, so that Redis sees at once when it has died."""

import logging
import os
import secrets
import threading
import time

import redis

from awp_celery.errors import StoreUnavailable
from awp_celery.settings import Settings
from awp_celery.store.connection import ACL_RULES
from awp_celery.store.lifelines import Subscription
from awp_celery.store.store import Store

log = logging.getLogger(__name__)

# A ping keeps a proxy from closing the connection as idle, and finds out a server that has gone without a word.
_PING_SECONDS = 5.0
_RETRY_SECONDS = 0.25
_RETRY_REFUSED_SECONDS = 30.0
_LONGEST_START_SECONDS = 1.0


class Lifeline:
    """One for each process. Until it is started, and while it is closed, the process's leases last their full time."""

    def __init__(self, settings: Settings, store: Store) -> None:
        self.id = secrets.token_hex(6)
        self.is_open = False
        self._lease_seconds = settings.lease_seconds
        self._subscription = Subscription(store.connection, self.id)
        self._pid = os.getpid()
        self._has_tried = threading.Event()
        self._has_warned = False

    def new_token(self) -> str:
        """A token for a lease of this process. Every claim must use one, for the store reads our id from it."""
        return f"{self.id}.{secrets.token_hex(8)}"

    def start(self) -> None:
        """Open the connection, and keep it open from now on. This waits briefly, so that the first lease is tied."""
        # A forked process that kept the socket would hide our death. One that runs a program does not inherit it.
        os.register_at_fork(after_in_child=self._subscription.close)
        threading.Thread(target=self._run, name="awp-lifeline", daemon=True).start()
        self._has_tried.wait(_LONGEST_START_SECONDS)

    def _run(self) -> None:
        was_reset = False
        while os.getpid() == self._pid:  # Under gevent, a fork copies this thread too.
            pause = _RETRY_SECONDS
            try:
                self._hold(was_reset=was_reset)
            except (redis.exceptions.NoPermissionError, StoreUnavailable) as error:
                self._warn(str(error))
                pause = _RETRY_REFUSED_SECONDS
            except (redis.RedisError, OSError) as error:  # The store's own connection tells of an outage.
                log.debug("The lifeline is closed: %s", error)
            except Exception:
                log.exception("Keeping the lifeline failed.")
                pause = _RETRY_REFUSED_SECONDS
            was_open, self.is_open = self.is_open, False
            was_reset = was_reset or was_open
            self._subscription.close()
            self._has_tried.set()
            if not was_open:
                time.sleep(pause)

    def _hold(self, *, was_reset: bool) -> None:
        """Open the connection, and raise when it is closed."""
        if not self._subscription.open(was_reset=was_reset):
            self._warn("PUBSUB NUMSUB does not show its subscription")
        self.is_open = True
        self._has_tried.set()
        while True:
            self._subscription.watch(_PING_SECONDS)

    def _warn(self, cause: str) -> None:
        if not self._has_warned:
            self._has_warned = True
            log.warning(
                "Redis cannot tell when this process dies (%s), so its steps would wait %g s for another worker. "
                "Grant the user `%s`.",
                cause.rstrip("."),
                self._lease_seconds,
                ACL_RULES,
            )
