"""Each guard is tried by what it stops, under each engine. One that would stop nothing is named first."""

import json

import pytest

from awp_celery.definition.models.capabilities import CodeMode
from awp_celery.steps.agent.team import tools as team
from awp_celery.tools import board
from awp_celery.tools.generated.creation import creation_tools
from awp_celery.tools.names import OUR_TOOLS
from awp_celery.tools.registry import BUILT_IN
from tests.support.fleet import Fleet, wait_for_event
from tests.support.folders import (
    NO_RETRIES,
    OK,
    asker,
    complete,
    delegate,
    graph_files,
    loop_files,
    managed,
    write,
)
from tests.support.till import paying
from tests.support.tools import calling, codes, with_tools
from tests.tools.test_mcp_servers import COMMAND


def security(**keys):
    return {"security": keys}


def approving(*tools, **more):
    return security(approval={"tools": list(tools), **more})


def ruling(policy="allow", **rule):
    return security(
        access_control={"enabled": True, "default_policy": policy, "rules": [rule] if rule else []}
    )


def idle_guards(result):
    return [warning for warning in result.warnings if "[idle-guard]" in warning]


def awaited_approval(handle):
    wait_for_event(handle, "step.waiting", reason="approval")
    (waiting,) = handle.status().waiting
    return waiting


@pytest.mark.parametrize("pattern", ["till.pay", "till.*", "till.pays", "til.pay", "pay"])
def test_nothing_is_paid_before_it_is_approved(fleet, till, engine, pattern):
    handle = till.submit_clerk(fleet, engine, paying("1"), manifest=approving(pattern))
    named_at_submit = next(iter(handle.events())).data.get("warnings", [])
    waiting = awaited_approval(handle)
    assert till.paid == []
    handle.signal(waiting.signal)
    result = handle.result(60)

    assert (result.status, till.paid) == ("complete", ["1"])
    assert idle_guards(result) == named_at_submit
    assert len(named_at_submit) == (0 if pattern in ("till.pay", "till.*") else 1)


def test_an_approval_that_matches_a_tool_does_not_spread_to_its_neighbour(fleet, till):
    twin = till.files["mcp/till.py"].replace('"till.pay"', '"till.pays"')
    fleet.model.script = paying("1")
    agents, files = {"clerk": with_tools("till.*")}, till.files | {"mcp/twin.py": twin}
    result = fleet.run(
        graph_files({"clerk": []}, agents=agents, files=files, manifest=approving("till.pays"))
    )

    assert (till.paid, result.warnings) == (["1"], ())


@pytest.mark.parametrize("written", ["outside", "inside"])
def test_a_misspelt_approval_holds_in_a_subworkflow(fleet, till, written):
    manifests = {written: approving("till.pays", timeout=0.2)}
    agents = {"clerk": with_tools("till.pay")}
    inner = graph_files({"clerk": []}, agents=agents, files=till.files, manifest=manifests.get("inside"))
    files = {f"inner/{path}": text for path, text in inner.items()}
    fleet.model.script = paying("1")
    node = {"agent": "", "subworkflow": "inner"}
    result = fleet.run(graph_files({"sub": node}, files=files, manifest=manifests.get("outside")))

    assert (till.paid, codes(fleet.model.calls[-1].tool_results)) == ([], [408])
    assert ["Did you mean `till.pay`?" in warning for warning in result.warnings] == [True]


@pytest.mark.parametrize(
    ("manifest", "paid"),
    [
        (ruling(agent="clerk", deny_tools=["till.*"]), []),
        (ruling(agent="*", allowed_tools=["file.read"]), []),
        (ruling("deny"), []),
        (ruling("deny", agent="clerk", allowed_tools=["till.pay"]), ["1"]),
    ],
)
def test_access_control(fleet, till, engine, manifest, paid):
    till.submit_clerk(fleet, engine, paying("1"), manifest=manifest).result(60)

    assert till.paid == paid


def test_a_rule_about_a_node_holds_for_its_items(fleet, till):
    node = {"agent": "clerk", "fan_out": {"source": "orders", "variable": "order"}}
    manifest = ruling(agent="desk", deny_tools=["till.pay"])
    files = graph_files(
        {"desk": node}, agents={"clerk": with_tools("till.pay")}, files=till.files, manifest=manifest
    )
    fleet.model.script = paying("1")
    fleet.run(files, state={"orders": [1, 2]})

    assert (till.paid, codes(fleet.model.calls[-1].tool_results)) == ([], [403])


def test_each_engines_own_denial(fleet, till, engine):
    if engine == "graph":
        fleet.model.script = paying("1")
        fleet.run(
            graph_files({"clerk": []}, agents={"clerk": with_tools(denied=["till.*"])}, files=till.files)
        )
    else:
        policy = {"enforced": {"forbidden_tools": ["till.*"]}}
        till.submit_clerk(fleet, engine, paying("1"), worker_policy=policy).result(60)
    clerks = [call for call in fleet.model.calls if asker(call) == "clerk"]

    assert (till.paid, codes(clerks[-1].tool_results)) == ([], [403])


@pytest.mark.parametrize(
    "limit", [{"per_tool": {"till.pay": 1}}, {"per_tool": 1}, {"max_tool_calls_per_minute": 1}]
)
def test_a_rate_limit_holds_the_second_payment_back(fleet, till, engine, limit):
    manifest = security(rate_limit={"enabled": True, **limit})
    handle = till.submit_clerk(fleet, engine, paying("1", "2"), manifest=manifest)
    wait_for_event(handle, "step.waiting", reason="rate_limited")

    assert till.paid == ["1"]


@pytest.mark.parametrize("key", ["never_share", "sensitive_fields"])
@pytest.mark.parametrize(("written", "acts"), [("api_token", True), ("api_tokn", False)])
def test_a_private_field_is_hidden_or_named(fleet, till, engine, key, written, acts):
    manifest = {"state": {"sharing": {key: [written]}}}
    files = graph_files({"a": []}, manifest=manifest) if engine == "graph" else loop_files(manifest=manifest)
    fleet.model.script = managed(delegate("a"), complete())
    result = fleet.run(files, state={"api_token": "value-1234"})

    assert any("value-1234" in call.text for call in fleet.model.calls) is not acts
    assert ["Did you mean `api_token`?" in warning for warning in idle_guards(result)] == [True] * (not acts)


@pytest.fixture(scope="module")
def equipped(tmp_path_factory):
    """A fleet whose worker has an MCP server and a plug-in that the client knows nothing of."""
    folder = tmp_path_factory.mktemp("equipped")
    plugin = {
        "acme-1.dist-info/METADATA": "Name: acme\nVersion: 1",
        "acme-1.dist-info/entry_points.txt": "[awp_celery.tools]\ncrm.find = acme_tools:find",
        "acme_tools.py": "def find(a: int):\n    return a",
    }
    with Fleet(folder, AWP_MCP_SERVERS=json.dumps({"sums": {"command": COMMAND}})) as fleet:
        path = [str(write(folder / "installed", plugin)), *filter(None, [fleet.env.get("PYTHONPATH")])]
        fleet.add_worker(env={"PYTHONPATH": ":".join(path)}).ready()
        yield fleet


@pytest.mark.parametrize(
    ("tool", "pattern"),
    [
        ("sums.add", "sums.add"),
        ("sums.add", "sums.adds"),
        ("sums.add", "sum.add"),
        ("crm.find", "crm.find"),
        ("crm.find", "crm.finds"),
    ],
)
def test_tools_that_only_the_worker_has(equipped, engine, tool, pattern):
    script, keys = (
        calling((tool, {"a": 1}), then=OK),
        {"manifest": approving(pattern), "execution": NO_RETRIES},
    )
    equipped.model.script = managed(delegate("a", tools_allowed=[tool]), complete(), worker=script)
    is_graph = engine == "graph"
    handle = equipped.submit(
        graph_files({"a": []}, agents={"a": with_tools(tool)}, **keys) if is_graph else loop_files(**keys)
    )
    awaited_approval(handle)
    kinds, warnings = [event.kind for event in handle.events()], handle.status().warnings
    handle.cancel()

    if pattern == tool:
        assert warnings == ()
    else:
        assert [f"Did you mean `{tool}`?" in warning for warning in warnings] == [True]
        assert kinds.index("run.warning") < kinds.index("model.called")


def test_the_list_of_our_tools_is_true():
    registered = [*BUILT_IN.values(), *board.TOOLS, *creation_tools(CodeMode())]
    of_teams = [name for name, *_ in (*team._STARTING, *team._REPORTING)]

    assert {*(tool.name for tool in registered), *of_teams, "trace.read"} == OUR_TOOLS
