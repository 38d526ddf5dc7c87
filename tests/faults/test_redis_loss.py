"""Redis is killed, unreachable or full."""

import os
import signal
import time

import pytest
from celery import Celery

from awp_celery import Client, StoreUnavailable
from tests.faults.support import LEASE_SECONDS, capped, graph, kinds, loop
from tests.support.folders import asker, complete, delegate, managed, write
from tests.support.processes import Server, command, until
from tests.support.slow import slow


def test_redis_is_killed_with_calls_in_flight_and_returns_after_a_lease(own, hold):
    own.sync_every_write()
    workers = own.start_many(2, slots=3)
    script = managed(delegate("early_w", "late_w"), complete())
    # Some replies arrive during the outage, and some after it.
    late = hold(own.model, lambda call: asker(call).startswith("late"), script)
    early = hold(own.model, lambda call: asker(call).startswith("early"), late)
    nodes = {"early": [], "late": [], "after": ["early", "late"]}
    handles = [own.submit(graph(nodes, run_budget=capped(100_000))), own.submit(loop())]
    early.wait_for(2)
    late.wait_for(2)

    own.server.kill()
    early.open()
    time.sleep(LEASE_SECONDS * 1.2)  # the outage itself
    own.server.start()
    late.open()
    results = [handle.result(90) for handle in handles]

    assert [result.status for result in results] == ["complete", "complete"]
    assert [worker.process.exit_code() for worker in workers] == [None, None]
    assert own.askers() == {"early": 1, "late": 1, "after": 1, "early_w": 1, "late_w": 1, "manager": 2}
    assert [kinds(handle)["step.lost"] for handle in handles] == [0, 0]
    accounts = [own.balances(handle.run_id)["tokens"] for handle in handles]
    assert [account.reserved for account in accounts] == [0, 0]
    assert sum(account.committed for account in accounts) == own.model.billed_tokens


@pytest.fixture
def alone(tmp_path):
    server = Server(tmp_path / "redis")
    yield server
    server.kill()


@pytest.fixture
def folder(tmp_path):
    return write(tmp_path / "workflow", graph({"only": []}))


def assert_refused_in_seconds(server, folder, words):
    began = time.monotonic()
    with Client(server.url) as client, pytest.raises(StoreUnavailable, match=words) as caught:
        client.submit(folder, "a task", run_id="half")
    assert time.monotonic() - began < 8
    assert f"127.0.0.1:{server.port}" in str(caught.value)


def test_a_client_is_told_that_redis_is_down(alone, folder):
    alone.kill()
    assert_refused_in_seconds(alone, folder, "not available")

    done = command("submit", folder, "--task", "a task", env={"AWP_REDIS_URL": alone.url})
    assert (done.returncode, done.stdout) == (2, "")
    assert "AWP_REDIS_URL" in done.stderr
    assert "Traceback" not in done.stderr


@pytest.mark.slow
def test_a_client_is_told_that_redis_does_not_answer(alone, folder):
    os.kill(alone.process.pid, signal.SIGSTOP)
    assert_refused_in_seconds(alone, folder, "not available")
    os.kill(alone.process.pid, signal.SIGCONT)
    assert alone.redis.keys("*half*") == []


@pytest.mark.parametrize("blow", [signal.SIGKILL, slow(signal.SIGSTOP)], ids=["killed", "frozen"])
def test_a_client_is_not_held_up_when_redis_goes_after_storing_its_run(alone, folder, monkeypatch, blow):
    with Client(alone.url) as client:
        log = client._link.store.log
        create = log.create

        def create_and_strike(*args, **keywords):
            is_new = create(*args, **keywords)
            os.kill(alone.process.pid, blow)
            return is_new

        monkeypatch.setattr(log, "create", create_and_strike)
        began = time.monotonic()
        assert client.submit(folder, "a task", run_id="stored").run_id == "stored"
    assert time.monotonic() - began < 8


@pytest.mark.parametrize("deployed", [False, True])
def test_a_full_redis_leaves_no_half_made_run(alone, folder, deployed):
    with Client(alone.url) as client:
        if deployed:
            client.deploy(folder)
        before = sorted(alone.redis.keys())
        alone.redis.config_set("maxmemory", 1)
        assert_refused_in_seconds(alone, folder, "is full")
        assert sorted(alone.redis.keys()) == before

        alone.redis.config_set("maxmemory", 0)
        assert client.submit(folder, "a task", run_id="half").status().status == "pending"


@pytest.mark.slow
def test_a_worker_that_takes_a_submit_from_a_full_redis_keeps_it(own):
    name = own.client.deploy(own.write(graph({"only": []})))
    worker = own.start()
    with Celery(broker=own.server.url, set_as_current=False) as app:
        app.send_task(
            "awp.submit", kwargs={"workflow": name, "task": "Work", "run_id": "sent"}, queue="aside"
        )
    own.server.redis.config_set("maxmemory", 1)
    own.server.redis.rename("aside", "awp")
    until(lambda: "The submit of run sent is refused" in worker.log, "the worker to take it")
    own.server.redis.config_set("maxmemory", 0)
    until(own.client.runs, "the refusal to be stored")

    assert "takes no new run" in own.client.get("sent").result(60).message
    assert worker.process.exit_code() is None


@pytest.mark.slow
def test_a_worker_that_starts_on_a_full_redis_waits_for_room(own):
    handle = own.submit(graph({"only": []}))
    own.server.redis.config_set("maxmemory", 1)
    worker = own.add_worker()
    until(lambda: "OutOfMemoryError" in worker.log, "the worker to be refused")
    own.server.redis.config_set("maxmemory", 0)

    assert handle.result(60).status == "complete"


def test_workers_wait_out_a_full_redis(own, hold):
    gate = hold(own.model)
    worker = own.start()
    handle = own.submit(graph({"left": [], "right": [], "after": ["left", "right"]}))
    gate.wait_for(2)
    own.server.redis.config_set("maxmemory", 1)
    gate.open()
    time.sleep(LEASE_SECONDS * 1.2)  # the outage itself
    own.server.redis.config_set("maxmemory", 0)
    result = handle.result(60)

    assert result.status == "complete"
    assert worker.process.exit_code() is None
    assert own.askers() == {"left": 1, "right": 1, "after": 1}
    own.assert_ledger_equals_bill(result)
