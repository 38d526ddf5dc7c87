"""`awp-celery dev`."""

import json
import os
import signal
import socket

import httpx
import pytest

from awp_celery import Client
from awp_celery.sandbox.process import ProcessGroup
from tests.support.folders import graph_files, write
from tests.support.ports import free_port
from tests.support.processes import COMMAND, command, processes_with, until


@pytest.fixture
def dev(model, tmp_path):
    log = tmp_path / "dev.log"
    argv = [*COMMAND, "dev", "--port", str(free_port()), "--flower-port", str(free_port())]
    with log.open("wb") as output, ProcessGroup(argv, env=os.environ, output=output) as process:
        until(lambda: "Ready" in log.read_text() or process.exit_code() is not None, "dev", timeout=150)
        assert process.exit_code() is None, log.read_text()
        yield process, dict(line.split(None, 1) for line in log.read_text().splitlines())


def test_other_commands_and_the_page_share_its_runs_and_ctrl_c_leaves_nothing(dev, model, home, tmp_path):
    process, told = dev
    folder = write(tmp_path / "flow", graph_files({"only": {"queue": "gpu"}}))
    keyless = dict.fromkeys(model.env, "")

    name = command("deploy", folder, env=keyless).stdout.strip()
    submitted = command("submit", name, "--task", "a task", "--id", "by-command", env=keyless)
    with httpx.Client(base_url=told["Runs"], trust_env=False, timeout=60) as page:
        by_api = page.post("/v1/runs", json={"workflow": name, "task": "a task"}).json()["run_id"]
        assert page.get("/v1/runs/by-command").status_code == 200

    assert submitted.stderr == ""
    for run_id in ("by-command", by_api):
        done = command("result", run_id, "--wait", "60", "--json", env=keyless)
        assert json.loads(done.stdout)["status"] == "complete"
    assert not (home / "worker.log").exists()  # no command started a worker of its own
    assert httpx.get(told["Flower"], trust_env=False, timeout=60).status_code == 200

    os.kill(process.pid, signal.SIGINT)
    assert process.wait(60) == 0
    assert processes_with(home) == []


@pytest.mark.slow
def test_a_run_goes_on_after_its_signal_though_its_script_has_gone(dev, model, tmp_path):
    nodes = {"gate": {"type": "wait", "signal": "go"}, "last": ["gate"]}
    with Client() as script:
        handle = script.submit(write(tmp_path / "flow", graph_files(nodes)), "a task")
        until(lambda: handle.status().status == "suspended", "the wait")
    keyless = dict.fromkeys(model.env, "")

    sent = command("signal", handle.run_id, "go", env=keyless)

    assert sent.stderr == "Sent go.\n"
    with httpx.Client(base_url=dev[1]["Runs"], trust_env=False, timeout=60) as page:
        until(lambda: page.get(f"/v1/runs/{handle.run_id}").json()["status"] == "complete", "its end")
    assert len(model.calls) == 1


@pytest.mark.slow
def test_nothing_outlives_it_when_it_is_killed(dev, home):
    dev[0].stop(0)
    until(lambda: not processes_with(home), "its processes to end")


def test_a_port_in_use_or_a_fleets_url_is_refused_before_anything_starts(home):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        in_use = command("dev", "--port", free_port(), "--flower-port", port)
        on_fleet = command("dev", env={"AWP_REDIS_URL": f"redis://127.0.0.1:{port}"})

    assert (in_use.returncode, on_fleet.returncode) == (2, 2)
    assert "--flower-port" in in_use.stderr
    assert "AWP_REDIS_URL" in on_fleet.stderr
    assert not home.exists()
