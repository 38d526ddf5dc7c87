"""What `validate` says of a guard that would not act, and that it is silent about one that would."""

import pytest

from awp_celery.authoring.checking import find_problems
from awp_celery.authoring.starting import start_workflow
from awp_celery.definition.files.bundle import read_folder
from awp_celery.definition.loading.load import load_workflow
from awp_celery.definition.syntax import rule_names
from awp_celery.engine import caps
from awp_celery.settings import Settings
from awp_celery.tools.near_names import nearly_names
from tests.support.folders import graph_files, loop_files, write
from tests.support.till import till_files
from tests.support.tools import with_tools

TILL = till_files("'book'")
CONTRACT = {"output": {"contract": {"ssn": {"type": "string"}, "confidence": {"type": "number"}}}}
GITHUB = {"mcp_servers": {"github": {"command": ["never-started"]}}}


def graph(agent=None, files=None, **manifest):
    agents = {"clerk": CONTRACT | (agent or {})}
    return graph_files({"clerk": []}, agents=agents, files=TILL | (files or {}), manifest=manifest)


def loop(keys=None, **manifest):
    return loop_files(files=TILL, manifest=manifest, **keys or {})


def around(inner, **manifest):
    files = {f"inner/{path}": text for path, text in inner.items()}
    return graph_files({"sub": {"agent": "", "subworkflow": "inner"}}, files=files, manifest=manifest)


def approving(*tools):
    return {"approval": {"tools": list(tools)}}


def ruling(agent="*", **rule):
    return {"access_control": {"enabled": True, "rules": [{"agent": agent, **rule}]}}


def limiting(tool):
    return {"rate_limit": {"enabled": True, "per_tool": {tool: 5}}}


def sharing(**keys):
    return {"sharing": keys}


@pytest.fixture
def said(tmp_path):
    def said(files, **settings):
        problems = find_problems(write(tmp_path / "flow", files), Settings(**settings))
        assert [str(each) for each in problems if each.rule != rule_names.IDLE_GUARD] == []
        return [str(each) for each in problems]

    return said


@pytest.mark.parametrize("engine", [graph, loop])
@pytest.mark.parametrize(
    ("manifest", "told"),
    [
        ({"security": approving("till.pays")}, "nearly names need approval. Did you mean `till.pay`?"),
        ({"security": approving("til.*")}, "Did you mean `till.pay`?"),
        ({"security": approving("*.pays")}, "Did you mean `till.pay`?"),
        ({"security": approving("bank.wire")}, "set up the MCP server or plug-in"),
        ({"security": ruling(deny_tools=["shell.exec"])}, "Did you mean `shell.execute`?"),
        ({"security": ruling(allowed_tools=["file.raed"])}, "Did you mean `file.read`?"),
        ({"security": ruling("clerks")}, "rule for `clerks` matches no agent"),
        ({"security": limiting("till.pai")}, "Did you mean `till.pay`?"),
        ({"security": limiting("till.*")}, "whole name"),
        ({"security": {"rate_limit": {"max_calls_per_minute": 5}}}, "Add `enabled: true`"),
        ({"security": {"access_control": {"default_policy": "deny"}}}, "Add `enabled: true`"),
        ({"security": {"circuit_breaker": {"failure_threshold": 2}}}, "Add `enabled: true`"),
        ({"state": {"initial": {"token": 1}, **sharing(never_share=["tokn"])}}, "Did you mean `token`?"),
        ({"state": sharing(sensitive_fields=["salary"])}, "`salary` names nothing"),
        ({"state": sharing(never_share=["task"])}, "never private"),
        ({"state": sharing(rules=[{"from": "clerk", "fields": ["ssn"]}])}, "not act"),
    ],
)
def test_under_either_engine(said, engine, manifest, told):
    (warning,) = said(engine(**manifest))

    assert told in warning


@pytest.mark.parametrize(
    ("files", "told"),
    [
        (graph(with_tools("till.pays")), "The grant `till.pays`"),
        (graph(with_tools(denied=["Shell.Execute"])), "Did you mean `shell.execute`?"),
        (graph(with_tools(overrides={"till_pay": {"max_calls": 1}})), "Did you mean `till.pay`?"),
        (graph({"capabilities": {"tools": {"allowed": ["till.pay"]}}}), "grants nothing"),
        (graph({"output": {"contract": {"confidence": {"sensitive": True}}}}), "never private"),
        (graph(state=sharing(sensitive_fields=["clerk.snn"])), "Did you mean `clerk.ssn`?"),
        (graph(state=sharing(sensitive_fields=["clerc.ssn"])), "Did you mean `clerk.ssn`?"),
        (graph(state=sharing(strategy="selective", rules=[{"from": "clerk", "fields": ["ssns"]}])), "`ssn`?"),
        (loop(state=sharing(strategy="isolated")), "does not act in a delegation loop"),
        (loop({"worker_policy": {"enforced": {"forbidden_tools": ["til.pay"]}}}), "`till.pay`?"),
        (loop({"forbidden_inheritance_keys": ["payrol"]}, state={"initial": {"payroll": 1}}), "`payroll`?"),
        (
            loop({"forbidden_inheritance_keys": ["hr.pay"]}, state={"initial": {"hr": {"pay": 1}}}),
            "whole state entry",
        ),
        (around(graph(security=approving("till.pays"))), "inner/workflow.awp.yaml:"),
        (around(graph(), security=approving("till.pays")), "Did you mean `till.pay`?"),
        (around(graph(), security=limiting("till.pay")), "matches no tool"),
        (around(graph(), security=ruling(deny_tools=["shell.*"])), "does not reach"),
        (
            around(graph(security=ruling(deny_tools=["file.*"])), security=ruling(deny_tools=["shell.*"])),
            "not reach",
        ),
        (
            around(
                graph(security=ruling(deny_tools=["file.*"])), security=ruling(allowed_tools=["file.read"])
            ),
            "not reach",
        ),
        (graph(state=sharing(never_share=["clerk.clerk.ssn"])), "names nothing"),
        (graph(state=sharing(never_share=["clerk.confidence.ssn"])), "names nothing"),
    ],
)
def test_where_it_is_written(said, files, told):
    (warning,) = said(files)

    assert told in warning


@pytest.mark.parametrize("engine", ["dag", "delegation_loop"])
def test_a_cap_that_enabled_limits_leaves_out(said, engine):
    budget = {"max_cost_usd": 1, "max_total_tokens": 5, "enabled_limits": ["total_tokens"]}
    nodes = {"a": []} if engine == "dag" else {}
    (warning,) = said(graph_files(nodes, engine=engine, run_budget=budget))

    assert "`max_cost_usd` does not act" in warning


@pytest.mark.parametrize(
    "files",
    [
        graph(with_tools("till.*", "team.spawn", "*"), security=approving("till.pay", "*.execute")),
        graph(with_tools("github.*"), security=approving("github.merge") | limiting("github.merge")),
        graph(with_tools("made.sum"), dynamic_tools={"enabled": True, "allowed_namespaces": ["made"]}),
        graph(security={"rate_limit": {"enabled": False, "per_tool": {"gone.tool": 1}}}),
        graph(security=ruling("cl*", deny_tools=["till.pay"]) | limiting("max_calls_per_minute")),
        graph(state=sharing(never_share=["ssn", "state.clerk.ssn", "clerk.*", "ss?"])),
        graph(state={"required_fields": ["card"], **sharing(never_share=["card", "card.pin"])}),
        graph({"output": {"format": "text"}}, state=sharing(never_share=["clerk.result"])),
        graph_files(
            {"w": {"agent": "", "type": "wait", "signal": "go"}},
            manifest={"state": sharing(never_share=["w.code"])},
        ),
        around(graph(security=ruling(deny_tools=["shell.*"])), security=ruling(deny_tools=["shell.execute"])),
        loop(security=approving("dynamic.*")),
        loop({"worker_policy": {"enforced": {"forbidden_tools": ["file.write_outside_workspace"]}}}),
        loop(
            {
                "forbidden_inheritance_keys": ["payroll"],
                "manager": {"prompt": {"system": "Ask payroll first."}},
            }
        ),
        around(graph(), security=approving("till.pay"), state=sharing(never_share=["sub.ssn"])),
    ],
)
def test_a_guard_that_acts_is_not_named(said, files):
    assert said(files, **GITHUB) == []


@pytest.mark.parametrize(
    ("pattern", "is_near"),
    [
        *((each, True) for each in ("billing.refunds", "biling.refund", "billing_refund", "Billing.Refund")),
        *(
            (each, True)
            for each in ("refund", "billing", "billing.refund_order", "biling.*", "billing.refnu*")
        ),
        *((each, False) for each in ("billing.lookup", "billing.report", "shipping.track", "crm.*", "")),
    ],
)
def test_what_nearly_names_a_tool(pattern, is_near):
    assert nearly_names(pattern, "billing.refund") is is_near


def test_the_starter_has_the_default_dollar_cap_and_takes_another(tmp_path):
    def loaded():
        limits = Settings().limits
        return load_workflow(read_folder(tmp_path, limits), limits)

    start_workflow(tmp_path, "dag")
    assert (caps.caps_of(loaded(), 1)["micro_usd"], caps.declares_dollar_cap(loaded())) == (5_000_000, False)
    manifest = tmp_path / "workflow.awp.yaml"
    manifest.write_text(f"{manifest.read_text()}    max_cost_usd: 0.05\n")
    assert caps.caps_of(loaded(), 1)["micro_usd"] == 50_000
