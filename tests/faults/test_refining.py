"""A refinement whose worker is killed."""

from collections import Counter

import pytest

from tests.support.drafts import number_of, seed_of, standing_of
from tests.support.folders import asker


@pytest.mark.slow
@pytest.mark.parametrize("pool", ["threads"])
def test_killed_in_mid_iteration_it_repeats_only_the_call_in_flight(own, hold):
    worker = own.start(slots=1)
    seed = seed_of(own, 0.7, 0.8, 0.9)
    doomed = ["writer2"]
    gate = hold(
        own.model,
        lambda call: call.tool_results and [asker(call)] == doomed and doomed.pop(),
        own.model.script,
    )
    handle = own.client.refine(seed.run_id, iterations=2)
    gate.wait_for(1)
    worker.kill()
    own.start(slots=1)

    assert standing_of(handle)["best_iter"] == 2
    asked = Counter((number_of(call), asker(call), len(call.messages)) for call in own.model.calls)
    repeated = {call: count for call, count in asked.items() if count > 1 and call[1] != "manager"}
    assert [(call[1], count) for call, count in repeated.items()] == [("writer2", 2)]
    assert own.askers() == {"manager": 4, "critic": 2, "writer1": 2, "writer2": 3}
