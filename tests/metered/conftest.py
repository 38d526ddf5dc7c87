import pytest

from tests.metered.support import HostedFleet
from tests.support.folders import OK


@pytest.fixture(scope="session")
def _hosted(tmp_path_factory):
    with HostedFleet(
        tmp_path_factory.mktemp("metered"), AWP_ALLOW_UNBOUNDED="file_search,/v1/audio/*"
    ) as started:
        started.add_workers(1)
        yield started


@pytest.fixture
def hosted(_hosted):
    """One worker that tests share. It has keys for OpenAI and Anthropic, which are both the scripted model."""
    _hosted.model.script = OK
    _hosted.model.calls.clear()
    yield _hosted
    for run in _hosted.client.runs():
        _hosted.client.get(run.run_id).cancel()


@pytest.fixture
def own(tmp_path):
    """The same with no worker yet, for a test that harms it."""
    with HostedFleet(tmp_path) as fleet:
        yield fleet
