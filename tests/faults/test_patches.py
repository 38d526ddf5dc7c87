"""Each patch to Celery or kombu is shown to be needed, by a worker that lacks it."""

import inspect

import pytest
from celery import Celery

from awp_celery.fleet.celery_app import patches
from tests.faults.support import SHORT, PoolFleet, graph, pool_of
from tests.support.processes import until


@pytest.fixture
def bare(tmp_path):
    with PoolFleet(tmp_path, "threads", **SHORT) as fleet:
        yield fleet


def lacking(patch):
    return {"app": "tests.faults.apps.unpatched", "env": {"WITHOUT_PATCH": patch}}


def with_and_without(fleet, patch, *flags):
    workers = fleet.add_worker(*flags), fleet.add_worker(*flags, **lacking(patch))
    return [worker.ready() for worker in workers]


def test_every_patch_has_a_test():
    for name, function in inspect.getmembers(patches, callable):
        if function.__module__ == patches.__name__ and not name.startswith("_"):
            assert f"test_{name}" in globals()


def test_survive_redis_restart(own, hold):
    """It takes a message in hand and a slot to spare. test_redis_loss.py has patched workers in that state."""
    gate = hold(own.model)
    worker = own.start(**lacking("survive_redis_restart"))
    own.submit(graph({"only": []}))
    gate.wait_for()
    own.server.kill()
    until(lambda: "Unrecoverable error: AttributeError" in worker.log, "the worker to fail", 30)


@pytest.mark.slow
def test_survive_full_redis(bare):
    """test_redis_loss.py has patched workers in that state."""
    bare.server.redis.config_set("maxmemory", 1)
    worker = bare.add_worker(**lacking("survive_full_redis"))
    until(lambda: "Unrecoverable error" in worker.log, "the worker to fail", 30)
    assert "OutOfMemoryError" in worker.log


def test_asks_for_prefork(bare):
    workers = with_and_without(bare, "asks_for_prefork", "--pool", "prefork", "-c", "1")
    assert [pool_of(worker) for worker in workers] == ["prefork", "threads"]


def test_has_chosen_queues():
    """The public `consume_from` is the same with and without `-Q celery`."""
    plain, chosen = (Celery(broker="memory://", set_as_current=False) for _ in range(2))
    chosen.select_queues(["celery"])
    assert list(plain.amqp.queues.consume_from) == list(chosen.amqp.queues.consume_from)
    assert [patches.has_chosen_queues(app) for app in (plain, chosen)] == [False, True]


def test_skip_mingle_and_gossip(bare):
    workers = with_and_without(bare, "skip_mingle_and_gossip")
    assert ["mingle: searching" in worker.log for worker in workers] == [False, True]
    # There is one pattern for the remote control of both, and one for the gossip of one. Each comes after "ready".
    until(lambda: bare.server.redis.pubsub_numpat() >= 2, "the subscriptions")
    assert bare.server.redis.pubsub_numpat() == 2


@pytest.mark.parametrize(("options", "copies"), [({}, 0), (lacking("skip_ack_bookkeeping"), 1)])
def test_skip_ack_bookkeeping(bare, hold, options, copies):
    gate = hold(bare.model)
    bare.start(**options)
    bare.submit(graph({"only": []}))
    gate.wait_for()
    # The step was handed the slot of the run's first task, whose message is therefore not yet acknowledged.
    assert sum(b"awp.coordinate" in message for message in bare.server.redis.hvals("unacked.awp")) == copies
