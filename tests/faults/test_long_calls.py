"""Calls that are slow, and conversations that are long."""

import json

import pytest

from awp_celery.testing import Answer, Drip, Failure
from tests.faults.support import LEASE_SECONDS, graph, kinds, talker, turn
from tests.fixtures.dump import dump
from tests.support.fleet import statuses, wait_for_event
from tests.support.folders import OK, QUICK_RETRY
from tests.support.processes import until


@pytest.mark.slow
def test_a_call_of_several_leases_and_visibility_timeouts_is_sent_once(own):
    """By a worker whose broker does deliver it again, as that of a mounted app may."""
    own.model.script = Answer(OK, delay=3 * LEASE_SECONDS)
    env = {"WITHOUT_PATCH": "skip_ack_bookkeeping", "AWP_VISIBILITY_TIMEOUT_SECONDS": "1"}
    worker = own.start(app="tests.faults.apps.unpatched", env=env)
    handle = own.submit(graph({"left": [], "right": []}))
    result = handle.result(60)

    assert result.status == "complete"
    assert own.askers() == {"left": 1, "right": 1}
    assert kinds(handle)["step.started"] == 2
    assert "ignored" in worker.log, "the broker did not deliver it again, so this shows nothing"
    own.assert_ledger_equals_bill(result)


def test_a_reply_that_drips_for_ever_ends_at_its_deadline(steady):
    steady.model.script = Drip()
    handle = steady.submit(graph({"only": {"timeout": 1}}))
    result = handle.result(60)

    assert statuses(result) == {"only": "timeout"}
    took = wait_for_event(handle, "step.settled").at - wait_for_event(handle, "step.started").at
    assert 0.99 <= took.total_seconds() < 3
    (call,) = steady.model.calls
    until(lambda: call.abandoned, "the connection to close", timeout=5)
    assert result.usage.estimated_tokens == result.usage.tokens >= steady.model.billed_tokens


def test_a_step_is_answered_from_the_journal_after_a_wait_and_after_a_retry(steady):
    # The first attempt waits once at its second turn, and is then refused more often than it tries.
    steady.model.script = ["old", *[Failure(500)] * 4, Failure(429, retry_after=0.05), "end"]
    result = steady.run(graph({"only": []}, QUICK_RETRY, code={"only": talker("only", 2)}))

    assert [turn(call) for call in steady.model.calls] == [1, 2, 2, 2, 2, 2, 2]
    assert result.state["only"]["heard"] == ["old", "end"]
    assert result.steps[0].attempts == 2


def test_storage_grows_with_the_conversation_not_its_square(steady):
    steady.model.script = lambda call: f"{turn(call)} " + "word " * 400

    def stored(turns):
        result = steady.run(graph({"only": []}, code={"only": talker("only", turns)}))
        assert len(result.state["only"]["heard"]) == turns
        return len(json.dumps(dump(steady.server.redis, f"*{result.run_id}*")))

    short, long = stored(10), stored(40)
    assert long < 4 * short
    assert long < 3 * 40 * 2000
