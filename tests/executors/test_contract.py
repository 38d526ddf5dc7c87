"""What every executor keeps to."""

import pytest

from tests.executors.support import CEILING, KINDS, charges, one_agent
from tests.faults.support import capped
from tests.support.fleet import statuses
from tests.support.needs import fault_of, needing
from tests.support.processes import processes_with, until

every_executor = pytest.mark.parametrize(
    "kind", [needing(kind, "sandbox") if kind == "sandbox" else kind for kind in KINDS]
)


def assert_stopped(fleet, kind, handle):
    until(lambda: not processes_with(handle.run_id), "its processes to end")
    if kind == "router":
        until(lambda: all(call.abandoned for call in fleet.model.calls), "the call to be dropped")
    for request in fleet.bridge.requests:
        if handle.run_id in request["prompt"]:
            until(lambda attempt=request["attempt"]: attempt in fleet.bridge.cancelled, "the bridge's cancel")
    assert fleet.balances(handle.run_id)["tokens"].reserved == 0


@every_executor
def test_result_and_reported_usage(fleet, kind):
    handle = fleet.ask("answer", one_agent(kind, run_budget=capped(50_000)))
    result = handle.result(60)

    assert result.state["only"] == {"answer": "fine", "ceiling": CEILING, "confidence": 0.9}
    billed = fleet.model.billed_tokens if kind == "router" else 123
    tokens = fleet.balances(handle.run_id)["tokens"]
    assert (tokens.committed, tokens.reserved) == (billed, 0)
    assert (result.usage.tokens, result.usage.estimated_tokens) == (billed, 0)


@every_executor
def test_without_usage_the_ceiling_is_charged(fleet, kind):
    result = fleet.ask("hush", one_agent(kind)).result(60)

    assert result.status == "complete"
    assert result.usage.tokens == result.usage.estimated_tokens
    # A model call's ceiling holds its prompt too.
    assert result.usage.tokens > CEILING if kind == "router" else result.usage.tokens == CEILING


@every_executor
def test_over_budget_it_is_not_started(fleet, kind):
    handle = fleet.ask("answer", one_agent(kind, run_budget=capped(50)))

    assert statuses(handle.result(60)) == {"only": "budget_exhausted"}
    assert charges(handle) == []


@every_executor
def test_bad_output_is_asked_for_again_and_then_fails(fleet, kind):
    mended, hopeless = (fleet.ask(what, one_agent(kind)) for what in ("mend", "babble"))

    assert (mended.result(60).status, len(charges(mended))) == ("complete", 2)
    assert (statuses(hopeless.result(60)), len(charges(hopeless))) == ({"only": "invalid_output"}, 3)


@every_executor
def test_timeout(fleet, kind):
    handle = fleet.ask("hang", one_agent(kind, node={"timeout": 1}, run_budget=capped(50_000)))
    result = handle.result(60)

    assert statuses(result) == {"only": "timeout"}
    assert result.usage.estimated_tokens >= CEILING
    assert_stopped(fleet, kind, handle)


@every_executor
def test_cancel(fleet, kind):
    handle = fleet.ask("hang", one_agent(kind, run_budget=capped(50_000)))
    until(lambda: fleet.began(handle), "the agent")
    assert kind in ("router", "bridge") or processes_with(handle.run_id)
    handle.cancel()

    assert handle.result(60).status == "cancelled"
    assert_stopped(fleet, kind, handle)


@pytest.fixture(scope="module")
def taken_over(_executors):
    """Runs whose worker was killed with one execution recorded and a second under way."""
    fleet = _executors
    fleet.model.script = fleet.as_model
    kinds = [kind for kind in KINDS if kind != "sandbox" or not fault_of("sandbox")]
    handles = {
        (kind, repeatable): fleet.ask("mend_slowly", one_agent(kind, {"repeatable": repeatable}))
        for kind in kinds
        for repeatable in (True, False)
    }
    until(lambda: all(map(fleet.began, handles.values())), "the second executions")
    fleet.workers[-1].kill()
    for handle in handles.values():
        (fleet.gates / handle.run_id).touch()
    fleet.add_workers(1)
    return {case: (handle, handle.result(60)) for case, handle in handles.items()}


@every_executor
@pytest.mark.parametrize("repeatable", [True, False])
def test_takeover(fleet, taken_over, kind, repeatable):
    handle, result = taken_over[kind, repeatable]
    repeats = repeatable or kind == "router"  # a model call changes nothing

    assert statuses(result) == {"only": "complete" if repeats else "outcome_unknown"}
    assert [bool(each.get("estimated")) for each in charges(handle)] == [False, True] + [False] * repeats
    if kind == "bridge":
        first, lost, *again = (each for each in fleet.bridge.requests if handle.run_id in each["prompt"])
        assert first["key"] != lost["key"]
        assert [each["key"] for each in again] == [lost["key"]] * repeats
        assert (lost["attempt"] in fleet.bridge.cancelled) != repeats
