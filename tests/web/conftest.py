import pytest

from tests.support.service import TOKEN, Service
from tests.support.tenancy import two_tenants


@pytest.fixture(scope="session")
def service(_fleet):
    env = {"AWP_REDIS_URL": _fleet.server.url, "AWP_API_TOKEN": TOKEN, "AWP_LIMITS__REQUEST_BYTES": "100000"}
    with Service(_fleet.folder / "serve", **env) as started:
        yield started
        assert "Traceback" not in started.log


@pytest.fixture(scope="module")
def tenancy(tmp_path_factory):
    """It has a fleet of its own, since a stored token changes whom every server of a fleet lets in."""
    with two_tenants(tmp_path_factory.mktemp("tenancy")) as started:
        yield started
