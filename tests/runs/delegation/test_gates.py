import json

import pytest

from tests.support.fleet import Fleet
from tests.support.folders import (
    NO_RETRIES,
    OK,
    asker,
    complete,
    delegate,
    graph_files,
    loop_files,
    managed,
    turn_of,
)
from tests.support.tools import by_agent, calling

JUDGED = {"metrics": [{"name": "clear", "kind": "rubric_judge", "params": {"rubric": "Is it clear?"}}]}
SIGNED = """
class Signed:
    def check(self, path, content, context):
        return {"ok": b"Signed" in content, "reason": "it is not signed"}
"""


def writes(**files):
    """`report_md="text"` writes output/report.md."""
    calls = [
        ("file.write", {"path": f"output/{name.replace('_', '.')}", "content": text})
        for name, text in files.items()
    ]
    return calling(calls, then={"summary": f"Wrote {files}", "confidence": 0.99})


def plan(**subtask):
    return {"decision": "plan", "subtasks": [{"id": "s1", "description": "Make it", **subtask}]}


def gate_events(handle):
    return [event.data for event in handle.events() if event.kind == "metric.gate"]


def refusals(handle):
    return [(each["gate"], each["reason"]) for each in gate_events(handle) if each["verdict"] != "passed"]


def is_judge(call):
    return call.system.startswith("You are the judge")


def test_a_rejected_file_is_repaired_and_promoted(fleet):
    workers = by_agent(
        draft=writes(report_md="Tides follow the moon."), sign=writes(report_md="Tides. Signed.")
    )
    fleet.model.script = managed(delegate("draft"), complete(), delegate("sign"), complete(), worker=workers)
    contract = {"output_contract": {"extra": [{"name": "signed", "implementation": "checks:Signed"}]}}
    files = loop_files(manifest={"observability": contract}, files={"checks.py": SIGNED})
    handle = fleet.submit(files, "Write report.md")
    result = handle.result(120)

    assert (result.status, result.files) == ("complete", ("output/FINAL/report.md", "output/report.md"))
    assert refusals(handle) == [("l0", "output/report.md fails signed: it is not signed.")]
    assert any(
        "it is not signed" in call.prompt
        for call in fleet.model.calls
        if asker(call) == "manager" and turn_of(call) == 3
    )
    assert handle.read_file("output/FINAL/report.md") == b"Tides. Signed."


def test_an_empty_side_file_costs_nothing_and_is_told_once(fleet):
    worker = writes(report_md="No rows were rejected.", rejected_log="")
    fleet.model.script = managed(delegate("w"), complete(), complete(), worker=worker)
    handle = fleet.submit(loop_files(), "Write report.md")
    result = handle.result(120)

    assert (result.status, result.state["w"]["confidence"], refusals(handle)) == ("complete", 0.99, [])
    told = [turn_of(call) for call in fleet.model.calls if "rejected.log is empty" in call.prompt]
    assert told == [3]


def test_a_placeholder_on_the_last_loop_is_not_complete(fleet):
    fleet.model.script = managed(complete(answer="TBD"))
    handle = fleet.submit(loop_files(budget={"max_loops": 1}))

    assert handle.result(120).status == "partial"
    assert [gate for gate, _ in refusals(handle)] == ["placeholder"]


def test_a_file_that_came_with_the_workflow_is_no_deliverable(fleet):
    fleet.model.script = managed(complete())
    files = loop_files(budget={"max_loops": 1}, files={"output/report.md": "From an earlier run."})
    handle = fleet.submit(files, "Write output/report.md")

    assert handle.result(120).files == ()
    assert refusals(handle) == [("deliverable_presence", "output/report.md is missing.")]


@pytest.mark.needs("sandbox")
def test_the_smoke_test_runs_on_a_copy_in_the_sandbox(fleet, tmp_path):
    outside = tmp_path / "outside.txt"
    outside.write_text("not for the program")
    workers = by_agent(
        bad=writes(tool_py=f"open({str(outside)!r})"),
        good=writes(tool_py="open('output/litter', 'w').close()"),
    )
    marked = plan(required_outputs=["tool.py"], smoke_test=["tool.py"])
    fleet.model.script = managed(
        marked, delegate("bad"), complete(), delegate("good"), complete(), worker=workers
    )
    handle = fleet.submit(loop_files(planning={"enabled": True}))
    result = handle.result(120)

    assert (result.status, result.files) == ("complete", ("output/FINAL/tool.py", "output/tool.py"))
    [(gate, reason)] = refusals(handle)
    assert gate == "smoke_test" and "outside.txt" in reason


def test_a_parallel_chain_leaves_the_same_records(fleet):
    asked = plan(required_outputs=["a.json", "b.md"], schemas={"a.json": {"required": ["total"]}})
    fleet.model.script = managed(
        asked, delegate("w"), complete(), worker=writes(a_json="{}", b_md="See [1].")
    )
    handles = [
        fleet.submit(
            loop_files(planning={"enabled": True}, budget={"max_loops": 3}, parallel_gate_chain=parallel)
        )
        for parallel in (False, True)
    ]

    assert [handle.result(120).status for handle in handles] == ["partial", "partial"]
    assert gate_events(handles[0]) == gate_events(handles[1])
    assert [gate for gate, _ in refusals(handles[1])] == ["schema"]


def test_a_gate_over_its_limit_is_noted_and_a_missing_sandbox_is_no_pass(tmp_path):
    endless = {"a.json": {"pattern": "^(a+)+$"}}
    asked = plan(required_outputs=["a.json", "tool.py"], schemas=endless, smoke_test=True)
    worker = writes(a_json=json.dumps("a" * 60 + "b"), tool_py="print(1)")
    # With nothing on its PATH, the worker finds no bubblewrap.
    settings = {"AWP_LIMITS__GATE_CPU_SECONDS": "1", "AWP_ISOLATION": "bubblewrap"}
    with Fleet(tmp_path, **settings) as fleet:
        fleet.add_worker(env={"PATH": str(tmp_path)})
        fleet.model.script = managed(asked, delegate("w"), complete(), worker=worker)
        handle = fleet.submit(loop_files(planning={"enabled": True}))
        result = handle.result(120)
        records = {each["gate"]: each for each in gate_events(handle)}

    assert (result.status, result.reason) == ("partial", "gate_unavailable")
    assert records["smoke_test"]["verdict"] == "not_run" and "cannot isolate" in result.message
    assert "limits.gate_cpu_seconds" in records["schema"]["note"]
    assert any("schema gate" in warning for warning in result.warnings)


def test_a_low_score_sends_the_manager_back_to_work(fleet):
    script = managed(complete(answer="vague"), complete(answer="precise"))

    def judged(call):
        if is_judge(call):
            return (
                {"score": 0.9} if "precise" in call.prompt else {"score": 0.5, "rationale": "Give figures."}
            )
        return script(call)

    fleet.model.script = judged
    evaluation = {**JUDGED, "enabled": True, "retry_policy": {"enabled": True}}
    result = fleet.run(loop_files(manifest={"observability": {"evaluation": evaluation}}))

    assert result.status == "complete"
    assert (
        result.state["delegation_loop"]["_evaluation"].items()
        >= {"final_score": 0.9, "retries_used": 1}.items()
    )
    assert any("Give figures." in call.prompt for call in fleet.model.calls if asker(call) == "manager")
    assert result.usage.tokens == fleet.model.billed_tokens


def test_eval_forces_a_score_and_an_unreadable_verdict_is_asked_for_again(fleet):
    fleet.model.script = [OK, "Quite good.", {"score": 0.9}]
    folder = fleet.write(graph_files({"a": []}, manifest={"observability": {"evaluation": JUDGED}}))
    done = fleet.command("run", folder, "-t", "Explain", "--eval", "--json")

    assert json.loads(done.stdout)["state"]["_evaluation"]["final_score"] == 0.9


def test_no_score_is_made_up_for_a_judge_that_gives_none(fleet):
    fleet.model.script = lambda call: {"score": 7} if is_judge(call) else OK
    files = graph_files({"a": []}, manifest={"observability": {"evaluation": JUDGED}}, execution=NO_RETRIES)
    result = fleet.run(files, evaluate=True)

    assert (result.status, result.reason) == ("partial", "invalid_output")
    assert result.state["_evaluation"]["final_score"] is None
