"""The step machine: claims, lost leases, retries and lost task messages."""

import pytest

from awp_celery.runlog.events import Ending, Kind, Outcome
from awp_celery.store.leases import LeaseGone
from tests.store.support import RUN, Bench, pass_time, scheduling, snapshot


@pytest.mark.parametrize(
    "write",
    [
        lambda bench, lease: bench.begin(lease, "another"),
        lambda bench, lease: bench.finish(lease, {"tokens": 1}),
        lambda bench, lease: bench.store.leases.settle(lease, Outcome("complete", output="x" * 20_000)),
        lambda bench, lease: bench.store.leases.wait(lease, 1, "rate_limit", "later", 0),
        lambda bench, lease: bench.store.leases.retry(lease, 1, Outcome("failed")),
        lambda bench, lease: bench.store.leases.abandon(lease),
    ],
)
def test_a_stale_token_changes_nothing(server, write):
    bench = Bench(server, tokens=5000)
    [stale] = bench.start("a")
    bench.begin(stale)
    bench.sweep_for(11)
    assert bench.store.leases.renew([stale, bench.claim("a")]) == {stale.token}
    before = snapshot(server)
    with pytest.raises(LeaseGone):
        write(bench, stale)
    assert snapshot(server) == before


def test_only_a_repeat_of_the_same_claim_gets_a_held_lease(server):
    bench = Bench(server)
    [a] = bench.start("a")
    assert bench.claim("a") is None
    assert bench.store.leases.claim(RUN, "a", a.token, "worker") == a
    assert len(bench.events(Kind.STEP_STARTED)) == 1


def test_after_an_outage_workers_get_a_lease_s_time_to_check_in(server):
    bench = Bench(server)
    alive, _ = bench.start("alive", "dead")
    pass_time(server, 60)
    bench.sweep_for(5)
    assert bench.store.leases.renew([alive]) == set()
    bench.sweep_for(6)
    assert bench.sent() == ["dead"]


def test_three_losses_in_a_row_fail_a_step_and_progress_resets_the_count(server):
    bench = Bench(server)
    [lease] = bench.start("a")
    last_tries = []
    for number in range(5):
        last_tries.append(lease.last_try)
        if number == 2:
            bench.begin(lease)
            bench.finish(lease, {})
        bench.store.leases.abandon(lease)
        lease = bench.claim("a")
    assert last_tries == [False, False, True, False, True]
    assert bench.events()[-1].data["reason"] == "worker_lost"


def test_a_retry_fires_on_time_in_a_new_generation(server):
    bench = Bench(server)
    bench.store.leases.retry(*bench.start("a"), 5, Outcome("failed", "timeout", "late"))
    bench.sweep_for(4)
    assert bench.claim("a") is None
    bench.sweep_for(1)
    lease = bench.claim("a")
    assert (bench.sent(), lease.generation, lease.failures) == (["a"], 1, 1)


def test_a_message_is_sent_again_once_a_later_one_has_overtaken_it(server):
    bench = Bench(server)
    bench.append(scheduling("early"))
    bench.sweep_for(20)
    assert bench.sent() == []
    bench.start("late")
    bench.sweep_for(6)
    assert bench.sent() == ["early"]


@pytest.mark.parametrize("has_role", [True, False], ids=["this release", "the last release"])
@pytest.mark.parametrize(("kind", "sent_again"), [("node", ["early"]), ("manager", [])])
def test_a_managers_claim_does_not_show_that_a_message_was_lost(server, has_role, kind, sent_again):
    bench = Bench(server)
    bench.append(scheduling("early"))
    bench.sweep_for(20)
    bench.append(scheduling("late", kind))
    if not has_role:
        assert server.redis.hdel(f"awp:step:{RUN}|late", "role")
    assert bench.claim("late")
    bench.sweep_for(6)
    assert bench.sent() == sent_again


def test_a_cancel_admits_no_step_and_no_call_but_records_one_in_flight(server):
    bench = Bench(server, tokens=5000)
    [a] = bench.start("a")
    bench.append(scheduling("b"))
    bench.begin(a)
    assert list(bench.store.log.cancel(RUN, Ending("cancelled"))) == [RUN]
    assert bench.claim("b") is None
    bench.finish(a, {"tokens": 120})
    with pytest.raises(LeaseGone):
        bench.begin(a, "next")
    assert bench.balance() == (4880, 0, 120)
