"""No script works in proportion to a run's size, and the reaper finishes what a killed caller began.

A script's time depends on the machine, so these tests count its commands.
"""

from dataclasses import replace

import pytest

from awp_celery import Client, UnknownRun
from awp_celery.engine.run import MOST_DRAFTS
from awp_celery.runlog.events import Decision, Draft, Ending, Kind
from awp_celery.runlog.fold import fold
from awp_celery.store.children import Child
from awp_celery.store.leases import LeaseGone, Parked
from awp_celery.store.log import signal_wakeup
from awp_celery.store.pieces import digest_of
from awp_celery.store.wakeups import Wait
from tests.store.support import RUN, Bench, scheduling
from tests.support.folders import graph_files, write

# Redis runs a few hundred commands of a script in a millisecond.
MOST_COMMANDS = 6000
WIDE = 450


def count_commands(server, store):
    """Gives a list that grows by the number of commands of each script that the store runs."""
    counts, scripts = [], store.connection._scripts
    run = scripts.run

    def counted(*args):
        before = server.redis.info("stats")["total_commands_processed"]
        reply = run(*args)
        counts.append(server.redis.info("stats")["total_commands_processed"] - before)
        return reply

    scripts.run = counted
    return counts


@pytest.fixture
def client(server):
    with Client(server.url) as opened:
        yield opened


@pytest.fixture
def wide(client, tmp_path):
    """A fan-out that nobody has advanced yet."""
    fan_out = {"enabled": True, "source_field": "parts"}
    files = graph_files({"each": {"fan_out": fan_out}}, execution={"mode": "parallel"})
    return client.submit(write(tmp_path / "flow", files), "Work", state={"parts": list(range(WIDE))})


def scheduled(client, handle):
    events = client._link.store.log.read(handle.run_id).events
    return [event.data["spec"]["id"] for event in events if event.kind == Kind.STEP_SCHEDULED]


def test_a_wide_round_is_scheduled_cancelled_and_retried_in_batches(server, client, wide):
    counts = count_commands(server, client._link.store)
    items = [f"each[{number}]" for number in range(WIDE)]

    client._link.coordinator.advance(wide.run_id)
    assert scheduled(client, wide) == items
    assert wide.cancel().status == "cancelled"
    assert not server.redis.keys("awp:step:*") + server.redis.keys("awp:backlog:*")
    wide.retry()
    client._link.coordinator.advance(wide.run_id)

    assert scheduled(client, wide) == items * 2
    assert 0 < max(counts) < MOST_COMMANDS


@pytest.mark.parametrize("is_cancelled", [False, True])
def test_a_run_stays_due_when_its_coordinator_dies_between_batches(
    server, client, wide, monkeypatch, is_cancelled
):
    log, coordinator = client._link.store.log, client._link.coordinator
    if is_cancelled:
        coordinator.advance(wide.run_id)
        log.cancel(wide.run_id, Ending("cancelled"))
    append = log.append

    def die_after_appending(*args, **options):
        append(*args, **options)
        raise SystemExit

    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(log, "append", die_after_appending)
        coordinator.advance(wide.run_id)
    assert len(server.redis.keys("awp:step:*")) == (WIDE - MOST_DRAFTS if is_cancelled else MOST_DRAFTS)
    assert server.redis.zscore("awp:due", wide.run_id)

    with Client(server.url) as other:
        other._link.coordinator.advance(wide.run_id)
    assert len(scheduled(client, wide)) == WIDE
    assert wide.status().status == ("cancelled" if is_cancelled else "pending")


def with_children(bench, count):
    """Give the bench's run this many steps, each with a child run. Gives the children's ids."""
    steps = [f"s{number}" for number in range(count)]
    children = [f"{RUN}.{step}" for step in steps]
    for lease, child in zip(bench.start(*steps), children, strict=True):
        bench.store.children.spawn(lease, Child(child, bench.spec, {}), 0)
    return children


def decide(bench, run_id, *drafts):
    facts = fold(run_id, bench.store.log.read(run_id).events)
    return bench.store.log.append(facts, Decision(list(drafts)))


@pytest.mark.slow
def test_a_cancel_reaches_every_child_of_a_large_tree(server, client, tmp_path):
    handle = client.submit(write(tmp_path / "flow", graph_files({"only": []})), "Work")
    link = client._link
    link.coordinator.advance(handle.run_id)
    lease = link.store.leases.claim(handle.run_id, "only", "token", "worker")
    spec = fold(handle.run_id, link.store.log.read(handle.run_id).events).spec
    child_spec = replace(spec, parent=handle.run_id)
    children = [f"{handle.run_id}.{number}" for number in range(WIDE)]
    for child in children:
        link.store.children.spawn(lease, Child(child, child_spec, {}), 0)
    counts = count_commands(server, link.store)

    assert handle.cancel().status == "cancelled"
    assert {server.redis.hget(f"awp:run:{child}", "status") for child in children} == {b"cancelled"}
    assert max(counts) < MOST_COMMANDS


def test_settling_a_stopped_runs_steps_stops_the_children_that_the_cancel_left(server):
    bench = Bench(server)
    children = with_children(bench, 250)

    def stopping():
        return sum(server.redis.hexists(f"awp:run:{child}", "stopping") for child in children)

    bench.store.log.cancel(RUN, Ending("cancelled"))
    assert stopping() == 200
    bench.append(*(Draft(Kind.STEP_SETTLED, {"step": f"s{n}", "status": "cancelled"}) for n in range(250)))
    assert stopping() == 250


def test_a_child_that_the_cancel_has_not_reached_begins_no_call(server):
    bench = Bench(server)
    leases = []
    for child in with_children(bench, 203):
        decide(bench, child, scheduling("work"))
        leases.append(bench.store.leases.claim(child, "work", "token", "worker"))

    bench.store.log.cancel(RUN, Ending("cancelled"))

    unreached = [lease for lease in leases if not server.redis.hexists(f"awp:run:{lease.run}", "stopping")]
    assert len(unreached) == 3
    for lease in unreached:
        with pytest.raises(LeaseGone):
            bench.begin(lease)


def test_calls_in_flight_are_counted_and_not_searched_for(server):
    bench = Bench(server)
    finished, lost = bench.start("finished", "lost")
    bench.repeats = 2

    def open_calls():
        return int(server.redis.hget(f"awp:run:{RUN}", "open_calls"))

    bench.begin(finished)
    bench.begin(lost)
    assert open_calls() == 2
    bench.finish(finished, {"tokens": 1})
    assert open_calls() == 1
    bench.sweep_for(25)
    assert open_calls() == 0


def test_a_stopped_backlog_hands_the_window_on_to_a_sibling(server):
    bench = Bench(server)
    stopped, sibling = with_children(bench, 2)
    steps = [f"w{number}" for number in range(200)]
    decide(bench, stopped, *map(scheduling, steps))
    assert decide(bench, sibling, *map(scheduling, steps)).messages == []

    bench.store.log.cancel(stopped, Ending("cancelled"))
    settling = [Draft(Kind.STEP_SETTLED, {"step": step, "status": "cancelled"}) for step in sorted(steps)]
    sent = decide(bench, stopped, *settling).messages

    assert [(message.run, message.step) for message in sent] == [(sibling, step) for step in steps[:64]]


@pytest.mark.parametrize("finisher", ["caller", "reaper", "next run of that id"])
def test_a_large_tree_is_gone_from_the_first_batch_of_its_deletion(server, finisher):
    bench = Bench(server)
    [lease] = bench.start("parent")
    for number in range(WIDE):
        bench.store.children.spawn(lease, Child(f"{RUN}.{number}", bench.spec, {}), 0)
    bench.append(Draft(Kind.STEP_SETTLED, {"step": "parent", "status": "failed"}))
    bench.append(Draft(Kind.RUN_ENDED, {"status": "failed"}))

    assert bench.store.connection.script("delete_run", {"run": RUN}).value == "deleting"
    left = [child.decode() for child in server.redis.smembers(f"awp:tree:{RUN}")]
    assert len(left) == WIDE - 200
    for run_id in (RUN, left[0]):
        with pytest.raises(UnknownRun):
            bench.store.log.read(run_id)
    with pytest.raises(UnknownRun):
        bench.store.log.reopen(RUN, {})

    if finisher == "caller":
        bench.store.log.delete(RUN)
    elif finisher == "reaper":
        bench.sweep_for(2)
    else:
        assert bench.store.log.create(RUN, bench.spec)
        assert len(bench.events()) == 1
    assert not server.redis.keys(f"awp:*{RUN}.*") + server.redis.keys("awp:deleting")
    assert bool(server.redis.keys(f"awp:*{RUN}")) == (finisher == "next run of that id")


def test_a_signal_wakes_a_crowd_in_batches_and_each_sleeper_once(server):
    bench, wait = Bench(server), Wait("signal", "It waits.", signal_wakeup("go"))
    steps = [f"s{number}" for number in range(WIDE)]
    for lease in bench.start(*steps):
        with pytest.raises(Parked):
            bench.store.wakeups.take(lease, f"{lease.step}|wait", wait, 0)
    counts = count_commands(server, bench.store)

    bench.store.log.signal(RUN, "go", 1, None)
    assert len(bench.events(Kind.STEP_WOKEN)) == 200
    bench.sweep_for(2)

    assert sorted(event.data["step"] for event in bench.events(Kind.STEP_WOKEN)) == sorted(steps)
    assert max(counts) < MOST_COMMANDS and not server.redis.exists("awp:rousing")


def test_a_fork_of_many_steps_is_created_whole_by_a_short_script(server):
    bench = Bench(server)
    records = {f"call-{number}": {"text": "x" * 9000 * (number == 7)} for number in range(7000)}
    files = {digest_of(call.encode()): call.encode() for call in records}
    counts = count_commands(server, bench.store)

    assert bench.store.log.create("fork", bench.spec, files, journal=records)
    assert not bench.store.log.create("fork", bench.spec, journal=records)

    assert max(counts) < MOST_COMMANDS
    assert server.redis.hlen("awp:journal:fork") == len(records)
    assert bench.store.journal.get("fork", "call-7") == records["call-7"]
    assert server.redis.ttl("awp:journal:fork") == -1 and not server.redis.keys("awp:upload:*")
