import pytest

from tests.support.service import TOKEN, Service


@pytest.fixture(scope="session")
def service(_fleet):
    env = {"AWP_REDIS_URL": _fleet.server.url, "AWP_API_TOKEN": TOKEN, "AWP_LIMITS__REQUEST_BYTES": "100000"}
    with Service(_fleet.folder / "serve", **env) as started:
        yield started
        assert "Traceback" not in started.log
