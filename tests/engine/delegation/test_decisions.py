"""The forms of a manager's answer that are read as a decision, and those that are not."""

import json

import pytest

from awp_celery.engine.delegation.decisions import UnusableDecision, read_decision, required_fields
from tests.support.folders import complete, delegate

EVERYTHING = {**delegate("a"), **complete(), "subtasks": ["Read."], "hypotheses": ["No data."]}


@pytest.mark.parametrize(
    ("word", "kind"),
    [
        (" DELEGATING ", "delegate"),
        ("spawn_workers", "delegate"),
        ("completed", "complete"),
        ("Final answer", "complete"),
        ("decompose", "plan"),
        ("hypothesize", "diagnose"),
        ("abort", "fail"),
        ("failed to complete", "fail"),
    ],
)
def test_other_words_for_a_decision(word, kind):
    assert read_decision({**EVERYTHING, "decision": word})["decision"] == kind


@pytest.mark.parametrize("word", ["incomplete", "not done", "cannot complete", "abandoned", "ponder"])
def test_words_that_only_look_like_one(word):
    with pytest.raises(UnusableDecision):
        read_decision({**EVERYTHING, "decision": word})


@pytest.mark.parametrize(
    "answer",
    [
        {"workers": [{"id": "a", "instructions": "Go."}]},
        {"decision": "delegate", "tasks": [{"id": "a", "task": "Go."}]},
        {"result": '```json\n{"delegations": [{"worker_id": "a", "instructions": "Go."}]}\n```'},
    ],
)
def test_other_forms_of_a_delegation(answer):
    assert read_decision(answer)["delegations"] == [{"worker_id": "a", "instructions": "Go."}]


@pytest.mark.parametrize(
    ("answer", "result"),
    [
        ({"decision": "complete", "final_result": "Yes."}, {"result": "Yes."}),
        ({"decision": "complete", "final_result": {}, "report_md": "# Tides"}, {"report_md": "# Tides"}),
        ({"decision": "done", "reasoning": "It is 4."}, {"reasoning": "It is 4."}),
        ({"summary": "Short."}, {"summary": "Short."}),
        ({"low": 1, "high": 2}, {"low": 1, "high": 2}),
    ],
)
def test_other_forms_of_a_completion_and_none_without_a_confidence(answer, result):
    assert read_decision({**answer, "confidence": 0.6})["final_result"] == {**result, "confidence": 0.6}
    with pytest.raises(UnusableDecision, match="confidence"):
        read_decision(answer)


@pytest.mark.parametrize(
    "answer",
    [
        {**complete(), "_truncated": True},
        {"subtasks": ["Read."], "_truncated": True},
        {"subtasks": [{"id": "a"}, {"id": "a"}]},
        {"subtasks": [{"id": "a", "required_outputs": [{"format": "markdown"}]}]},
        {"decision": "diagnose", "hypotheses": [{}]},
        {"error": "no", "code": 3, "confidence": 1},
        {"result": json.dumps(complete(n=float("nan")))},
    ],
)
def test_unusable_answers(answer):
    with pytest.raises(UnusableDecision):
        read_decision(answer)


def test_a_cut_off_delegation_runs_and_the_manager_is_told():
    assert "cut off at b" in read_decision({**delegate("a", "b"), "_truncated": True})["dropped"][0]


def test_a_manager_cannot_write_the_terms_that_the_loop_sets():
    given = delegate(
        "a", as_submanager=True, submanager_budget_fraction=7, submanager={}, repair={}, pitfalls=["x"]
    )
    [envelope] = read_decision(given)["delegations"]
    assert set(envelope) == {"worker_id", "instructions", "as_submanager", "submanager_budget_fraction"}
    assert envelope["submanager_budget_fraction"] == 0.95


@pytest.mark.parametrize(
    "contract",
    [
        {"required_fields": ["total"], "description": "A sum."},
        {"total": {"type": "number"}, "note": {"required": False}},
        {"properties": {"total": {}, "note": {}}, "required": ["total"]},
    ],
)
def test_each_form_of_an_output_contract(contract):
    assert required_fields({"output_contract": contract}) == ["total"]


def test_an_output_that_is_described_as_an_object_is_still_required():
    plan = read_decision(
        {"subtasks": [{"required_outputs": [{"path": "output/a.md", "format": "md"}, "b.md"]}]}
    )

    assert plan["subtasks"][0]["required_outputs"] == ["output/a.md", "b.md"]
