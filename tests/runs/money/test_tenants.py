import json
import threading

import pytest

from awp_celery import InvalidInput
from awp_celery.testing import Answer
from tests.support.fleet import Fleet
from tests.support.folders import NO_RETRIES, OK, asker, graph_files
from tests.support.slow import slow
from tests.support.trees import lead, led_by, tree

TENANTS = {
    "tokens": {"daily_tokens": 12_000},
    "dollars": {"daily_usd": 12},
    "family": {"daily_tokens": 60_000},
    "narrow": {"concurrency": 1},
}
FRUGAL = {"model": {"name": "priced", "parameters": {"max_tokens": 200}}}


@pytest.fixture(scope="module")
def _shared(tmp_path_factory):
    settings = {"AWP_TENANTS": json.dumps(TENANTS), "AWP_PRICES": '{"priced": [1000, 1000]}'}
    with Fleet(tmp_path_factory.mktemp("tenants"), **settings) as started:
        started.add_workers(2)
        yield started


@pytest.fixture
def shared(_shared):
    _shared.model.calls.clear()
    return _shared


@pytest.mark.parametrize("tenant", ["tokens", slow("dollars")])
def test_a_tenants_budget_holds_across_fifty_runs(shared, tenant):
    shared.model.script = Answer(OK, output_tokens=200, delay=0.05)
    folder = shared.write(
        graph_files({"a": [], "b": []}, agents=dict.fromkeys("ab", FRUGAL), execution=NO_RETRIES)
    )
    handles = [shared.client.submit(folder, "Work", tenant=tenant) for _ in range(50)]
    results = [handle.result(120) for handle in handles]
    refused = [step for result in results for step in result.steps if step.status == "failed"]

    assert 10_000 < shared.model.billed_tokens <= 12_000  # a token costs a tenth of a cent
    assert sum(result.usage.tokens for result in results) == shared.model.billed_tokens
    assert {step.reason for step in refused} == {"budget_exhausted"}
    assert f"Tenant {tenant} has reached its daily_" in refused[0].message
    assert not shared.server.redis.keys("awp:tenant_[slw]*")


def test_child_runs_count_once_and_need_only_one_of_the_tenants_slots(shared):
    shared.model.script = led_by(root=lead("left", "right"))
    for tenant in ("narrow", "family"):
        shared.model.calls.clear()
        assert shared.run(tree(), tenant=tenant).status == "complete"
    (account,) = shared.server.redis.keys("awp:tenant_day:family|*")

    assert shared.server.redis.hgetall(account) == {
        b"tokens.reserved": b"0",
        b"tokens.committed": str(shared.model.billed_tokens).encode(),
    }


def test_concurrency_holds_across_runs_and_workers(shared):
    alone = threading.Lock()

    def script(_):
        assert alone.acquire(blocking=False)
        threading.Event().wait(0.02)  # a slow model
        alone.release()
        return OK

    shared.model.script = script
    handles = [shared.submit(graph_files(dict.fromkeys("abcd", ())), tenant="narrow") for _ in range(3)]

    assert {handle.result(60).status for handle in handles} == {"complete"}
    assert len(shared.model.calls) == 12


def test_a_dollar_budget_needs_a_price_and_bad_terms_are_refused(shared):
    files = graph_files({"a": []})
    assert shared.run(files, tenant="dollars").steps[0].reason == "no_price"
    for terms in ({"tenant": "a|b"}, {"priority": "urgent"}):
        with pytest.raises(InvalidInput, match="Use "):
            shared.submit(files, **terms)


def test_one_slot_serves_by_priority_and_lets_a_small_run_past_a_wide_one(tmp_path):
    with Fleet(tmp_path) as fleet:
        wide = graph_files({f"w{number}": {"agent": "wide"} for number in range(100)})
        handles = [
            fleet.submit(graph_files({"low": []}), priority="low"),
            fleet.submit(wide),
            fleet.submit(graph_files({"small": []})),
            fleet.submit(graph_files({"high": []}), priority="high"),
        ]
        fleet.add_worker("--concurrency", "1")
        assert {handle.result(120).status for handle in handles} == {"complete"}
        order = [asker(call) for call in fleet.model.calls]

    assert order[0] == "high"
    assert order.index("small") <= 66 < order.index("low")
