"""One tenant's run leaves nothing that another's can read, unless the workflow shares it."""

from itertools import count

import pytest

from awp_celery import RunIdTaken
from tests.runs.agents.test_generated_tools import DOUBLE, USE, making
from tests.support.folders import asker, complete, delegate, graph_files, loop_files, managed
from tests.support.tools import by_agent, calling, codes, with_tools

_numbers = count()
# Who writes, who reads, whether the workflow shares, and whether the reader is told.
AUDIENCES = pytest.mark.parametrize(
    ("writer", "reader", "shares", "told"),
    [
        ("north", "north", False, True),
        ("north", "south", False, False),
        ("north", None, False, False),
        (None, "south", False, False),
        ("north", "south", True, True),
        (None, "south", True, True),
    ],
)


def fresh_manifest(shares=False, **more):
    about = {"name": f"tenanted-{next(_numbers)}", "version": "1.0.0", "description": "Keeps things."}
    return {"workflow": about, "security": {"share_across_tenants": shares}, **more}


@AUDIENCES
def test_memory_and_daily_logs(fleet, writer, reader, shares, told):
    manifest = fresh_manifest(shares, memory={"enabled": True})
    files = graph_files({"only": []}, agents={"only": with_tools("memory.*")}, manifest=manifest)
    notes = [("memory.write", {"content": f"owes-{tier}", "target": tier}) for tier in ("long_term", "daily")]
    fleet.model.script = calling(notes)
    fleet.run(files, tenant=writer)
    fleet.model.script = calling(
        [("memory.search", {"query": "owes-"}), ("memory.read", {"target": "dates"})]
    )
    found, dates = fleet.run(files, tenant=reader).state["only"]["results"]

    assert (found["data"]["total"], len(dates["data"]["dates"])) == ((2, 1) if told else (0, 0))
    assert ("owes-long_term" in fleet.model.calls[-1].system) is told


@AUDIENCES
def test_curated_findings(fleet, writer, reader, shares, told):
    files = loop_files(manifest=fresh_manifest(shares))
    finding = {"findings": "Orchard owes 4,200.", "confidence": 0.9}
    fleet.model.script = managed(delegate("a"), delegate("b"), complete(), worker=finding)
    fleet.run(files, tenant=writer)
    fleet.model.calls.clear()
    fleet.run(files, tenant=reader)

    assert ("Orchard" in fleet.model.calls[0].text) is told


@pytest.mark.needs("sandbox")
@AUDIENCES
def test_persisted_tools(fleet, writer, reader, shares, told):
    dynamic = {"enabled": True, "allowed_namespaces": ["made"], "persist": True}
    manifest = fresh_manifest(shares, dynamic_tools=dynamic)
    creates = {"enabled": True, "tool_creation": True, "tool_creation_namespace": "made"}
    agents = {"maker": with_tools("made.*", codemode=creates), "user": with_tools("made.*")}
    fleet.model.script = by_agent(maker=making(DOUBLE), user=calling(USE))
    fleet.run(graph_files({"maker": []}, agents=agents, manifest=manifest), tenant=writer)
    later = fleet.run(graph_files({"user": []}, agents=agents, manifest=manifest), tenant=reader)

    assert codes(later.state["user"]["results"]) == [200 if told else 404]


def test_a_stored_skill_stays_in_its_run(fleet):
    files = loop_files(manifest=fresh_manifest())
    fleet.model.script = managed(delegate("a", skills=["# Orchard terms\nNet 30."]), complete())
    fleet.run(files, tenant="north")
    assert "orchard_terms" in [call for call in fleet.model.calls if asker(call) == "manager"][-1].text
    fleet.model.calls.clear()
    fleet.model.script = managed(delegate("a", skills=["orchard_terms"]), complete())
    fleet.run(files, tenant="south")

    assert not any("Net 30" in call.text for call in fleet.model.calls)


def test_a_run_id_is_answered_only_to_its_tenant_and_workflow(fleet):
    files = graph_files({"a": [], "b": ["a"]})
    first = fleet.run(files, "The plan", run_id="norths", tenant="north")
    others = [(files, "south"), (files, None), (graph_files({"a": []}, manifest=fresh_manifest()), "north")]
    for workflow, tenant in others:
        with pytest.raises(RunIdTaken, match="Choose another id"):
            fleet.submit(workflow, run_id="norths", tenant=tenant)
    with pytest.raises(RunIdTaken):
        fleet.client.get(fleet.run(files, tenant="south").run_id).fork("b", run_id="norths")
    for command in ("run", "submit"):
        refused = fleet.command(
            command, fleet.write(files), "-t", "Go", "--id", "norths", "--tenant", "south"
        )
        assert (refused.returncode, refused.stdout, "another tenant" in refused.stderr) == (2, "", True)

    assert fleet.run(files, "Again", run_id="norths", tenant="north") == first
