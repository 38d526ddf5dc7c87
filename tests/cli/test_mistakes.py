"""What a new user gets wrong. Each message names the cause and what to do."""

import os
import signal
import socket
import sys
import threading

import pytest

from awp_celery import Client, InvalidInput, StoreUnavailable
from awp_celery.sandbox.scratch import scratch_folder
from awp_celery.settings import load_settings
from awp_celery.testing import Failure
from tests.llm.support import failure_of, http, route_to, serving
from tests.support.folders import graph_files, write
from tests.support.processes import Worker, command, until

PAGE = b"<!DOCTYPE html>\n<html><head><title>Sign in</title><style>" + b"p {margin: 0} " * 99


@pytest.fixture
def flow(tmp_path):
    return write(tmp_path / "flow", graph_files({"only": []}))


@pytest.fixture
def closed_port():
    with socket.socket() as held:  # bound, so that nothing else can come to listen there
        held.bind(("127.0.0.1", 0))
        yield held.getsockname()[1]


@pytest.mark.parametrize("status", [200, 404, 502])
def test_a_web_page_is_named_by_its_title(status):
    with serving(http(PAGE, status)) as server:
        message = failure_of(route_to(server.url)).message

    assert "a web page titled 'Sign in'" in message
    assert "margin" not in message


@pytest.mark.parametrize(("path", "hinted"), [("/api", True), ("/v1", False)])
@pytest.mark.parametrize("reply", [http({"detail": "Not Found"}, 404), http(PAGE)], ids=["404", "page"])
def test_a_base_url_without_its_version_is_pointed_out(reply, path, hinted):
    with serving(reply) as server:
        message = failure_of(route_to(server.url.replace("/v1", path))).message

    assert "OPENAI_BASE_URL" in message
    assert ("end in /v1" in message) == hinted


@pytest.fixture
def web_port():
    """A server that answers whatever it is sent as HTTP servers answer nonsense."""

    def answer():
        while True:
            try:
                connection, _ = listener.accept()
            except OSError:
                return
            connections.append(connection)
            connection.recv(65536)
            connection.sendall(http(b"<html>", 400))

    connections = []
    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=answer, daemon=True).start()
        yield listener.getsockname()[1]
        listener.shutdown(socket.SHUT_RDWR)
    for connection in connections:
        connection.close()


def test_https_to_a_plain_server_is_not_tried_again(web_port):
    error = failure_of(route_to(f"https://127.0.0.1:{web_port}/v1"))

    assert "Start OPENAI_BASE_URL with http://" in error.message
    assert not error.retryable


def test_an_error_that_repeats_is_spelt_out_once(cli, on_fleet, flow):
    on_fleet.model.script = Failure(500, "Down for repairs")
    lines = cli("run", flow, "-t", "Go").stderr.splitlines()
    setbacks = [line for line in lines if line.split()[0] in ("waiting", "retrying")]

    assert ["Down for repairs" in line for line in setbacks[:3]] == [True, False, False]
    assert "Down for repairs" in lines[-1]


def test_a_wrong_redis_address(server, closed_port, web_port):
    for url, told in {
        f"redis://127.0.0.1:{closed_port}": "Check that it runs and that AWP_REDIS_URL",
        f"redis://127.0.0.1:{web_port}": "is not Redis. Check the host and port in AWP_REDIS_URL",
        f"redis://127.0.0.1:{server.port}/99": "no database .* AWP_REDIS_URL",
    }.items():
        with pytest.raises(StoreUnavailable, match=told), Client(url) as client:
            client.runs()


def test_a_worker_that_has_never_reached_redis_can_be_stopped(tmp_path, closed_port):
    worker = Worker(tmp_path / "one", {**os.environ, "AWP_REDIS_URL": f"redis://127.0.0.1:{closed_port}"})
    with worker.process:
        until(lambda: "Waiting for it" in worker.log, "the worker's warning")
        os.kill(worker.pid, signal.SIGTERM)

        assert worker.process.wait(30) == 0
    assert "Traceback" not in worker.log


def test_whoever_waits_is_told_that_no_worker_runs(cli, server, flow, monkeypatch):
    monkeypatch.setenv("AWP_REDIS_URL", server.url)
    with Client() as client, pytest.raises(TimeoutError, match=r"still pending .* `awp-celery worker"):
        client.submit(flow, "Go", run_id="alone").result(timeout=0)

    for words in (("result", "alone", "--wait", "0.1"), ("events", "alone")):
        assert cli(*words).stderr.count("Start one with `awp-celery worker") == 1


def test_a_worker_started_with_no_redis_url_takes_what_is_submitted(cli, model, home, flow, tmp_path):
    worker = Worker(tmp_path / "one", os.environ)
    with worker.process:
        worker.ready()
        until(lambda: cli("health", "--worker", "one@test").exit_code == 0, "the worker's record")

        assert cli("submit", flow, "-t", "Go", "--id", "mine").stderr == ""
        assert cli("result", "mine", "--wait", "60").exit_code == 0
    assert not (home / "worker.log").exists()


@pytest.mark.parametrize(
    ("name", "meant"),
    [
        ("AWP_REDIS", "AWP_REDIS_URL"),
        ("AWP_CONCURENCY", "AWP_CONCURRENCY"),
        ("AWP_LIMITS_NODES", "AWP_LIMITS__NODES"),
        ("AWP_LIMITS__NODES", None),
        ("AWP_TIMEOUT_SECONDS", None),  # what an executor is given
        ("AWP_MCP_CONFIG", None),
    ],
)
def test_a_misspelt_variable_is_pointed_out_once(monkeypatch, caplog, name, meant):
    monkeypatch.setenv(name, "5")
    load_settings()
    load_settings()

    assert [message.rpartition(" ")[2] for message in caplog.messages] == ([f"{meant}?"] if meant else [])


@pytest.mark.parametrize(("name", "extras"), [("serve", "web"), ("dev", "web,flower")])
def test_a_missing_extra_comes_with_its_install_command(cli, monkeypatch, name, extras):
    monkeypatch.setitem(sys.modules, "uvicorn", None)
    monkeypatch.delitem(sys.modules, "awp_celery.web.app", raising=False)
    monkeypatch.delattr("awp_celery.web.app", raising=False)
    with pytest.raises(InvalidInput) as caught:
        cli(name)

    assert f"pip install '.[{extras}]'" in str(caught.value)


def test_a_home_that_cannot_be_written(tmp_path):
    (tmp_path / "file").touch()
    done = command("runs", env={"AWP_HOME": str(tmp_path / "file/home")})

    assert done.returncode == 2
    assert done.stderr.endswith("Set AWP_HOME to a folder you can write to.\n")


def test_a_workers_log_that_cannot_be_written(home, flow):
    (home / "worker.log").mkdir(parents=True)
    with Client() as client, pytest.raises(InvalidInput, match=r"worker\.log: .* set AWP_HOME"):
        client.submit(flow, "Go")


def test_a_scratch_folder_that_cannot_be_made(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(OSError, match="Set AWP_SCRATCH_DIR"), scratch_folder(tmp_path / "file/scratch"):
        pass


def test_a_port_in_use(cli, web_port):
    with pytest.raises(InvalidInput, match=r"in use\. Change --host or --port"):
        cli("serve", "--port", web_port)
