import json
import os
import signal
import threading
from pathlib import Path

import pytest
from celery import Celery

from tests.observing.support import arrived
from tests.support.fleet import Fleet, statuses, wait_for_event
from tests.support.folders import NO_RETRIES, OK, asker, graph_files
from tests.support.processes import Worker, until

PATH = os.pathsep.join([str(Path(__file__).parent / "apps"), os.environ.get("PYTHONPATH", "")])


def test_a_teams_own_workers_run_workflows_beside_their_tasks(tmp_path):
    # With no repair for a minute, only the chord can start the second layer in time.
    with Fleet(tmp_path, AWP_LEASE_SECONDS="2", AWP_REPAIR_SECONDS="120") as fleet:
        killed = threading.Event()

        def script(call):
            if asker(call) == "last":
                killed.wait(60)
            return "no JSON" if asker(call) == "bad" else OK

        fleet.model.script = script
        files = graph_files({"good": [], "bad": [], "last": ["good"]}, execution=NO_RETRIES)
        fleet.client.deploy(fleet.write(files))
        env = {"PYTHONPATH": PATH, "SHOP_BROKER": fleet.server.url}
        worker = fleet.add_worker("--concurrency", "2", app="shop", env=env).ready()
        with Celery(broker=fleet.server.url, set_as_current=False) as caller:
            caller.send_task("shop.order", ["order-1"])
        handle = arrived(fleet, "order-1")
        child = int(wait_for_event(handle, "step.started", step="last").data["worker"].rpartition(":")[2])
        os.kill(child, signal.SIGKILL)
        killed.set()

        assert statuses(handle.result(60)) == {
            "good": "complete",
            "bad": "invalid_output",
            "last": "complete",
        }
        assert ("(prefork)" in worker.log, child != worker.pid) == (True, True)
        assert json.loads((worker.folder / "seen.json").read_text()) == {
            "same": True,
            "acks_late": False,
            "backend": "DisabledBackend",
        }


@pytest.mark.parametrize(
    ("env", "settings", "told"),
    [
        ({"AWP_REDIS_URL": ""}, {}, "AWP_REDIS_URL is not set"),
        ({"SHOP_BROKER": "memory://"}, {}, "the same Redis host, port and database"),
        ({}, {"broker_transport_options": {"global_keyprefix": "shop:"}}, "global_keyprefix"),
        ({}, {"accept_content": ["yaml"]}, "Add json to accept_content"),
    ],
)
def test_an_app_that_cannot_carry_us_does_not_start(server, tmp_path, env, settings, told):
    given = {"AWP_REDIS_URL": server.url, "SHOP_BROKER": server.url, "SHOP_SETTINGS": json.dumps(settings)}
    worker = Worker(tmp_path / "shop", {**os.environ, "PYTHONPATH": PATH, **given, **env}, app="shop")
    try:
        until(lambda: worker.process.exit_code() is not None or " ready." in worker.log)
        assert (worker.process.exit_code(), told in worker.log) == (2, True), worker.log
    finally:
        worker.kill()
