"""The totals of spend after real runs, as the command and the routes give them."""

import json
import sys
import threading

import pytest

from awp_celery.spend import report
from awp_celery.testing import Answer
from tests.support.fleet import Fleet
from tests.support.folders import NO_RETRIES, OK, asker, delegate, graph_files
from tests.support.service import TOKEN, Service
from tests.support.trees import family, lead, led_by, tree

TENANTS = json.dumps({"north": {"daily_usd": 500}, "idle": {"daily_tokens": 9}, "*": {"daily_tokens": 10**9}})
PRICED = {"model": {"name": "priced", "parameters": {"max_tokens": 200}}}


@pytest.fixture(scope="module")
def _own(tmp_path_factory):
    settings = {"AWP_TENANTS": TENANTS, "AWP_PRICES": '{"priced": [100, 100]}'}
    with Fleet(tmp_path_factory.mktemp("spend"), **settings) as started:
        started.add_workers(1)
        yield started


@pytest.fixture
def own(_own):
    """A fleet in which nothing has been spent yet."""
    _own.model.script = OK
    _own.model.calls.clear()
    for name in _own.server.redis.keys("awp:spend*"):
        _own.server.redis.delete(name)
    return _own


def rows(fleet, *by):
    return report(fleet.client._link.store.spend, by)


def test_the_command_agrees_with_the_bill_after_the_run_is_deleted(own):
    handle = own.submit(
        graph_files({"a": [], "b": []}, agents={"a": PRICED, "b": {"model": {"name": "local"}}})
    )
    assert handle.result(60).status == "complete"
    handle.delete()
    billed = {call.model: call.tokens for call in own.model.calls}

    done = own.command("spend", "--since", "2d", "--json")
    assert [(row["model"], row["tokens"], row["cost_usd"]) for row in json.loads(done.stdout)] == [
        ("priced", billed["priced"], billed["priced"] / 10_000),
        ("local", billed["local"], None),
    ]
    assert "had no price" in done.stderr and "AWP_PRICES" in done.stderr
    refused = own.command("spend", "--by", "models")
    assert refused.returncode == 2 and "model, workflow, tenant, day" in refused.stderr


def test_child_runs_count_once_for_their_root(own):
    own.model.script = led_by(root=lead("middle"), middle=delegate("leaf"))
    handle = own.submit(tree(max_total_tokens=1_000_000), tenant="south")
    result = handle.result(60)
    assert len(family(own, handle)) == 2, result
    (row,) = rows(own, "workflow", "tenant")
    assert (row["workflow"], row["tenant"]) == (result.workflow, "south")
    assert row["tokens"] == result.usage.tokens == own.model.billed_tokens


def test_a_retry_and_a_fork_add_only_their_new_calls(own):
    own.model.script = lambda call: "prose" if asker(call) == "b" else OK
    handle = own.submit(graph_files({"a": [], "b": ["a"]}, execution=NO_RETRIES))
    assert handle.result(60).status == "partial"
    own.model.script = OK
    handle.retry()
    results = [handle.result(60), handle.fork("b").result(60)]
    (row,) = rows(own, "day")
    assert row["tokens"] == sum(result.usage.tokens for result in results) == own.model.billed_tokens
    assert row["calls"] == len(own.model.calls)


def test_a_call_cut_by_a_cancel_counts_as_estimated(own):
    asked = threading.Event()
    own.model.script = lambda call: asked.set() or Answer(OK, delay=60)
    handle = own.submit(graph_files({"a": []}, agents={"a": PRICED}))
    assert asked.wait(60)
    handle.cancel()
    usage = handle.result(60).usage
    (row,) = rows(own, "model")
    assert row["tokens"] == row["estimated_tokens"] == usage.estimated_tokens > 0
    assert row["cost_usd"] == row["estimated_cost_usd"] == usage.cost_usd


@pytest.mark.parametrize("calls_a_model", [False, True])
def test_a_command_counts_what_it_reports_beyond_its_metered_calls(own, calls_a_model):
    code = f"""
import json, os, urllib.request
if {calls_a_model}:
    body = dict(model="priced", max_tokens=50, messages=[dict(role="user", content="Hello")])
    headers = dict(authorization="Bearer " + os.environ["OPENAI_API_KEY"])
    url = os.environ["OPENAI_BASE_URL"] + "/chat/completions"
    opener = urllib.request.build_opener(urllib.request.ProxyHandler(dict()))
    opener.open(urllib.request.Request(url, json.dumps(body).encode(), headers)).read()
with open(os.environ["AWP_USAGE_FILE"], "w") as file:
    json.dump(dict(tokens=900, cost_usd=0.5), file)
print(json.dumps(dict(confidence=1)))
"""
    executor = {"type": "cli", "max_tokens": 5000, "command": [sys.executable, "-c", code]}
    usage = own.run(graph_files({"a": []}, agents={"a": {"executor": executor}}, execution=NO_RETRIES)).usage

    metered = own.model.billed_tokens
    assert bool(metered) == calls_a_model
    expected = {"executor:cli": 900 - metered} | ({"priced": metered} if calls_a_model else {})
    assert {row["model"]: row["tokens"] for row in rows(own, "model")} == expected
    assert rows(own, "day")[0]["cost_usd"] == usage.cost_usd == 0.5


def test_the_routes_tell_each_caller_of_its_own_spend(own):
    used = {}
    for tenant, workflow in [("north", "one"), ("north", "two"), ("south", "two"), (None, "one")]:
        files = graph_files({"a": []}, agents={"a": PRICED}, manifest={"workflow": {"name": workflow}})
        used[tenant, workflow] = own.run(files, tenant=tenant).usage.tokens
    env = {"AWP_REDIS_URL": own.server.url, "AWP_API_TOKEN": TOKEN, "AWP_TENANTS": TENANTS}

    def told(name, *held_to):
        token = own.command("token", "create", name, "--scope", "read", *held_to).stdout.strip()
        headers = {"authorization": f"Bearer {token}"}
        listed = service.http.get("/v1/spend?by=tenant,workflow&since=2d", headers=headers).json()
        today = service.http.get("/v1/spend/today", headers=headers).json()
        return (
            {(row["tenant"], row["workflow"]): row["tokens"] for row in listed},
            {row["tenant"]: (row["tokens"], row["daily_tokens"], row["daily_cost_usd"]) for row in today},
        )

    north = {pair: tokens for pair, tokens in used.items() if pair[0] == "north"}
    norths_day = {"north": (sum(north.values()), None, 500)}
    others_day = {"idle": (0, 9, None), "south": (used["south", "two"], 10**9, None)}
    with Service(own.folder / "serve", **env) as service:
        assert told("all") == (used, norths_day | others_day)
        assert told("north", "--tenant", "north") == (north, norths_day)
        assert told("one", "--workflow", "one") == (
            {pair: tokens for pair, tokens in used.items() if pair[1] == "one"},
            {"north": (used["north", "one"], None, 500)},
        )
        for query in ("by=run", "by=", "since=soon", "until=1"):
            assert service.http.get(f"/v1/spend?{query}").status_code == 422
