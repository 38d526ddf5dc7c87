"""`doctor` and `health`."""

import json
import os
import signal
from pathlib import Path

import pytest

from awp_celery import Client
from awp_celery.fleet.checks.doctor import judge_redis, judge_setups, judge_workers
from awp_celery.fleet.checks.worker_report import Setup
from awp_celery.store.presence import Worker
from tests.support.fleet import Fleet
from tests.support.folders import graph_files, write
from tests.support.ports import free_port
from tests.support.processes import command, until

ROOT = Path(__file__).parents[2]
KEY = "sk-ant-0123456789abcdef"
SOUND = {"redis_version": "7.0.15", "aof_enabled": 1, "role": "master", "used_memory": 90}


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    with Fleet(tmp_path_factory.mktemp("pair"), AWP_LEASE_SECONDS="3") as fleet:
        path = os.pathsep.join(map(str, (ROOT, ROOT / "workers")))
        fleet.add_worker(app="custom_worker", env={"PYTHONPATH": path, "ANTHROPIC_API_KEY": KEY})
        fleet.add_worker(env={"AWP_ISOLATION": "none", "AWP_MODEL_LIMITS": '{"openai": {"in_flight": 1}}'})
        until(lambda: len(listed(fleet)) == 2, "both workers")
        yield fleet


def listed(fleet):
    return [worker.name for worker in fleet.client._link.store.presence.workers()]


def test_doctor_reports_what_the_workers_have_and_shows_no_key(pair):
    handle = pair.submit(graph_files({"only": {"queue": "gpu"}}))
    until(lambda: handle.status().steps and len(listed(pair)) == 2, "the step")

    done = pair.command("doctor", "--json")

    report = json.loads(done.stdout)
    wrong = {each["check"]: each for each in report["findings"] if each["level"] != "ok"}
    assert (done.returncode, report["ok"]) == (1, False)
    assert {check: each["message"] for check, each in wrong.items()} == {
        "queues": "gpu has 1 waiting, and no worker.",
        "workers": "model_limits differs between worker1@test and worker2@test.",
        "keys": "Set on other workers but not on worker2@test: ANTHROPIC_API_KEY.",
        "sandbox": "Model-written code is not isolated on worker2@test.",
    }
    assert all(each["remedy"] for each in wrong.values())
    assert KEY not in done.stdout + done.stderr
    assert "has its additions" in pair.workers[0].log


def test_health_fails_for_a_frozen_worker_and_for_one_whose_consumer_is_cancelled(pair):
    control = pair.client._link.dispatcher._app.control
    try:
        os.kill(pair.workers[0].pid, signal.SIGSTOP)
        until(lambda: listed(pair) == ["worker2@test"], "the frozen worker's record to lapse")
        assert pair.command("health", "--worker", "worker1@test").returncode == 1
        assert pair.command("health").stdout == "worker2@test is consuming from awp.\n"

        control.cancel_consumer("awp", destination=["worker2@test"], reply=True, timeout=60)
        until(lambda: not listed(pair), "the other worker to withdraw")
        assert pair.command("health").returncode == 1
    finally:
        os.kill(pair.workers[0].pid, signal.SIGCONT)
        control.add_consumer("awp", destination=["worker2@test"])
    until(lambda: len(listed(pair)) == 2, "both workers to be back")
    assert pair.command("health", "--worker", "worker1@test").returncode == 0


def test_doctor_finds_a_run_that_nobody_will_start(server, tmp_path):

    with Client(server.url) as client:
        client.submit(write(tmp_path / "flow", graph_files({"only": []})), "a task")

    done = command("doctor", env={"AWP_REDIS_URL": server.url})

    assert done.returncode == 1
    assert "No worker is consuming." in done.stdout
    assert "awp has 1 waiting, and no worker." in done.stdout


def test_with_redis_down_doctor_says_so_and_health_does_not_blame_the_worker():
    env = {"AWP_REDIS_URL": f"redis://:hunter2@127.0.0.1:{free_port()}"}
    done = command("doctor", "--json", env=env)
    [finding] = json.loads(done.stdout)["findings"]
    assert (done.returncode, finding["level"]) == (1, "error")
    assert "AWP_REDIS_URL" in finding["remedy"]
    assert "hunter2" not in done.stdout
    assert command("health", env=env).returncode == 2


@pytest.mark.parametrize(
    ("change", "remedy"),
    [
        ({"redis_version": "6.0.9"}, "6.2"),
        ({"aof_enabled": 0}, "appendonly"),
        ({"maxmemory_policy": "allkeys-lru"}, "noeviction"),
        ({"maxmemory": 100}, "maxmemory"),
        ({"role": "slave"}, "primary"),
        ({"cluster_enabled": 1}, "Sentinel"),
        ({"aof_last_write_status": "err"}, "disk"),
    ],
)
def test_each_unsound_redis_setting_has_its_remedy(change, remedy):
    _, finding = judge_redis(SOUND | change, "redis://host")
    assert remedy in finding.remedy


def test_mixed_versions_shared_names_and_a_bare_worker_are_reported():
    workers = [Worker("w@h", ["awp"], "threads", 1, number) for number in ("1.0", "0.9")]
    assert [each.level for each in judge_workers(workers, "1.0", embedded=False)][2:] == [
        "warning",
        "warning",
    ]

    bare = Setup([], "Set OPENAI_API_KEY.", None, "It cannot isolate (no bwrap). Install bubblewrap.", {})
    found = [(each.level, each.remedy) for each in judge_setups({"w@h": bare})]
    assert found[1:] == [("error", "Set OPENAI_API_KEY."), ("error", "Install bubblewrap.")]
