"""A task that hands its slot on to the next step passes nobody over, and takes no more than its slot."""

import os
import re
import signal
import threading

import pytest

from awp_celery.store.keys import key
from tests.support.fleet import Fleet
from tests.support.folders import OK, asker, graph_files
from tests.support.processes import until


def chain(*names, **keys_by_name):
    nodes = {
        name: {"depends_on": list(names[place - 1 : place]) if place else [], **keys_by_name.get(name, {})}
        for place, name in enumerate(names)
    }
    return graph_files(nodes, execution={"scheduler": "ready_queue"})


@pytest.fixture
def release():
    event = threading.Event()
    yield event
    event.set()


@pytest.fixture
def fleet(tmp_path, release):
    """The model keeps each agent whose name begins with `held` waiting until `release` is set."""

    def script(call):
        if asker(call).startswith("held"):
            release.wait(60)
        return OK

    with Fleet(tmp_path) as fleet:
        fleet.model.script = script
        yield fleet
        release.set()


def askers(fleet):
    return [asker(call) for call in fleet.model.calls]


def tasks_run(worker):
    return re.findall(r"\.node\[([-0-9a-f]+)\] succeeded", worker.log)


def test_each_step_is_a_task_of_its_own_and_one_for_another_queue_goes_there(fleet):
    ours, theirs = fleet.add_worker(), fleet.add_worker("-Q", "gpu")
    ours.ready(), theirs.ready()

    assert fleet.run(chain("a", "b", "c", "d", c={"queue": "gpu"})).status == "complete"

    until(lambda: len(set(tasks_run(ours))) == 3 and len(tasks_run(theirs)) == 1, "four tasks")


def test_a_step_that_skips_the_broker_says_nothing_of_how_far_the_queue_is(fleet):
    """Otherwise the reaper would take every older task message in a long queue for lost."""
    fleet.add_workers(1)

    assert fleet.run(chain("a", "b", "c")).status == "complete"

    assert fleet.server.redis.hgetall(key("claimed")) == {}


def test_a_full_worker_lets_the_queue_go_first(fleet, release):
    fleet.add_workers(1, "-c", "1")
    long_run = fleet.submit(chain("held", "b", "c"))
    fleet.model.wait_for(1)
    urgent = fleet.submit(chain("urgent"), priority="high")
    release.set()

    assert (urgent.result(60).status, long_run.result(60).status) == ("complete", "complete")
    assert askers(fleet) == ["held", "urgent", "b", "c"]


def test_a_step_that_was_handed_on_keeps_its_slot_counted(fleet, release):
    fleet.add_workers(1, "-c", "2")
    runs = [fleet.submit(chain("a", "held_one"))]
    fleet.model.wait_for(2)
    runs.append(fleet.submit(chain("held_two")))
    fleet.model.wait_for(3)

    # Had the full worker taken this run's task message, it would lie there until the others end.
    left_in_the_queue = fleet.submit(chain("last"))
    fleet.add_workers(1)
    until(lambda: "last" in askers(fleet), "the other worker to run it")
    assert "coordinator[" in fleet.workers[1].log
    assert fleet.workers[0].log.count("] received") == 5

    release.set()
    assert {run.result(60).status for run in [*runs, left_in_the_queue]} == {"complete"}


def test_a_worker_that_is_shutting_down_leaves_the_next_step_to_another(fleet, release):
    (leaving,) = fleet.add_workers(1)
    run = fleet.submit(chain("held", "next"))
    fleet.model.wait_for(1)
    os.kill(leaving.pid, signal.SIGTERM)
    until(lambda: "Draining" in leaving.log, "the shutdown to begin")
    release.set()
    until(lambda: leaving.process.exit_code() is not None, "the worker to leave")

    assert askers(fleet) == ["held"]
    assert leaving.log.count(".node[") == 2  # One was received, and succeeded.
    fleet.add_workers(1)
    assert run.result(60).status == "complete"
