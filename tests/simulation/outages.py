"""The times when the provider takes no call: outages, and an account with no credit."""

from functools import partial

from awp_celery.llm.types import ModelError
from tests.store.support import now_ms

# How long a step waits for the provider. The longest outages outlast it.
PATIENCE_SECONDS = 30
_SECONDS = (1, 5, 20, 45)


def cut_connection():
    return ModelError("connection", "The connection broke.", maybe_billed=True, unavailable=True)


def _refused_connection():
    return ModelError("connection", "It cannot be reached.", unavailable=True)


def _answer(status, retry_after=None):
    kind = "rate_limit" if status == 429 else "server_error"
    return ModelError(
        kind, f"It answered {status}.", retry_after=retry_after, status=status, unavailable=True
    )


_ERRORS = (
    cut_connection,
    _refused_connection,
    *(partial(_answer, status) for status in (429, 502, 503, 529)),
    partial(_answer, 429, retry_after=4),
    partial(_answer, 503, retry_after=10),
    partial(_answer, 429, retry_after=2 * PATIENCE_SECONDS),
)


class Outages:
    def __init__(self, world):
        self._world = world
        self._down_until_ms = 0
        self._error = None
        self._has_credit = True

    def top_up(self):
        self._has_credit = True

    def refuse_if_down(self):
        world = self._world
        now = now_ms(world.server)
        if now >= self._down_until_ms and world.happens("outage"):
            self._down_until_ms = now + 1000 * world.random.choice(_SECONDS)
            self._error = world.random.choice(_ERRORS)
        if now < self._down_until_ms:
            raise self._error()
        if world.happens("no_credit"):
            self._has_credit = False
        if not self._has_credit:
            raise ModelError("no_credit", "Add credit.", retryable=False, status=402, stops="account")
