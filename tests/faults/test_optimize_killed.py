"""The worker of an `optimize` run is killed in the middle of an epoch."""

from collections import Counter

import pytest

from tests.support.folders import asker
from tests.support.suites import HELPS, Team, is_proposer, pitfalls, write_suite

pytestmark = pytest.mark.parametrize("pool", ["threads"])


@pytest.mark.slow
def test_it_goes_on_and_repeats_only_the_call_in_flight(own, hold, tmp_path):
    doomed = [True]
    gate = hold(
        own.model, lambda call: HELPS in call.system and doomed and doomed.pop(), Team(pitfalls(HELPS))
    )
    worker = own.start(slots=1)
    handle = own.client.optimize(write_suite(tmp_path, ["tides"]), with_textgrad=True)
    gate.wait_for()
    worker.kill()
    own.start(slots=4)
    result = handle.result(120)
    calls = Counter("proposer" if is_proposer(call) else asker(call) for call in own.model.calls)

    assert result.status == "complete"
    assert result.state["optimization"]["best_artifacts"]["worker_pitfalls"] == 1
    # Two epochs of three repeats, each with two turns of its manager.
    assert calls == {"manager": 12, "writer": 6 + 1, "critic": 6, "proposer": 1}
