import gc
import os
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest

from awp_celery.llm.routing import KEY_VARIABLES
from awp_celery.testing import ScriptedModel
from tests.support.fleet import Fleet
from tests.support.folders import OK
from tests.support.interpreters import fork_from, fork_servers
from tests.support.processes import Server, server_binary

pytest_plugins = ["pytester", "tests.support.needs"]

# No test may find a developer's own keys, Redis or runs.
for name in list(os.environ):
    if name in KEY_VARIABLES or name.startswith(("AWP_", "LLM_", "CELERY_")) or name.endswith("_BASE_URL"):
        del os.environ[name]
# An embedded server is that same program, whatever is installed. tests/system_redis/ covers the system's.
os.environ["PATH"] = os.pathsep.join([str(Path(server_binary()).parent), *os.get_exec_path()])
# The tests start hundreds of processes, each of which would compile the package again.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
sys.dont_write_bytecode = False  # or pytest would rewrite the assertions of every file on every run
# Collecting tests makes many objects and little garbage.
gc.set_threshold(50_000)

FORK_SERVERS = pytest.StashKey()


def pytest_configure(config):
    if hasattr(config, "workerinput"):  # under xdist, all processes use the fork servers of the main one
        addresses = config.workerinput["fork servers"]
    else:
        stack = ExitStack()
        config.add_cleanup(stack.close)
        addresses = config.stash[FORK_SERVERS] = stack.enter_context(fork_servers())
    fork_from(addresses)


@pytest.hookimpl(optionalhook=True)
def pytest_configure_node(node):
    node.workerinput["fork servers"] = node.config.stash[FORK_SERVERS]


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    monkeypatch.setenv("AWP_HOME", str(tmp_path / "home"))
    return tmp_path / "home"


@pytest.fixture
def model(monkeypatch):
    """A scripted model that this process's environment points at, for embedded runs."""
    with ScriptedModel(OK) as scripted:
        for name, value in scripted.env.items():
            monkeypatch.setenv(name, value)
        yield scripted


@pytest.fixture(scope="session")
def _server(tmp_path_factory):
    started = Server(tmp_path_factory.mktemp("redis"))
    yield started
    started.kill()


@pytest.fixture
def server(_server):
    """An empty server with no worker."""
    _server.redis.flushall()
    return _server


@pytest.fixture(scope="session")
def _fleet(tmp_path_factory):
    prices = '{"priced": [1000, 2000]}'
    with Fleet(
        tmp_path_factory.mktemp("fleet"), AWP_MODEL_RETRY_SECONDS="0.02", AWP_PRICES=prices
    ) as started:
        started.add_workers(2)
        yield started


@pytest.fixture
def fleet(_fleet):
    """Two workers that tests share. A test that harms a process builds a Fleet of its own."""
    _fleet.model.script = OK
    _fleet.model.calls.clear()
    # Tests share a workflow name, and one's runs must not prime another's.
    for kept in ("curated", "limiter", "passes", "breaker", "address"):
        for name in _fleet.server.redis.keys(f"awp:{kept}*"):
            _fleet.server.redis.delete(name)
    yield _fleet
    for run in _fleet.client.runs():
        if run.status in ("pending", "running", "suspended"):
            _fleet.client.get(run.run_id).cancel()
