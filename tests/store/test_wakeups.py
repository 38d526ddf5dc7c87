"""Signals and deadlines, on a clock that the test moves."""

import pytest

from awp_celery.store.log import signal_wakeup
from awp_celery.store.wakeups import Wait
from tests.store.support import RUN, Bench, pass_time


@pytest.mark.parametrize(("seconds", "answers"), [(4, [{"payload": 1}, None]), (6, [{}, {"payload": 1}])])
def test_a_signal_counts_by_when_it_came_not_by_when_a_worker_looks(server, seconds, answers):
    bench, wait = Bench(server), Wait("signal", "It waits.", signal_wakeup("go"), timeout_ms=5000)
    [lease] = bench.start("a")
    assert bench.store.wakeups.poll(lease, "first", wait) is None
    pass_time(server, seconds)
    bench.store.log.signal(RUN, "go", 1, None)
    pass_time(server, 3)

    assert [bench.store.wakeups.poll(lease, call, wait) for call in ("first", "next")] == answers
