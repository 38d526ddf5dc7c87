from contextlib import ExitStack

import pytest

from tests.faults.support import POOLS, SHORT, Gate, PoolFleet
from tests.support.folders import OK
from tests.support.slow import quick_then_slow


@pytest.fixture(params=quick_then_slow(POOLS))
def pool(request):
    """A test that names its own pools, with `parametrize`, can have prefork in `make test` too."""
    return request.param


@pytest.fixture
def own(tmp_path, pool):
    """A fleet with no worker yet, for a test that harms it."""
    with PoolFleet(tmp_path, pool, **SHORT) as fleet:
        yield fleet


@pytest.fixture(scope="session")
def _steady(tmp_path_factory):
    with ExitStack() as stack:
        fleets = {}

        def on(pool):
            if pool not in fleets:
                folder = tmp_path_factory.mktemp(pool)
                fleet = stack.enter_context(
                    PoolFleet(folder, pool, **SHORT, AWP_VISIBILITY_TIMEOUT_SECONDS="1")
                )
                fleet.start(slots=6)
                fleets[pool] = fleet
            return fleets[pool]

        yield on


@pytest.fixture
def steady(_steady, pool):
    """One worker with six slots, shared by the tests that leave it alive."""
    fleet = _steady(pool)
    fleet.model.script = OK
    fleet.model.calls.clear()
    yield fleet
    for run in fleet.client.runs():
        fleet.client.get(run.run_id).cancel()


@pytest.fixture
def hold():
    """Gives a model a Gate for its script, and opens it when the test is over."""
    gates = []

    def install(model, *args, **options):
        model.script = gate = Gate(*args, **options)
        gates.append(gate)
        return gate

    yield install
    for gate in gates:
        gate.open()
