import pytest

from tests.support.till import ENGINES, Till


@pytest.fixture
def till(tmp_path):
    return Till(tmp_path / "book")


@pytest.fixture(params=ENGINES)
def engine(request):
    return request.param
