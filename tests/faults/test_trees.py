"""A root, a submanager and its submanager, on one worker slot."""

from collections import Counter

import pytest

from awp_celery.testing import Answer
from tests.support.folders import OK, asker, delegate, turn_of
from tests.support.trees import family, lead, led_by, manager_of, tree

pytestmark = pytest.mark.parametrize("pool", ["threads"])

CAP = 400_000
THREE_LEVELS = led_by(root=lead("middle"), middle=lead("bottom"), bottom=delegate("leaf"))
CALLS = [("root", 1), ("middle", 1), ("bottom", 1), ("leaf", 1), ("bottom", 2), ("middle", 2), ("root", 2)]


def who(call):
    return (manager_of(call), turn_of(call)) if manager_of(call) else (asker(call), 1)


def test_one_slot_finishes_the_tree_and_the_roots_cap_holds(own):
    own.model.script = THREE_LEVELS
    own.start(slots=1)
    handle = own.submit(tree(max_total_tokens=CAP))
    result = handle.result(60)

    assert [run.status for run in family(own, handle)] == ["complete"] * 3
    assert [who(call) for call in own.model.calls] == CALLS
    own.assert_ledger_equals_bill(result)

    # Each level now asks for nearly all there is, and workers spend all that they are allowed.
    greedy = {"submanager_budget_fraction": 0.95}
    own.model.calls.clear()
    own.model.script = led_by(
        lambda call: Answer(OK, output_tokens=call.max_tokens),
        root=lead("middle", **greedy),
        middle=lead("bottom", **greedy),
        bottom=delegate(*"abcdef"),
    )
    handle = own.submit(tree(max_total_tokens=30_000))
    result = handle.result(60)

    assert family(own, handle)[2].reason == "budget_exhausted"
    assert 15_000 < own.model.billed_tokens <= 30_000
    own.assert_ledger_equals_bill(result)


@pytest.mark.slow
def test_the_worker_is_killed_at_each_level(own, hold):
    kills = [("leaf", 1), ("middle", 2), ("root", 2)]
    doomed = list(kills)
    gate = hold(own.model, lambda call: doomed and doomed[0] == who(call) and doomed.pop(0), THREE_LEVELS)
    worker = own.start(slots=1)
    handle = own.submit(tree(max_total_tokens=CAP))
    for number in range(1, len(kills) + 1):
        gate.wait_for(number)
        worker.kill()
        worker = own.start(slots=1)
    result = handle.result(60)
    tokens = own.balances(handle.run_id)["tokens"]

    assert [run.status for run in family(own, handle)] == ["complete"] * 3
    assert Counter(map(who, own.model.calls)) == Counter(CALLS + kills)
    assert (tokens.reserved, tokens.committed) == (0, result.usage.tokens)
    assert own.model.billed_tokens == result.usage.tokens - result.usage.estimated_tokens
    assert result.usage.tokens <= CAP
