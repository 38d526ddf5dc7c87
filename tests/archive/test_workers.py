"""Workers archive by themselves, to a folder and to a real S3 server, and wait out an archive that is down."""

import json
import re

import pytest
from celery import Celery

from awp_celery import Client, StoreUnavailable
from awp_celery.store.keys import key
from awp_celery.telemetry.metrics import render
from tests.archive.support import all_that_is_read, ended_graph, ended_tree, let_time_pass, move_all
from tests.faults.support import SHORT
from tests.support.fleet import Fleet
from tests.support.folders import NO_RETRIES, OK, graph_files
from tests.support.processes import until
from tests.support.s3 import SECRET, S3Server
from tests.support.till import NO_CREDIT

AT_ONCE = {**SHORT, "AWP_ARCHIVE_AFTER_SECONDS": "0"}


def archived(fleet):
    return fleet.server.redis.zcard(key("archived"))


def metrics(fleet):
    return render(fleet.client._link.store).decode()


def findings(fleet):
    found = json.loads(fleet.command("doctor", "--json").stdout)["findings"]
    return [(each["level"], each["message"]) for each in found if each["check"] == "archive"]


@pytest.mark.slow
def test_an_archive_that_is_down_only_delays_and_the_operator_is_told_once(tmp_path, folder, monkeypatch):
    monkeypatch.setenv("AWP_ARCHIVE_URL", f"file://{folder}")
    folder.write_text("A file is in the folder's place.")
    with Fleet(tmp_path, **AT_ONCE) as fleet:
        [worker] = fleet.add_workers(1)
        for run_id in ("first", "second"):
            ended_graph(fleet, run_id)
        until(lambda: "awp_archive_failing 1.0" in metrics(fleet), "the worker's report")
        assert findings(fleet)[0][0] == "error"

        folder.unlink()

        until(lambda: archived(fleet) == 2, "the moves")
        until(lambda: "awp_archive_failing 0.0" in metrics(fleet), "the all-clear")
        assert worker.log.count("Ended runs stay in Redis") == worker.log.count("to the archive again") == 1
        assert findings(fleet) == [("ok", f"file://{folder} holds 2 runs, and 0 are due to move.")]


def test_a_worker_moves_a_run_that_ended_before_it_had_an_archive(fleet, folder):
    before = ended_graph(fleet, "early").result()

    worker = fleet.add_worker(env={**AT_ONCE, "AWP_ARCHIVE_URL": f"file://{folder}", "AWP_QUEUE": "other"})
    try:
        until(lambda: archived(fleet), "the move")
    finally:
        worker.kill()

    assert fleet.client.get("early").result() == before
    assert "awp_archived_runs 1.0" in metrics(fleet)


@pytest.mark.slow
@pytest.mark.needs("weed")
def test_the_whole_life_of_runs_in_a_bucket(tmp_path, monkeypatch):
    with S3Server(tmp_path / "s3") as s3:
        for name, value in s3.env.items():
            monkeypatch.setenv(name, value)
        with Fleet(tmp_path, **AT_ONCE) as fleet:
            [plain] = fleet.add_workers(1, env={"AWP_ARCHIVE_URL": ""})
            run_ids = ended_tree(fleet)
            before = [all_that_is_read(fleet.client, each) for each in run_ids]
            state = ended_graph(fleet, "large", answer_bytes=10_000_000).result().state
            fleet.model.script = NO_CREDIT
            failed = fleet.submit(graph_files({"one": []}, execution=NO_RETRIES))
            failed.result(120)
            fleet.add_workers(1)

            until(lambda: archived(fleet) == 3, "the moves")
            assert [all_that_is_read(fleet.client, each) for each in run_ids] == before
            assert fleet.client.get("large").result().state == state
            fleet.model.script = OK
            assert failed.retry().result(120).status == "complete"
            until(lambda: archived(fleet) == 3, "the second move")

            _assert_wrong_settings_are_explained(fleet, monkeypatch)
            for run in fleet.client.runs():
                fleet.client.get(run.run_id).delete()
            let_time_pass(fleet.server.redis)
            until(lambda: len(s3.names()) == 1, "the deletions")
            assert s3.names()[0].startswith("fleet one/fleets/")
            assert SECRET not in plain.log + fleet.workers[-1].log
            for stored in fleet.server.folder.rglob("*.aof"):
                assert SECRET.encode() not in stored.read_bytes()


def _assert_wrong_settings_are_explained(fleet, monkeypatch):
    mistakes = {
        "AWP_ARCHIVE_S3__SECRET_ACCESS_KEY": (
            "another-secret",
            "refuses this process.*bucket's name, the keys",
        ),
        "AWP_ARCHIVE_URL": ("s3://archive/elsewhere", "has no object runs/"),
        # The scripted model listens here, and is no S3 server.
        "AWP_ARCHIVE_S3__ENDPOINT": (fleet.model.env["LLM_BASE_URL"], "The archive at s3://archive.*Check"),
    }
    for name, (value, words) in mistakes.items():
        with monkeypatch.context() as patch:
            patch.setenv(name, value)
            with Client(fleet.server.url) as client, pytest.raises(StoreUnavailable, match=words):
                client.get("large").status()


def test_a_task_message_that_repeats_an_archived_submit_succeeds(fleet, mover):
    name = fleet.client.deploy(fleet.write(graph_files({"one": []})))
    result = fleet.client.submit(name, "Count", run_id="once").result(120)
    move_all(mover)

    def logs():
        return "".join(worker.log for worker in fleet.workers)

    with Celery(broker=fleet.server.url, set_as_current=False) as sender:
        given = {"workflow": name, "task": "Count", "run_id": "once"}
        task_id = sender.send_task("awp.submit", kwargs=given, queue="awp").id

    until(lambda: re.search(rf"{task_id}\] (succeeded|raised)", logs()), "the task's end")
    assert f"{task_id}] succeeded" in logs()
    assert fleet.client.get("once").result(1) == result
    assert len(fleet.model.calls) == 1
