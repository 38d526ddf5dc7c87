import pytest

from tests.executors.support import ExecutorFleet


@pytest.fixture(scope="session")
def _executors(tmp_path_factory):
    with ExecutorFleet(tmp_path_factory.mktemp("executors")) as started:
        started.add_workers(1)
        yield started


@pytest.fixture
def fleet(_executors):
    """One worker. A test that kills it starts another."""
    _executors.model.script = _executors.as_model
    _executors.model.calls.clear()
    return _executors
