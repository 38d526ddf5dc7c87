"""What the scripts make of a lifeline that is open or closed, and the places for last tries."""

import pytest

from awp_celery.runlog.events import Kind, Outcome
from awp_celery.store.keys import key
from awp_celery.store.leases import Parked
from awp_celery.store.lifelines import Subscription
from tests.store.support import RUN, Bench, pass_time, scheduling
from tests.support.processes import until


class Process:
    """A lifeline, and the leases that are tied to it."""

    def __init__(self, bench, name):
        self.bench, self.name = bench, name
        self.subscription = Subscription(bench.store.connection, name)
        assert self.subscription.open(was_reset=False)

    def start(self, *steps):
        self.bench.append(*map(scheduling, steps))
        leases = [
            self.bench.store.leases.claim(RUN, step, f"{self.name}.{step}", self.name) for step in steps
        ]
        self.bench.sent()
        return leases

    def close(self):
        self.subscription.close()
        channel = key("lifeline", self.name)
        until(lambda: self.bench.server.redis.pubsub_numsub(channel)[0][1] == 0)

    def sweep_for(self, seconds):
        """Gives the steps that were sent again."""
        for _ in range(round(seconds * 4)):
            pass_time(self.bench.server, 0.25)
            self.bench.store.due.sweep(self.name)
        return self.bench.sent()


@pytest.fixture
def bench(server):
    return Bench(server)


@pytest.fixture
def holder(bench):
    process = Process(bench, "holder")
    yield process
    process.close()


@pytest.fixture
def reaper(bench):
    process = Process(bench, "reaper")
    yield process
    process.close()


def test_only_the_leases_of_a_closed_lifeline_are_taken_early(bench, holder, reaper):
    holder.start("a", "b")
    reaper.start("living")
    bench.start("without-a-lifeline")
    holder.close()

    assert reaper.sweep_for(2) == []
    assert reaper.sweep_for(1) == ["a", "b"]
    assert reaper.sweep_for(6) == []


def test_many_leases_are_taken_in_batches_with_no_pause(bench, holder, reaper):
    holder.start(*(f"s{number}" for number in range(60)))
    holder.start(*(f"t{number}" for number in range(60)))
    holder.close()
    while not bench.events(Kind.STEP_LOST):
        reaper.sweep_for(0.25)
    assert len(bench.events(Kind.STEP_LOST)) == 100
    bench.store.due.sweep(reaper.name)
    assert len(bench.events(Kind.STEP_LOST)) == 120


def test_a_lease_that_ends_leaves_no_tie(bench, holder):
    settled, parked = holder.start("a", "b")
    assert bench.server.redis.zcard(key("tied")) == 2
    bench.store.leases.settle(settled, Outcome("complete"))
    bench.store.leases.wait(parked, 5, "timer", "", 0)
    assert not bench.server.redis.exists(key("tied"))


def test_a_renewal_shows_that_a_process_with_a_closed_lifeline_lives(bench, holder, reaper):
    leases = holder.start("a")
    holder.close()
    reaper.sweep_for(1)
    bench.store.leases.renew(leases)
    assert reaper.sweep_for(9) == []


def test_a_process_that_stalled_before_its_lifeline_closed_keeps_its_full_lease(holder, reaper):
    holder.start("a")
    reaper.sweep_for(3)
    holder.close()
    assert reaper.sweep_for(6) == []
    assert reaper.sweep_for(2) == ["a"]


def test_a_reset_of_all_lifelines_spares_a_process_that_is_too_busy_to_reconnect(holder, reaper):
    holder.start("a")
    holder.close()
    reaper.close()
    assert reaper.sweep_for(4) == []
    reaper.subscription.open(was_reset=True)
    assert reaper.sweep_for(5) == []


def test_a_newcomer_on_another_server_spares_the_leases_from_before(bench, holder, reaper):
    holder.start("a")
    holder.close()
    reaper.close()
    bench.server.redis.hset(key("reaper"), "server", "the primary before a failover")
    reaper.subscription.open(was_reset=False)
    assert reaper.sweep_for(9) == []


def test_the_first_renewal_after_a_reset_ties_the_lease_again(bench, holder, reaper):
    leases = holder.start("a")
    holder.close()
    holder.subscription.open(was_reset=True)
    bench.store.leases.renew(leases)
    holder.close()
    assert reaper.sweep_for(3) == ["a"]


def test_time_in_which_no_reaper_got_through_does_not_count(bench, holder, reaper):
    holder.start("a")
    holder.close()
    reaper.sweep_for(0.5)
    pass_time(bench.server, 5)
    assert reaper.sweep_for(0.5) == []


def test_a_last_try_is_tied_to_its_subprocess_and_not_to_its_worker(bench, holder, reaper):
    [lease] = holder.start("a")
    bench.store.leases.take_place(lease, "worker", 1)
    bench.store.leases.renew([lease])
    holder.close()
    assert reaper.sweep_for(4) == []

    subprocess = Process(bench, "subprocess")
    bench.store.leases.adopt(RUN, "a", lease.token, subprocess.name)
    subprocess.close()
    assert reaper.sweep_for(3) == ["a"]


def on_their_last_try(bench, *steps):
    leases = bench.start(*steps)
    for _ in range(2):
        for lease in leases:
            bench.store.leases.abandon(lease)
        leases = [bench.claim(step) for step in steps]
    bench.sent()
    return leases


def wait_for_a_place(bench, *leases):
    for lease in leases:
        with pytest.raises(Parked):
            bench.store.leases.take_place(lease, "full", 1)


@pytest.mark.parametrize("repeats", [1, 2])
def test_steps_wait_in_line_for_a_place_with_no_loss_and_no_time_worked(bench, repeats):
    leases = bench.store.leases
    a, b, c = on_their_last_try(bench, "a", "b", "c")
    for _ in range(repeats):
        leases.take_place(a, "full", 1)
    wait_for_a_place(bench, b, c)
    leases.settle(a, Outcome("complete"))
    for _ in range(repeats):
        leases.leave_place(a)

    assert bench.sent() == ["b"]
    b = bench.claim("b")
    assert (b.last_try, b.worked_ms, len(bench.events(Kind.STEP_LOST))) == (True, 0, 6)
    leases.take_place(b, "full", 1)
    assert bench.sent() == ["c"]
    leases.take_place(bench.claim("c"), "another", 1)
    assert not bench.server.redis.keys("awp:last_try_line:*")


def test_only_the_first_in_line_asks_again_soon(bench):
    a, *others = on_their_last_try(bench, "a", "b", "c", "d")
    bench.store.leases.take_place(a, "full", 1)
    wait_for_a_place(bench, *others)
    bench.sweep_for(7)
    assert bench.sent() == ["b"]


def test_a_place_that_nobody_gives_back_lasts_as_long_as_its_lease(bench):
    a, b = on_their_last_try(bench, "a", "b")
    bench.store.leases.take_place(a, "full", 1)
    pass_time(bench.server, 60)
    wait_for_a_place(bench, b)
    bench.store.leases.settle(a, Outcome("complete"))
    bench.sweep_for(11)
    b = bench.claim("b")
    bench.store.leases.take_place(b, "full", 1)
    assert bench.server.redis.hkeys(key("last_tries")) == [b.token.encode()]
