from awp_celery.testing import Answer
from tests.support.folders import OK, complete, delegate, loop_files, managed

BROKEN = {"score": 0.7, "defects": [{"category": "incomplete", "description": "No.", "severity": "critical"}]}


def test_a_repair_that_would_go_on_stops_within_its_share(fleet):
    team = managed(delegate("a"), complete(), worker=OK)

    def script(call):
        if "## Repair" in call.system:
            return Answer(
                tool_calls=[("file.write", {"path": f"f{len(call.messages)}", "content": "word " * 500})]
            )
        return BROKEN if "defects" in call.system else team(call)

    fleet.model.script = script
    handle = fleet.submit(loop_files(critique={"enabled": True}, budget={"max_total_tokens": 100_000}))
    result = handle.result(60)
    calls = [each.data for each in handle.events() if each.kind == "model.called"]

    assert 0 < sum(call["tokens"] for call in calls if call["step"].endswith("repair-1")) <= 15_000
    assert "repair_budget_exhausted" in [step.reason for step in result.steps]
    assert (result.status, result.files) == ("complete", ())
