import threading

import pytest

from awp_celery import InvalidInput
from awp_celery.testing import Answer, Failure
from tests.support.fleet import statuses, wait_for_event
from tests.support.folders import NO_RETRIES, OK, asker, complete, delegate, graph_files, managed
from tests.support.tools import by_agent, calling, with_tools

PAIR = {"inner_a": [], "inner_b": ["inner_a"]}


def nesting(inner, node=None, after=False, **options):
    nodes = {
        "before": [],
        "sub": {"agent": "", "subworkflow": "parts/inner", "depends_on": ["before"], **(node or {})},
    }
    files = {f"parts/inner/{path}": text for path, text in inner.items()}
    return graph_files(nodes | ({"after": ["sub"]} if after else {}), files=files, **options)


def test_values_and_files_go_in_and_come_back(fleet):
    fleet.model.script = by_agent(
        before=calling(
            ("file.write", {"path": "given", "content": "in"}),
            then={"topic": "tides", "other": "hidden", "confidence": 1},
        ),
        inner_a=calling(
            [("file.read", {"path": "given"}), ("file.write", {"path": "output/made", "content": "out"})]
        ),
        inner_b={"verdict": "high", "confidence": 0.5},
    )
    mappings = {"input_mapping": {"subject": "before.topic"}, "output_mapping": {"level": "inner_b.verdict"}}
    inner = graph_files(PAIR, agents={"inner_a": with_tools("file.*")})
    result = fleet.run(nesting(inner, mappings, agents={"before": with_tools("file.*")}))
    first_inside, second = [call for call in fleet.model.calls if asker(call) == "inner_a"]

    assert (result.status, result.state["sub"]) == ("complete", {"level": "high", "confidence": 0.745})
    assert ("tides" in first_inside.prompt, "hidden" in first_inside.prompt) == (True, False)
    assert (second.tool_results[0]["data"]["content"], result.files) == ("in", ("given", "output/made"))
    assert result.usage.tokens == fleet.model.billed_tokens
    (child,) = result.steps[1].child_runs
    assert [step.name for step in fleet.client.get(child).status().steps] == list(PAIR)


def test_a_child_draws_on_its_parent_whose_cap_holds(fleet):
    fleet.model.script = lambda call: Answer(OK, output_tokens=900) if asker(call).startswith("many") else OK
    many = {f"many{number}": [] for number in range(40)}
    agents = {name: {"model": {"parameters": {"max_tokens": 1000}}} for name in many}
    handle = fleet.submit(
        nesting(graph_files(many, agents=agents), after=True, run_budget={"max_total_tokens": 30_000})
    )
    result = handle.result(60)

    assert (result.status, result.reason) == ("partial", "budget_exhausted")
    assert statuses(result)["after"] == "budget_exhausted"
    assert 27_000 < fleet.model.billed_tokens <= 30_000
    tokens = fleet.balances(result.run_id)["tokens"]
    assert (tokens.reserved, tokens.committed) == (0, fleet.model.billed_tokens)


def test_agent_runs_count_across_the_tree(fleet):
    result = fleet.run(nesting(graph_files(PAIR), run_budget={"max_agent_runs": 2}))

    assert (result.status, [asker(call) for call in fleet.model.calls]) == ("partial", ["before", "inner_a"])


def test_a_childs_last_node_counts_when_it_is_made_of_parts(fleet):
    result = fleet.run(nesting(graph_files({"again": {"loop": {"enabled": True, "max_iterations": 2}}})))

    assert fleet.balances(result.run_id)["workers"].committed == 2


def test_a_childs_result_comes_back_under_a_name_that_its_parent_has_too(fleet):
    assert fleet.run(nesting(graph_files({"before": []}))).state["sub"] == {"before": OK, "confidence": 0.9}


def test_retry_does_not_renew_a_childs_own_caps(fleet):
    handle = fleet.submit(nesting(graph_files(PAIR, run_budget={"max_agent_runs": 1})))
    handle.result(60)

    assert handle.retry().result(60).status == "partial"
    assert [asker(call) for call in fleet.model.calls] == ["before", "inner_a"]


def test_retry_reopens_the_same_child(fleet):
    fleet.model.script = by_agent(before=OK, inner_a=OK, inner_b=Failure(400, "no"))
    handle = fleet.submit(nesting(graph_files(PAIR, execution=NO_RETRIES)))
    (child,) = handle.result(60).steps[1].child_runs
    with pytest.raises(InvalidInput, match="Retry that"):
        fleet.client.get(child).retry()
    fleet.model.script = OK
    result = handle.retry().result(60)

    assert (result.status, result.steps[1].child_runs) == ("complete", (child,))
    assert [asker(call) for call in fleet.model.calls] == ["before", "inner_a", "inner_b", "inner_b"]
    assert result.usage.tokens == fleet.model.billed_tokens


def test_cancel_reaches_a_grandchild(fleet):
    over = threading.Event()
    fleet.model.script = lambda call: (asker(call) == "before" or over.wait(60)) and OK
    handle = fleet.submit(nesting(nesting(graph_files(PAIR))))
    fleet.model.wait_for(3)
    result = handle.cancel()
    over.set()
    child = fleet.client.get(result.steps[1].child_runs[0]).status()
    grandchild = fleet.client.get(child.steps[1].child_runs[0]).status()

    assert (result.status, child.status, grandchild.status) == ("cancelled",) * 3
    assert result.usage.estimated_tokens == grandchild.usage.estimated_tokens > 0
    assert fleet.balances(result.run_id)["tokens"].reserved == 0


def test_a_wait_inside_suspends_the_whole_run(fleet):
    handle = fleet.submit(nesting(graph_files({"gate": {"type": "wait", "agent": "", "signal": "go"}})))
    wait_for_event(handle, "step.waiting", suspends=True)
    status = handle.status()

    assert (status.status, [each.signal for each in status.waiting]) == ("suspended", ["go"])
    handle.signal("go", {"by": "me"})
    assert handle.result(60).state["sub"] == {"gate": {"by": "me"}}


def test_a_node_can_be_a_delegation_loop(fleet):
    team = managed(delegate("helper"), complete(answer="42"), worker={**OK, "confidence": 1})
    fleet.model.script = lambda call: OK if asker(call) in ("plan", "report") else team(call)
    node = {
        "type": "delegation_loop",
        "agent": "",
        "depends_on": ["plan"],
        "config": {"budget": {"max_loops": 3}},
    }
    result = fleet.run(graph_files({"plan": [], "team": node, "report": ["team"]}))

    assert (result.status, result.state["team"]["answer"]) == ("complete", "42")
    assert [asker(call) for call in fleet.model.calls] == ["plan", "manager", "helper", "manager", "report"]


@pytest.mark.parametrize(
    ("files", "told"),
    [
        (nesting(graph_files({"a": ["gone"]})), "parts/inner/workflow.awp.yaml:"),
        (nesting({}, {"subworkflow": "."}), "not a workflow folder inside"),
        (graph_files({"w": {"type": "wait"}}), "exactly one of"),
        (graph_files({"w": {"signal": "go"}}), "type: wait"),
        (graph_files({"r": {"type": "reduce", "reducer": "concatt"}}), "concat"),
        (graph_files({"t": {"type": "tournament", "entrants": ["t", "absent"]}}), "agents/absent"),
        (
            graph_files({"c": {"type": "classify", "branches": {"x": ["d"], "y": []}}, "d": []}),
            "depends on `c`",
        ),
    ],
)
def test_a_node_that_cannot_work_is_refused(fleet, files, told):
    with pytest.raises(InvalidInput, match=told):
        fleet.submit(files)
