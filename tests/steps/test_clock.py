import pytest

from awp_celery.steps import clock as clock_module
from awp_celery.steps.clock import StepClock
from awp_celery.store.step_store import StepStore
from tests.store.support import Bench


class Time:
    now = 100.0

    def monotonic(self):
        return self.now


@pytest.fixture
def time(monkeypatch):
    monkeypatch.setattr(clock_module, "time", Time())
    return clock_module.time


def test_the_clock_stands_until_the_last_of_overlapping_pauses_ends(time):
    clock = StepClock(60, worked_ms=2000)
    first, second = clock.paused(), clock.paused()
    first.__enter__()
    second.__enter__()
    first.__exit__(None, None, None)
    time.now += 30
    second.__exit__(None, None, None)
    time.now += 1

    assert clock.worked_ms == 3000


@pytest.mark.parametrize(
    "call",
    [
        lambda store: store.post("call", {"topic": "news", "worker_id": "a", "payload": {}}),
        lambda store: store.long_term_memory("flow"),
        lambda store: store.events_of(store.lease.run),
        lambda store: store.mailbox("a", 10_000).history(1),
    ],
    ids=["a write", "a read", "the log", "an inbox"],
)
def test_a_slow_redis_uses_none_of_a_steps_time(server, time, monkeypatch, call):
    bench = Bench(server)
    (lease,) = bench.start("a")
    clock = StepClock(60, worked_ms=0)
    at_once = bench.store.connection.do

    def slowly(*arguments):
        time.now += 30
        return at_once(*arguments)

    monkeypatch.setattr(bench.store.connection, "do", slowly)
    call(StepStore(bench.store, lease, clock))

    assert time.now > 100 and clock.worked_ms == 0
