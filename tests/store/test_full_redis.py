"""What a Redis that is short of memory refuses, what it still does, and what the operator is told."""

import socket
import threading

import pytest

from awp_celery import Client, StoreUnavailable, UnknownRun
from awp_celery.fleet.checks.doctor import judge_redis
from awp_celery.fleet.checks.health import consuming
from awp_celery.runlog.events import Draft, Kind, Outcome
from awp_celery.settings import Settings
from awp_celery.store.presence import Worker
from awp_celery.store.room import room_left
from awp_celery.store.store import Store
from awp_celery.telemetry.metrics import render
from awp_celery.web.replies import _status_of
from tests.store.support import RUN, Bench
from tests.support.folders import graph_files, write
from tests.support.processes import until

BALLAST_BYTES = 40_000_000


@pytest.fixture
def fill(server):
    """Sets maxmemory so that this share of it is used."""

    def to(share):
        # Beside this, what connections and scripts take is too little to move the share.
        server.redis.setrange("ballast", BALLAST_BYTES, "x")
        info = server.redis.info("memory")
        used = info["used_memory"] - info["mem_not_counted_for_evict"]
        server.redis.config_set("maxmemory", round(used / share))

    yield to
    server.redis.config_set("maxmemory", 0)


def test_new_work_is_refused_while_running_work_goes_on(server, fill, tmp_path):
    bench = Bench(server)
    [lease] = bench.start("a")
    known, new = (write(tmp_path / name, graph_files({name: []})) for name in ("known", "new"))
    with Client(server.url) as client:
        name = client.deploy(known)
        client.submit(name, "Work", run_id="early")
        fill(0.95)
        before = sorted(server.redis.keys())

        for refused in (
            lambda: client.submit(name, "Work"),
            lambda: client.submit(new, "Work"),
            lambda: client.deploy(new),
        ):
            with pytest.raises(StoreUnavailable, match=r"90% of its maxmemory.*delete ended runs") as caught:
                refused()
            assert _status_of(caught.value) == 503
        assert sorted(server.redis.keys()) == before
        assert client.submit(name, "Work", run_id="early").run_id == "early"
        bench.store.leases.settle(lease, Outcome("complete"))
        assert bench.events(Kind.STEP_SETTLED)

        fill(0.85)
        assert client.submit(new, "Work").status().status == "pending"


def test_a_full_redis_keeps_leases_and_lets_a_run_be_read_cancelled_and_deleted(server, fill, tmp_path):
    with Client(server.url) as client:
        handle, store = (
            client.submit(write(tmp_path / "flow", graph_files({"a": []})), "Work"),
            client._link.store,
        )
        client._link.coordinator.advance(handle.run_id)
        lease = store.leases.claim(handle.run_id, "a", "token", "worker")
        fill(2)

        assert not store.leases.renew([lease])
        assert handle.status().status == client.runs()[0].status == "running"
        assert handle.cancel().status == "cancelled"
        handle.delete()
        assert not server.redis.keys(f"awp:*{handle.run_id}*")


def test_the_sweep_of_a_full_redis_removes_expired_runs_and_takes_no_lease(server, fill):
    ended, running = Bench(server), Bench(server, "running")
    ended.append(Draft(Kind.RUN_ENDED, {"status": "complete"}))
    [lease] = running.start("a")
    store = Store(ended.settings, list, patient=False)  # The test's clock writes, so this has Redis's own.
    server.redis.zadd("awp:ended", {RUN: 0})
    server.redis.zadd("awp:due", {"running|a": 0})
    fill(2)

    assert store.due.sweep().runs_to_advance == []
    assert not server.redis.keys(f"awp:*{RUN}")
    assert not store.leases.renew([lease])


def test_a_worker_that_waits_for_room_makes_it_with_no_reaper(server, fill):
    ended, running = Bench(server), Bench(server, "running")
    ended.append(Draft(Kind.RUN_ENDED, {"status": "complete"}))
    server.redis.hset(f"awp:blobs:{RUN}", "bulk", b"x" * 20_000_000)
    server.redis.zadd("awp:ended", {RUN: 0})
    fill(1.15)
    patient = Store(running.settings, list, patient=True)

    waiting = threading.Thread(target=patient.log.signal, args=("running", "go", 1, None), daemon=True)
    waiting.start()
    until(lambda: not waiting.is_alive(), "the write to go through")

    assert running.events(Kind.SIGNAL_RECEIVED)
    with pytest.raises(UnknownRun):
        ended.events()


def test_health_asks_for_no_restart_while_redis_is_full(server, fill):
    settings = Settings(redis_url=server.url)
    assert consuming(settings, None) == []
    fill(2)
    with pytest.raises(StoreUnavailable, match="Do not restart it"):
        consuming(settings, None)

    worker = Worker("one@here", ["awp"], "threads", 1, "1", socket.gethostname())
    Store(settings, list, patient=False).presence.announce("id", worker)
    assert [each.name for each in consuming(settings, None)] == ["one@here"]


@pytest.mark.parametrize(
    ("share", "room", "levels"),
    [
        (0.5, "free", []),
        (0.85, "free", ["warning"]),
        (0.95, "nearly_full", ["error"]),
        (2, "full", ["error"]),
    ],
)
def test_doctor_and_the_metrics_tell_how_full_it_is(server, fill, share, room, levels):
    store = Store(Settings(redis_url=server.url), list, patient=False)
    fill(share)
    findings = judge_redis(server.redis.info(), "here")
    lines = render(store).decode().splitlines()
    gauges = {line.split()[0]: float(line.split()[1]) for line in lines if line.startswith("awp_redis_")}

    assert room_left(store.connection) == room
    assert [each.level for each in findings if "new runs are refused" in each.message.lower()] == levels
    assert gauges["awp_redis_refuses_runs"] == (room != "free")
    assert gauges["awp_redis_used_bytes"] / gauges["awp_redis_limit_bytes"] == pytest.approx(share, rel=0.05)
