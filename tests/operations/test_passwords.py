"""A worker that starts with a wrong address says so and exits. One that is at work outlasts a new password."""

import threading

import pytest

from awp_celery import Client
from tests.support.folders import OK, graph_files, write
from tests.support.processes import command, until
from tests.support.slow import slow
from tests.support.topologies import LOGIN, PASSWORD, Topology


def refusal_of(worker):
    until(lambda: worker.process.exit_code() is not None, "the worker to exit")
    assert worker.process.exit_code() == 2, worker.log
    assert "Traceback" not in worker.log
    assert "hunter2" not in worker.log
    return worker.log


@pytest.mark.parametrize(
    ("mistake", "pool"),
    [
        ("password", "threads"),
        slow("password", "prefork"),
        slow("none", "threads"),
        slow("database", "threads"),
    ],
)
def test_a_worker_that_redis_refuses_does_not_start(tmp_path, mistake, pool):
    login, database, words = {
        "password": ("awp:hunter2@", 0, "refused the password"),
        "none": ("", 0, "or needs one"),
        "database": (f"{LOGIN}@", 99, "has no database"),
    }[mistake]
    with Topology(tmp_path) as topology:
        url = f"redis://{login}127.0.0.1:{topology.server().port}/{database}"
        assert words in refusal_of(topology.worker(url, "-P", pool, "-c", "1"))


@pytest.mark.slow
def test_a_worker_that_a_sentinel_refuses_does_not_start(tmp_path):
    with Topology(tmp_path) as topology:
        sentinel = topology.sentinel(topology.server())
        url = f"sentinel://{LOGIN}@127.0.0.1:{sentinel.port}/0?master_name=runs&sentinel_password=hunter2"
        assert "Correct sentinel_password" in refusal_of(topology.worker(url))


@pytest.mark.slow
def test_a_password_that_changes_under_a_worker_costs_no_reply(tmp_path):
    with Topology(tmp_path) as topology:
        node = topology.server()
        url = f"redis://{LOGIN}@127.0.0.1:{node.port}"
        worker = topology.worker(url).ready()
        may_answer = threading.Event()
        topology.callback(may_answer.set)
        topology.model.script = lambda _: (may_answer.wait(120), OK)[1]
        client = topology.enter_context(Client(url))
        handle = client.submit(write(tmp_path / "flow", graph_files({"only": []})), "a task")
        topology.model.wait_for(1)

        node.redis.execute_command("ACL", "SETUSER", "awp", "resetpass", ">another")
        node.redis.execute_command("CLIENT", "KILL", "USER", "awp")
        may_answer.set()
        # The reaper is refused too, so this waits for a warning from each of several threads.
        until(lambda: worker.log.count("refused the password") >= 2, "the worker's warnings")
        node.redis.execute_command("ACL", "SETUSER", "awp", f">{PASSWORD}")

        assert handle.result(timeout=120).status == "complete"
        assert len(topology.model.calls) == 1
        assert worker.process.exit_code() is None


def test_the_http_api_does_not_start_with_a_wrong_password(tmp_path):
    with Topology(tmp_path) as topology:
        url = f"redis://awp:hunter2@127.0.0.1:{topology.server().port}"
        done = command("serve", "--port", 0, env={"AWP_REDIS_URL": url})

    assert done.returncode == 2
    assert "refused the password" in done.stderr
    assert "Serving" not in done.stderr
