"""One budget over a whole tree of runs: never passed, and all of it usable."""

from random import Random

import pytest

from awp_celery.testing import Answer
from tests.support.fleet import statuses
from tests.support.folders import OK, agent_files, asker, complete, delegate, graph_files, managed
from tests.support.tools import with_tools

SHORT = {"model": {"parameters": {"max_tokens": 500}}}
ANSWER = Answer(OK, output_tokens=300)
ITEMS = {"fan_out": {"enabled": True, "source_field": "things"}}
PLAIN_LOOP = {"validation": {"llm": {"enabled": False}}}


def nested(name, files):
    return {f"{name}/{path}": text for path, text in files.items()}


def leading(spawns, **terms):
    """Spawns its helpers at once, and joins each."""

    def script(call):
        if not call.tool_results:
            jobs = [{"task": f"Part {number}.", "agent": "helper", **terms} for number in range(spawns)]
            return Answer(tool_calls=[("team.spawn", job) for job in jobs])
        handles = [result["data"]["handle"] for result in call.tool_results[:spawns] if result["ok"]]
        if handles and len(call.tool_results) == spawns:
            return Answer(tool_calls=[("team.join", {"handle": handle}) for handle in handles])
        return {
            "outcomes": [result["data"].get("outcome") for result in call.tool_results[spawns:]],
            "confidence": 1,
        }

    return script


def team_script(spawns=2, **terms):
    def manager(call):
        is_top = "Do the part named" not in call.prompt.partition("## Budget")[0]
        return managed(delegate("a", "b", as_submanager=is_top), complete())(call)

    scripts = {"manager": manager, "lead": leading(spawns, **terms)}
    return lambda call: scripts.get(asker(call), lambda call: ANSWER)(call)


def lead_files(**keys):
    agents = {
        "lead": {"model": {"parameters": {"max_tokens": 1000}}}
        | with_tools("team.spawn", "team.join", max_calls=100)
    }
    return graph_files({"lead": []}, agents=agents, files=agent_files("helper", SHORT), **keys)


def random_graph(random, depth, *, shares):
    """With `shares`, some children have a ceiling: a `budget_fraction`, or a submanager's."""
    nodes, files = {}, {}
    for number in range(random.randint(1, 3)):
        name = f"n{number}"
        kinds = ["agent", "spawns", *["subworkflow"] * 2 * bool(depth), *["submanagers"] * shares]
        kind, keys = (
            random.choice(kinds),
            {"depends_on": random.sample(list(nodes), min(len(nodes), random.randint(0, 1)))},
        )
        if kind == "submanagers":
            keys |= {"agent": "", "type": "delegation_loop", "config": PLAIN_LOOP}
        elif kind != "agent":
            keys |= {"agent": "", "subworkflow": name}
            inner = lead_files() if kind == "spawns" else random_graph(random, depth - 1, shares=shares)
            files |= nested(name, inner)
            if shares and random.random() < 0.4:
                keys["budget_fraction"] = random.choice([0.2, 0.6])
        nodes[name] = keys | (ITEMS if kind != "submanagers" and random.random() < 0.4 else {})
    return graph_files(nodes, agents=dict.fromkeys(nodes, SHORT), files=files)


def run_tree(fleet, files, **caps):
    fleet.model.calls.clear()
    return fleet.run(files, state={"things": [1, 2]}, model="priced", **caps)


def dollars(calls):
    return sum(call.input_tokens + 2 * call.output_tokens for call in calls) / 1000


@pytest.mark.parametrize("seed", range(10))
def test_no_tree_passes_a_cap_and_one_with_no_shares_can_use_it(fleet, seed):
    random, shares = Random(seed), seed % 2 == 1
    files = random_graph(random, 2, shares=shares)
    fleet.model.script = team_script()
    assert run_tree(fleet, files).status == "complete"
    calls = list(fleet.model.calls)
    bill = sum(call.tokens for call in calls)

    tokens, usd = round(bill * random.uniform(0.3, 1.5)), dollars(calls) * random.uniform(0.3, 1.5)
    result = run_tree(fleet, files, max_tokens=tokens, max_cost_usd=usd)
    assert result.usage.tokens == fleet.model.billed_tokens <= tokens and dollars(fleet.model.calls) <= usd
    assert all(balance.reserved == 0 for balance in fleet.balances(result.run_id).values())
    assert result.status != "complete" or len(fleet.model.calls) == len(calls) or shares

    if not shares:
        reservation = max(len(str(call.body)) + 1500 + call.max_tokens for call in calls)
        assert run_tree(fleet, files, max_tokens=2 * bill + reservation).status == "complete"


@pytest.mark.parametrize("count", [4, 200])
def test_subworkflow_items_share_a_cap_that_is_just_enough(fleet, count):
    fleet.model.script = ANSWER
    inner = nested("inner", graph_files({"deep": []}, agents={"deep": SHORT}))
    nodes = {"each": {"agent": "", "subworkflow": "inner", "share_input": {"task": []}, **ITEMS}}
    caps = {"max_tokens": count * 500 + 1500, "max_workers": count + 1}
    result = fleet.run(graph_files(nodes, files=inner), state={"things": list(range(count))}, **caps)

    assert (result.status, len(fleet.model.calls)) == ("complete", count)


def test_a_declared_share_is_a_ceiling_and_leaves_the_rest_to_others(fleet):
    fleet.model.script = ANSWER
    many = dict.fromkeys([f"n{number}" for number in range(20)], ())
    inner = nested("inner", graph_files(many, agents=dict.fromkeys(many, SHORT)))
    nodes = {"inner": {"agent": "", "subworkflow": "inner", "budget_fraction": 0.25}, "beside": []}
    files = graph_files(nodes, files=inner, execution={"mode": "sequential"})
    result = fleet.run(files, max_tokens=12_000)

    assert statuses(result) == {"inner": "child_unfinished", "beside": "complete"}
    assert 2000 < sum(call.tokens for call in fleet.model.calls if asker(call) != "beside") <= 3000


def test_a_share_inside_a_child_that_draws_is_a_share_of_the_real_budget(fleet):
    deepest = nested("deepest", graph_files({"deep": []}))
    middle = graph_files(
        {"deepest": {"agent": "", "subworkflow": "deepest", "budget_fraction": 0.5}}, files=deepest
    )
    files = graph_files({"middle": {"agent": "", "subworkflow": "middle"}}, files=nested("middle", middle))
    (child,) = fleet.run(files, max_tokens=40_000).steps[0].child_runs
    (grandchild,) = fleet.client.get(child).status().steps[0].child_runs

    assert fleet.client.get(grandchild).status().caps == {"max_tokens": 20_000}


def test_spawned_agents_that_the_cap_cut_short_go_on_after_retry(fleet):
    fleet.model.script = team_script(20)
    handle = fleet.submit(lead_files(), max_tokens=10_000)
    result = handle.result(60)
    assert (result.reason, fleet.model.billed_tokens <= 10_000) == ("budget_exhausted", True)

    result = handle.retry(max_tokens=60_000).result(60)
    assert (result.status, result.state["lead"]["outcomes"]) == ("complete", ["replied"] * 20)
