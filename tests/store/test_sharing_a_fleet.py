"""The window, priorities and tenants' limits, with the test as broker and workers."""

from dataclasses import replace

import pytest

from awp_celery.runlog.events import Decision, Ending, Outcome
from awp_celery.runlog.fold import fold
from awp_celery.settings import Settings
from awp_celery.store.journal import Reserved, Unaffordable
from awp_celery.store.leases import LeaseGone
from tests.store.support import RUN, Bench, clocked_store, pass_time, scheduling

DONE = Outcome("complete")


def bench_with(server, **tenants):
    bench = Bench(server)
    bench.store = clocked_store(Settings(redis_url=server.url, tenants=tenants), bench.published.extend)
    return bench


def schedule(bench, run_id, *steps, **terms):
    log = bench.store.log
    log.create(run_id, replace(bench.spec, **terms))
    facts = fold(run_id, log.read(run_id).events)
    bench.published += log.append(facts, Decision([scheduling(step) for step in steps])).messages


def claim(bench, run_id, step):
    return bench.store.leases.claim(run_id, step, f"token-{step}", "worker")


def test_a_small_run_waits_behind_one_window_of_a_wide_one_which_still_fills_the_fleet(server):
    bench, wide = Bench(server), [f"w{number}" for number in range(1000)]
    schedule(bench, "wide", *wide)
    schedule(bench, "small", "only")

    # Each claim adds to the list. No step settles, as on a fleet with a slot for each.
    order = [claim(bench, message.run, message.step).step for message in bench.published]

    assert order == [*wide[:64], "only", *wide[64:]]
    assert not server.redis.keys("awp:window:*") + server.redis.keys("awp:backlog:*")


def test_a_lost_window_is_sent_again_and_a_cancelled_backlog_is_never_sent(server):
    bench = Bench(server)
    schedule(bench, RUN, *(f"w{number:03}" for number in range(200)))
    window = bench.sent()
    pass_time(server, 100)
    bench.store.due.resend(bench.store.due.sweep().unclaimed["queue"])
    assert bench.sent() == window

    bench.store.log.cancel(RUN, Ending("cancelled"))
    settling = [
        replace(scheduling("x"), kind="step.settled", data={"step": f"w{n:03}", "status": "cancelled"})
        for n in range(200)
    ]
    assert bench.append(*settling).messages == []
    assert not server.redis.keys("awp:window:*") + server.redis.keys("awp:backlog:*")


@pytest.mark.parametrize(
    ("claimed", "lost"),
    [("high", ["high"]), ("normal", ["high", "normal"]), ("low", ["high", "low", "normal"])],
)
def test_a_claim_shows_loss_only_at_its_own_priority_and_above(server, claimed, lost):
    bench = Bench(server)
    for priority in ("high", "normal", "low"):
        schedule(bench, priority, priority, priority=priority)
    pass_time(server, 4)
    schedule(bench, "later", "step", priority=claimed)
    claim(bench, "later", "step")
    bench.sent()
    bench.store.due.sweep()

    assert sorted(bench.sent()) == lost


def test_a_tenants_steps_take_turns_by_priority_and_other_tenants_do_not_wait(server):
    bench = bench_with(server, **{"*": {"concurrency": 1}})
    schedule(bench, "one", "a", "b", tenant="acme")
    schedule(bench, "urgent", "c", tenant="acme", priority="high")
    schedule(bench, "other", "d", tenant="globex")
    a, b, c, d = [claim(bench, message.run, message.step) for message in bench.published]
    assert (bool(a), b, c, bool(d)) == (True, None, None, True)
    bench.sent()

    bench.store.leases.wait(a, 1000, "timer", "", 0)
    assert bench.sent() == ["c"]
    bench.store.leases.settle(claim(bench, "urgent", "c"), DONE)
    assert bench.sent() == ["b"]


def test_a_daily_budget_is_waited_for_then_lowered_then_refused_until_the_next_day(server):
    bench = bench_with(server, acme={"daily_tokens": 800})
    for name in "ab":
        schedule(bench, name, name, tenant="acme")
    a = claim(bench, "a", "a")
    assert bench.begin(a) == Reserved(400)
    with pytest.raises(LeaseGone):
        bench.begin(claim(bench, "b", "b"))
    bench.sent()

    bench.finish(a, {"tokens": 500})
    assert bench.sent() == ["b"]
    b = claim(bench, "b", "b")
    assert bench.begin(b) == Reserved(200)
    bench.finish(b, {"tokens": 250})
    assert bench.begin(a, "next") == Unaffordable("tokens", free=50, need=150, tenant="acme")
    pass_time(server, 86_400)
    assert bench.begin(a, "next") == Reserved(400)
