"""Limiters, circuit breakers and the list of workers, on a clock that the test moves."""

import pytest

from awp_celery.runlog.events import Outcome
from awp_celery.store.journal import Recorded
from awp_celery.store.leases import LeaseGone
from awp_celery.store.presence import Worker
from awp_celery.store.throttles import Breaker, Limiter
from tests.store.support import Bench, pass_time, quote

FAILED = Outcome("failed", "provider_error")
BREAKER = Breaker("flow|", threshold=2, reset_ms=60_000, trials=1, trial_ms=600_000)


@pytest.fixture(params=[1, 2], ids=["once", "every script twice"])
def bench(server, request):
    made = Bench(server)
    made.repeats = request.param
    return made


def start(bench, *steps):
    repeats, bench.repeats = bench.repeats, 1
    leases = []
    for step in steps:
        leases += bench.start(step)
    bench.repeats = repeats
    bench.sent()
    return leases


def gets_permit(bench, lease, *limiters, call="call"):
    """The answer to a model call under these limiters, or False if the step was parked."""
    pass_time(bench.server, 0.001)
    try:
        return bench.store.journal.begin_call(lease, f"{lease.step}|{call}", quote(), 0, limiters)
    except LeaseGone:
        return False


def called_after(bench, seconds):
    """The steps whose turn has come. A repeated script loses its messages, so this reads their state."""
    pass_time(bench.server, seconds)
    bench.store.due.sweep()
    steps = [event.data["spec"]["id"] for event in bench.events("step.scheduled")]
    return [lease for lease in map(bench.claim, steps) if lease]


def names(leases):
    return [lease.step for lease in leases]


def keep(bench, *leases):
    for lease in leases:
        bench.finish(lease, {"tokens": 50})
        settle(bench, lease, Outcome("complete"))


def settle(bench, lease, outcome):
    repeats, bench.repeats = bench.repeats, 1
    bench.store.leases.settle(lease, outcome)
    bench.repeats = repeats


def test_waiters_come_back_in_order_and_spaced_out(bench):
    rate = Limiter("rate", "wait", 2, 60_000)
    a, b, z, y, late = start(bench, "a", "b", "z", "y", "late")
    assert [bool(gets_permit(bench, each, rate)) for each in (a, b, z, y)] == [True, True, False, False]
    keep(bench, a, b)
    assert called_after(bench, 59) == []

    bench.store.leases.renew([late])
    [z] = called_after(bench, 1)
    assert not gets_permit(bench, late, rate)  # there is room, but it is not its turn
    assert z.step == "z"
    assert gets_permit(bench, z, rate)
    keep(bench, z)

    assert called_after(bench, 29) == []
    assert names(called_after(bench, 1)) == ["y"]


def test_a_replayed_call_is_not_counted(bench):
    rate = Limiter("rate", "wait", 1, 60_000)
    [a] = start(bench, "a")
    assert gets_permit(bench, a, rate)
    bench.finish(a, {"tokens": 50})

    assert isinstance(gets_permit(bench, a, rate), Recorded)
    assert not gets_permit(bench, a, rate, call="next")


def test_tokens_count_as_reserved_and_then_as_billed(bench):
    tokens = Limiter("tokens", "wait", 600, 60_000, "tokens")
    a, b = start(bench, "a", "b")
    assert gets_permit(bench, a, tokens)
    assert not gets_permit(bench, b, tokens)

    keep(bench, a)

    [b] = called_after(bench, 0)
    assert gets_permit(bench, b, tokens)


def test_a_call_larger_than_the_limit_goes_alone(bench):
    tokens = Limiter("tokens", "wait", 100, 60_000, "tokens")

    assert [bool(gets_permit(bench, each, tokens)) for each in start(bench, "a", "b")] == [True, False]


def test_a_dead_workers_place_is_freed(bench):
    one = Limiter("places", "wait", 1)
    a, b = start(bench, "a", "b")
    assert gets_permit(bench, a, one)
    assert not gets_permit(bench, b, one)

    bench.sweep_for(11)

    assert not gets_permit(bench, bench.claim("a"), one)
    assert gets_permit(bench, bench.claim("b"), one)


def test_a_waiter_that_never_comes_does_not_hold_up_the_line(bench):
    one = Limiter("places", "wait", 1)
    a, b, c = start(bench, "a", "b", "c")
    assert [bool(gets_permit(bench, each, one)) for each in (a, b, c)] == [True, False, False]
    keep(bench, a)
    assert bench.claim("c") is None

    bench.sweep_for(11)

    assert gets_permit(bench, bench.claim("c"), one)
    assert not gets_permit(bench, bench.claim("b"), one)


def test_a_breaker_opens_tries_and_closes(bench):
    def admit(lease):
        return bench.store.throttles.admit(lease, [], BREAKER, 0)

    a, b, c, d, e, f, g, h, i = start(bench, *"abcdefghi")
    for lease, outcome in ((a, FAILED), (b, Outcome("failed", "budget_exhausted")), (c, FAILED)):
        assert admit(lease) is None
        settle(bench, lease, outcome)
    assert 59_990 < admit(d) <= 60_000

    pass_time(bench.server, 60)
    assert (admit(e), admit(f)) == (None, 0)
    settle(bench, e, FAILED)
    assert 59_990 < admit(f) <= 60_000

    pass_time(bench.server, 60)
    assert admit(f) is None
    settle(bench, f, Outcome("cancelled"))
    assert admit(g) is None
    settle(bench, g, Outcome("complete"))
    assert (admit(h), admit(i)) == (None, None)


def test_a_worker_that_goes_quiet_is_no_longer_listed(bench):
    presence = bench.store.presence
    presence.announce("1", Worker("w@host", ["gpu"], "threads", 4, "1.0"))
    assert presence.served_queues() == {"gpu"}

    pass_time(bench.server, 11)

    assert presence.workers() == []
