"""Remote control reaches all of our workers, and no other app's."""

import json

import pytest
from celery import Celery

from awp_celery.fleet.celery_app.channel import Command, copies_of
from awp_celery.fleet.celery_app.dispatch import step_task_id
from awp_celery.store.presence import Worker
from tests.observing.test_mount import PATH
from tests.support.fleet import Fleet, wait_for_event
from tests.support.folders import graph_files
from tests.support.processes import until

CHANNELS = {"own@a": "awp_celery", "mounted@a": "shop", "older@a": None}
WORKERS = [Worker(name, ["awp"], "threads", 1, "1", channel=channel) for name, channel in CHANNELS.items()]


@pytest.mark.parametrize(
    ("command", "copies"),
    [
        (Command("shutdown"), {"shop": ["mounted@a"], "celery": ["older@a"]}),
        (Command("shutdown", ["own@a", "idle@a"]), {}),
        (Command("shutdown", ["older-and-idle@a"]), {"celery": ["older-and-idle@a"]}),
        (Command("ping", pattern="old*", matcher="glob"), {"celery": ["older@a"]}),
        (Command("terminate"), {"shop": ["mounted@a"]}),
    ],
)
def test_a_copy_names_those_of_our_workers_that_listen_elsewhere(command, copies):
    assert copies_of(command, WORKERS, listeners=["own@a", "idle@a"]) == copies


def answering(app, **options):
    return {name.partition("@")[0] for reply in app.control.ping(**options) for name in reply}


@pytest.mark.slow
@pytest.mark.parametrize("channel", ["celery", "shop"])
def test_each_app_commands_its_own_workers(tmp_path, channel):
    with Fleet(tmp_path) as fleet, Celery(broker=fleet.server.url, set_as_current=False) as shop:
        shop.conf.control_exchange = channel
        ours = fleet.client._link.dispatcher._app
        env = {
            "PYTHONPATH": PATH,
            "SHOP_BROKER": fleet.server.url,
            "SHOP_SETTINGS": json.dumps({"control_exchange": channel}),
        }
        plain = ("-P", "threads", "--without-mingle", "--without-gossip")
        workers = [
            fleet.add_worker(),
            *(fleet.add_worker(*plain, app=app, env=env) for app in ("shop", "stranger")),
        ]
        own, mounted, stranger = (worker.ready() for worker in workers)
        until(lambda: len(fleet.client._link.store.presence.workers()) == 2)

        assert answering(ours, limit=2, timeout=60) == {own.folder.name, mounted.folder.name}
        assert answering(shop, limit=2, timeout=60) == {mounted.folder.name, stranger.folder.name}
        assert "No answer" not in fleet.command("doctor").stdout
        assert fleet.command("health", "--worker", f"{mounted.folder.name}@test").returncode == 0

        handle = fleet.submit(graph_files({"gate": {"type": "wait", "agent": "", "signal": "go"}}))
        wait_for_event(handle, "step.waiting")
        shop.control.revoke(step_task_id(handle.run_id, "gate"))
        assert handle.result(60).reason == "revoked"

        shop.control.broadcast("shutdown", destination=[f"{own.folder.name}@test"])
        assert answering(ours, limit=2, timeout=60) == {own.folder.name, mounted.folder.name}
        ours.control.shutdown()
        until(lambda: None not in (own.process.exit_code(), mounted.process.exit_code()))
        assert answering(shop, limit=1, timeout=60) == {stranger.folder.name}
