"""A dead process is known by its closed connection, and a living one is never taken for dead.

The lease is an hour here. So a step that moves was taken early, and no test has to time that.
"""

import os
import signal
import subprocess
import sys
import time

import psutil
import pytest

from awp_celery.store.keys import key
from tests.chaos.links import Link
from tests.faults.support import PoolFleet, graph, kinds
from tests.support.fleet import wait_for_event
from tests.support.folders import OK
from tests.support.processes import until

pytestmark = pytest.mark.slow
# Well over the time for which a lifeline must be closed.
WATCH_MS = 4000


@pytest.fixture
def patient(tmp_path, pool):
    with PoolFleet(tmp_path, pool, AWP_LEASE_SECONDS="3600") as fleet:
        yield fleet


def pid_in(started):
    return int(started.data["worker"].rpartition(":")[2])


def ties(fleet):
    return fleet.server.redis.zcard(key("tied"))


def let_the_reapers_look(fleet):
    def last_sweep():
        return int(fleet.server.redis.hget(key("reaper"), "swept"))

    enough = time.time() * 1000 + WATCH_MS
    until(lambda: last_sweep() > enough, "the sweeps")


def one_call_in_flight(fleet, hold, **options):
    """Gives the gate, the run and the worker that has the call. Another worker stands by."""
    gate = hold(fleet.model)
    holder = fleet.start(**options)
    handle = fleet.submit(graph({"only": []}))
    gate.wait_for()
    fleet.start()
    until(lambda: ties(fleet))
    return gate, handle, holder


def assert_nothing_was_lost(fleet, gate, handle):
    gate.open()
    assert handle.result(60).state["only"] == OK
    assert (len(fleet.model.calls), kinds(handle)["step.lost"]) == (1, 0)


def test_the_step_of_a_killed_process_moves_without_waiting_for_its_lease(patient, hold):
    gate, handle, _ = one_call_in_flight(patient, hold)
    os.kill(pid_in(wait_for_event(handle, "step.started")), signal.SIGKILL)  # under prefork, only the child
    gate.wait_for(2)
    gate.open()
    assert handle.result(60).status == "complete"
    assert (kinds(handle)["step.lost"], ties(patient)) == (1, 0)


@pytest.mark.parametrize("pool", ["threads"])
def test_a_worker_that_starts_after_the_death_takes_over_too(patient, hold):
    gate = hold(patient.model)
    worker = patient.start()
    handle = patient.submit(graph({"only": []}))
    gate.wait_for()
    until(lambda: ties(patient))
    worker.kill()
    patient.start()
    gate.wait_for(2)
    assert kinds(handle)["step.lost"] == 1


@pytest.mark.parametrize("pool", ["threads"])
@pytest.mark.parametrize("meanwhile", ["nothing", "reset", "restart", "idle_timeout"])
def test_a_frozen_worker_keeps_its_lease(patient, hold, meanwhile):
    """It stands for one whose GIL is busy too: neither can open a new connection."""
    patient.sync_every_write()
    gate, handle, holder = one_call_in_flight(patient, hold)
    os.killpg(holder.pid, signal.SIGSTOP)
    if meanwhile == "reset":
        assert patient.server.redis.client_kill_filter(_type="pubsub") >= 2
    elif meanwhile == "restart":
        patient.server.kill()
        patient.server.start()
    elif meanwhile == "idle_timeout":
        patient.server.redis.config_set("timeout", 1)
    let_the_reapers_look(patient)
    os.killpg(holder.pid, signal.SIGCONT)
    assert_nothing_was_lost(patient, gate, handle)


@pytest.mark.parametrize("fault", ["reset", "silence"])
def test_a_worker_whose_own_link_fails_loses_nothing(patient, hold, fault):
    link = Link(patient.server.port)
    try:
        gate, handle, _ = one_call_in_flight(patient, hold, env={"AWP_REDIS_URL": link.url})
        if fault == "reset":
            link.break_for(0.3)
        else:
            link.silence_for(WATCH_MS / 1000)
        let_the_reapers_look(patient)
        until(lambda: ties(patient), "the lease to be tied again")
        assert_nothing_was_lost(patient, gate, handle)
    finally:
        link.close()


@pytest.mark.parametrize("pool", ["threads"])
def test_a_user_who_may_not_ask_for_subscribers_is_warned_and_loses_nothing(patient, hold):
    patient.server.redis.execute_command("ACL", "SETUSER", "default", "-pubsub")
    gate = hold(patient.model)
    holder, _ = patient.start_many(2)
    handle = patient.submit(graph({"only": []}))
    gate.wait_for()
    let_the_reapers_look(patient)
    assert holder.log.count("Redis cannot tell when this process dies") == 1
    assert_nothing_was_lost(patient, gate, handle)


PARENT_OF_TWO = """
import os, subprocess, sys
from awp_celery.fleet.duties.lifeline import Lifeline
from awp_celery.settings import Settings
from awp_celery.store.store import Store

settings = Settings(redis_url=sys.argv[1])
lifeline = Lifeline(settings, Store(settings, print, patient=True))
lifeline.start()
while not lifeline.is_open:
    os.sched_yield()
subprocess.Popen([sys.executable, "-c", "import sys; sys.stdin.read()"], close_fds=False)
if os.fork() == 0:
    print(lifeline.id, flush=True)
sys.stdin.read()
"""


def test_children_that_outlive_a_process_neither_close_its_lifeline_nor_keep_it_open(server):
    argv = [sys.executable, "-c", PARENT_OF_TWO, server.url]
    with subprocess.Popen(argv, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as parent:
        channel = key("lifeline", parent.stdout.readline().strip())
        children = psutil.Process(parent.pid).children()
        assert server.redis.pubsub_numsub(channel)[0][1] == 1
        parent.kill()
        until(lambda: server.redis.pubsub_numsub(channel)[0][1] == 0, "the lifeline to close")
        assert [child.is_running() for child in children] == [True, True]


def on_their_last_try(fleet, hold, width):
    """Gives the gate, the run and the worker once two workers have died with all of the run's calls in flight."""
    gate = hold(fleet.model)
    worker = fleet.start(slots=width)
    handle = fleet.submit(graph({f"n{number}": [] for number in range(width)}))
    for deaths in (1, 2):
        gate.wait_for(width * deaths)
        until(lambda: ties(fleet) == width)
        worker.kill()
        worker = fleet.start(slots=width)
    return gate, handle, worker


def last_tries_of(worker):
    family = psutil.Process(worker.pid).children(recursive=True)
    return [each for each in family if "awp_celery.fleet.last_try" in each.cmdline()]


def test_a_worker_runs_four_last_tries_at_a_time_and_the_rest_wait_unblamed(patient, hold):
    gate, handle, worker = on_their_last_try(patient, hold, 6)
    gate.wait_for(2 * 6 + 4)
    wait_for_event(handle, "step.waiting", times=2, reason="last_try")
    assert len(last_tries_of(worker)) == 4

    # A third death would fail any step that lost its lease by it. The subprocesses outlive it.
    worker.kill()
    patient.start()
    let_the_reapers_look(patient)
    assert kinds(handle)["step.lost"] == 2 * 6
    gate.open()
    assert handle.result(60).status == "complete"
    assert len(patient.model.calls) == 3 * 6


@pytest.mark.parametrize("pool", ["threads"])
def test_a_last_try_that_dies_with_its_worker_is_not_waited_for(patient, hold):
    gate, handle, worker = on_their_last_try(patient, hold, 1)
    gate.wait_for(3)
    [last_try] = last_tries_of(worker)
    until(lambda: ties(patient))
    worker.kill()
    last_try.kill()
    patient.start()
    assert handle.result(60).steps[0].reason == "worker_lost"
