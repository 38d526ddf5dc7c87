import pytest

from awp_celery import Client
from tests.archive.support import mover_for
from tests.support.fleet import Fleet
from tests.support.folders import OK


@pytest.fixture(scope="session")
def _plain_fleet(tmp_path_factory):
    with Fleet(tmp_path_factory.mktemp("unarchived"), AWP_MODEL_RETRY_SECONDS="0.02") as started:
        started.add_workers(1)
        yield started


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "archive"


@pytest.fixture
def fleet(_plain_fleet, folder, monkeypatch):
    """A fleet with no runs. Its worker has no archive, so that the test does the moving; its client has `folder`."""
    monkeypatch.setenv("AWP_ARCHIVE_URL", f"file://{folder}")
    redis = _plain_fleet.server.redis
    for name in redis.keys("awp:*"):
        if name not in (b"awp:workers", b"awp:reaper"):
            redis.delete(name)
    _plain_fleet.model.script = OK
    _plain_fleet.model.calls.clear()
    _plain_fleet.client.close()
    _plain_fleet.client = Client(_plain_fleet.server.url)
    return _plain_fleet


@pytest.fixture
def mover(fleet):
    return mover_for(fleet.server.url)
