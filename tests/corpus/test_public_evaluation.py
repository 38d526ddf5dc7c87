import pytest

from tests.support.schemas import fitting_answer


@pytest.mark.parametrize(("confidence", "score"), [(0.8, 1.0), (0.2, 0.8125)])
def test_the_analysis_is_scored(corpus, fleet, confidence, score):
    fleet.model.script = lambda call: fitting_answer(call) | {"confidence": confidence}
    result = fleet.client.submit(corpus / "workflows/13-quality-scoring", "Analyse the tides").result(120)
    evaluation = result.state["_evaluation"]

    assert (result.status, evaluation["final_score"], evaluation["action"]) == ("complete", score, "accept")
    assert [metric["name"] for metric in evaluation["metrics"]] == [
        "has_analysis",
        "confidence_check",
        "efficiency",
    ]
