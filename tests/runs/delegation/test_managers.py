"""Managers that go wrong, and the reviews of their workers, on real workers."""

import json

import pytest

from awp_celery.testing import Answer
from tests.support.fleet import Fleet, statuses
from tests.support.folders import (
    EXAMPLES,
    FLAWLESS,
    OK,
    asker,
    complete,
    delegate,
    loop_files,
    managed,
    turn_of,
)

BROKEN = {
    "score": 0.2,
    "defects": [{"category": "incomplete", "description": "Thin.", "severity": "critical"}],
}
REPORT = (
    "# Why the sky is blue\n\nAir scatters short waves of light more than long ones, as Rayleigh showed.\n"
)


def writes(call, path, content):
    if call.tool_results:
        return {"summary": f"Wrote {path}.", "confidence": 0.9}
    return Answer(tool_calls=[("file_write", {"path": path, "content": content})])


@pytest.mark.parametrize(
    ("decisions", "keys", "reason", "workers"),
    [
        ([delegate(name) for name in "abc"], {}, "stall_detected", "abc"),
        ([delegate("a")], {}, "stall_detected_repeated_delegations", "aaaa"),
        ([delegate("a")], {"critique": {"enabled": True}}, "stall_detected_repeated_delegations", "a"),
        ([delegate("a"), "Bananas!"], {}, "circuit_breaker_manager_failures", "a"),
        ([delegate("a"), {"decision": "ponder"}], {"budget": {"max_loops": 2}}, "manager_parse_failure", "a"),
        ([delegate("a"), complete(answer="TODO")], {}, "max_rejected_completions", "a"),
        ([delegate("a"), complete(answer="TODO")], {"budget": {"max_loops": 2}}, "budget_exhausted", "a"),
    ],
    ids=[
        "never done",
        "repeats",
        "repeats weak work",
        "nonsense",
        "unknown",
        "placeholder",
        "placeholder last",
    ],
)
def test_a_manager_that_gets_nowhere_ends_partial_with_its_workers_results(
    fleet, decisions, keys, reason, workers
):
    fleet.model.script = managed(*decisions, critic={"score": 0.4})
    result = fleet.run(loop_files(**keys))
    shown = result.state["delegation_loop"]

    assert (result.status, result.reason, shown["_terminal_status"]) == ("partial", reason, "partial")
    assert [(each["worker_id"], each["result"]) for each in shown["worker_results"]] == [
        (name, OK) for name in workers
    ]
    assert result.usage.tokens == fleet.model.billed_tokens


def test_a_parse_failure_says_what_was_wrong_with_the_answer(fleet):
    fleet.model.script = managed({"decision": "ponder"})
    result = fleet.run(loop_files(budget={"max_loops": 1}))

    assert result.reason == "manager_parse_failure"
    assert '"decision" must name one of the decisions' in result.message


def test_broken_json_is_mended_but_a_cut_off_answer_is_asked_for_again(fleet):
    unclosed = json.dumps(delegate("a"))[:-1]
    cut_off = '{"decision": "complete", "confidence": 0.9, "final_result": {"answer": "It is tw'
    fleet.model.script = [
        f"Here you are:\n```json\n{unclosed}\n```",
        OK,
        cut_off,
        complete(answer="It is twelve"),
    ]

    assert fleet.run(loop_files()).state["delegation_loop"]["answer"] == "It is twelve"
    assert "cut off" in fleet.model.calls[-1].text


def test_the_built_in_manager_stands_in_within_the_turn_and_says_so(fleet):
    fleet.model.script = lambda call: "Hmm." if "You are the agent" in call.system else complete()
    result = fleet.run(loop_files(manager={}, budget={"max_loops": 1}))

    assert result.status == "complete"
    assert any("built-in" in warning for warning in result.warnings)


def test_a_bad_file_and_a_missed_tool_are_found_and_repaired(fleet):
    def worker(call):
        if asker(call) == "blank":
            return writes(call, "output/chart.png", "x")
        return writes(call, "notes.md", "Twelve.") if "## Repair" in call.system else OK

    decision = delegate("lazy", required_tool_invocations=["file.write"])
    decision["delegations"] += delegate("blank")["delegations"]
    validator = {"valid": True, "adjusted_confidence": 0.6}
    fleet.model.script = managed(decision, worker=worker, validator=validator)
    always = {"llm": {"skip_when_budget_remaining_below": 0}}
    files = loop_files(
        critique={"enabled": True, "model": "stern"}, validation=always, budget={"max_loops": 1}
    )
    result = fleet.run(files)

    assert list(statuses(result)) == ["lazy", "lazy_repair", "blank"]
    assert result.state["lazy"] == {"summary": "Wrote notes.md.", "confidence": 0.6}
    assert result.state["blank"]["confidence"] == 0.7
    assert [call.model for call in fleet.model.calls if asker(call) == "critic"] == ["stern"] * 3
    assert fleet.balances(result.run_id)["tokens"].committed == fleet.model.billed_tokens


def test_the_default_models_apply_only_where_nothing_names_one(tmp_path):
    with Fleet(tmp_path, LLM_MODEL="") as fleet:
        fleet.add_worker()
        fleet.model.script = managed(delegate("a"), complete())
        fleet.run(loop_files())
        fleet.run(loop_files(models={"manager": "boss"}))

    manager, worker = "nvidia/nemotron-3-super-120b-a12b", "openai/gpt-6.1-terra"
    assert [call.model for call in fleet.model.calls] == [manager, worker, manager, *["boss"] * 3]


def test_the_research_example_delivers_a_checked_report(fleet):
    plan = {
        "subtasks": [{"id": "report", "description": "Write it.", "required_outputs": ["output/report.md"]}]
    }

    def worker(call):
        if asker(call) == "physics":
            return {
                "findings": "Rayleigh scattering" if "## Repair" in call.system else "Air",
                "confidence": 0.8,
            }
        return writes(call, "output/report.md", REPORT if asker(call) == "editor" else "# Sky\n\nTODO\n")

    fleet.model.script = managed(
        *(plan, delegate("physics"), delegate("writer", subtask_id="report"), complete()),
        *(delegate("editor", subtask_id="report"), complete(answer="Scattering")),
        worker=worker,
        critic=lambda call: BROKEN if '"Air"' in call.prompt else FLAWLESS,
    )
    handle = fleet.client.submit(EXAMPLES / "research", "Why is the sky blue?")
    result = handle.result(120)

    assert (result.status, result.warnings) == ("complete", ())
    assert result.state["physics"]["findings"] == "Rayleigh scattering"
    assert "The l0 gate refused" in next(
        call.prompt for call in fleet.model.calls if asker(call) == "manager" and turn_of(call) == 5
    )
    assert handle.read_file("output/FINAL/report.md").decode() == REPORT
    assert result.state["delegation_loop"]["_evaluation"]["action"] == "accept"
