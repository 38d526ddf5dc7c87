"""One budget over a whole tree of runs: never passed, and all of it usable."""

from random import Random

import pytest

from awp_celery.testing import Answer
from tests.support.fleet import statuses
from tests.support.folders import OK, agent_files, asker, complete, delegate, graph_files, managed
from tests.support.processes import until
from tests.support.slow import slow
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


@pytest.mark.parametrize("seed", [slow(0), 1, 2, 3, *map(slow, range(4, 10))])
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


@pytest.mark.parametrize("count", [4, slow(200)])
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


def chain(length, **keys):
    nodes = {f"n{number}": [f"n{number - 1}"] if number else [] for number in range(length)}
    return graph_files(nodes, agents=dict.fromkeys(nodes, SHORT), **keys)


def subworkflow(folder, **keys):
    return {"agent": "", "subworkflow": folder, **keys}


def test_a_dollar_cap_that_retry_adds_reaches_a_child_that_exists(fleet):
    fleet.model.script = lambda call: ANSWER
    files = graph_files({"sub": subworkflow("inner")}, files=nested("inner", chain(8)))
    handle = fleet.submit(files, max_tokens=1800)
    assert handle.result(60).reason == "budget_exhausted"
    made = len(fleet.model.calls)

    handle.retry(max_tokens=100_000, max_cost_usd=1)

    assert "has no known price" in handle.result(60).message
    assert len(fleet.model.calls) == made


def test_one_item_that_is_too_large_leaves_the_budget_to_the_others(fleet):
    fleet.model.script = lambda call: ANSWER
    items = {"enabled": True, "source_field": "things", "variable": "thing", "max_parallel": 2}
    node = subworkflow("inner", input_mapping={"thing": "thing"}, fan_out=items)
    files = graph_files({"each": node}, files=nested("inner", chain(1)))
    handle = fleet.submit(files, state={"things": ["some words. " * 3000, *"abcdefgh"]}, max_tokens=20_000)
    assert handle.result(60).status != "complete"
    assert len(fleet.model.calls) == 8

    handle.retry(max_tokens=100_000)

    assert handle.result(60).status == "complete"
    assert len(fleet.model.calls) == 9


def test_a_call_does_not_wait_for_ever_on_the_ceiling_of_a_child_that_waits(fleet):
    waiting = graph_files({"gate": {"agent": "", "type": "wait", "signal": "go"}})
    nodes = {
        "sub": subworkflow("inner", budget_fraction=0.8),
        "pause": {"agent": "", "type": "wait", "duration": "1s"},
        "other": ["pause"],
    }
    files = graph_files(nodes, files=nested("inner", waiting), execution={"scheduler": "ready_queue"})
    fleet.model.script = lambda call: ANSWER
    handle = fleet.submit(files, max_tokens=20_000)

    until(lambda: fleet.model.calls)

    assert fleet.model.calls[0].max_tokens < 4000
    handle.cancel()


def test_a_childs_defaults_give_way_to_a_cap_further_out(fleet):
    fleet.model.script = lambda call: ANSWER
    inner = chain(1, run_budget={"max_total_tokens": 50_000})
    files = graph_files({"sub": subworkflow("inner")}, files=nested("inner", inner))
    handle = fleet.submit(files, max_wall_time=86_400, max_tool_calls=9000)
    handle.result(60)

    (child,) = [event.data["child"] for event in handle.events() if event.kind == "child.started"]
    caps = fleet.client.get(child).status().caps
    assert (caps["max_tokens"], caps["max_cost_usd"]) == (50_000, 5)
    assert caps["max_wall_time"] > 80_000 and "max_tool_calls" not in caps


def test_a_childs_dependents_keep_only_the_agent_runs_that_they_need(fleet):
    fleet.model.script = lambda call: ANSWER
    wide = graph_files({"each": subworkflow("deep", **ITEMS)}, files=nested("deep", chain(1)))
    later = {name: subworkflow("inner", depends_on=["first"]) for name in "abc"}
    files = graph_files(
        {"first": subworkflow("wide"), **later}, files=nested("wide", wide) | nested("inner", chain(1))
    )

    result = fleet.run(files, state={"things": list(range(10))}, max_workers=13)

    assert (result.status, len(fleet.model.calls)) == ("complete", 13)


def test_a_child_that_stops_at_its_own_ceiling_is_told_of(fleet):
    fleet.model.script = team_script(1, budget={"tokens": 10})

    (warning,) = fleet.run(lead_files(), max_tokens=50_000).warnings

    assert "A child run of lead stopped at a cap or share of its own" in warning
