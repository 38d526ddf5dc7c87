"""AWP's delegation workflows, with the features they configure at work."""

from tests.support.fleet import statuses
from tests.support.folders import FLAWLESS, OK, asker, complete, delegate, managed


def run(corpus, fleet, name):
    result = fleet.client.submit(corpus / "workflows" / name, "Explain the tides").result(120)
    assert result.status == "complete"
    assert result.usage.tokens == fleet.model.billed_tokens
    return result


def test_a_model_validates_the_workers_of_08(corpus, fleet):
    verdict = {"valid": True, "adjusted_confidence": 0.65, "feedback": "It names no source."}
    fleet.model.script = managed(delegate("moon"), complete(), validator=verdict)

    assert run(corpus, fleet, "08-delegation-loop").state["moon"]["confidence"] == 0.65
    assert "It names no source." in fleet.model.calls[-1].prompt


def test_09_runs_a_submanager(corpus, fleet):
    root = managed(delegate("deep", as_submanager=True), complete())
    child = managed(delegate("leaf"), {**complete(answer="The moon pulls."), "confidence": 0.7})
    fleet.model.script = lambda call: (child if "Original Task\n\nDo the part" in call.prompt else root)(call)
    deep = run(corpus, fleet, "09-recursive-delegation").state["deep"]

    assert (deep["_submanager"], deep["confidence"]) == (True, 0.7)
    assert deep["delegation_loop"]["answer"] == "The moon pulls."
    assert "leaf" in map(asker, fleet.model.calls)


def test_15_repairs_a_result_and_scores_the_answer(corpus, fleet):
    defect = {"category": "missing_data", "description": "The sun is left out.", "severity": "critical"}
    mended = {"findings": "Both moon and sun pull.", "confidence": 0.9}
    fleet.model.script = managed(
        delegate("causes"),
        complete(),
        worker=lambda call: mended if "The sun is left out." in call.system else OK,
        critic=lambda call: FLAWLESS if "Both moon" in call.prompt else {"score": 0.3, "defects": [defect]},
    )
    result = run(corpus, fleet, "15-critique-loop")

    assert statuses(result) == {"causes": "complete", "causes_repair": "complete"}
    assert result.state["causes"].items() >= mended.items()
    assert result.state["causes"]["_evaluation"]["score"] > 0.75
    evaluation = result.state["delegation_loop"]["_evaluation"]
    assert evaluation["action"] == "accept" and 0.75 < evaluation["final_score"] < 1
