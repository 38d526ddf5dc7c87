import threading

import pytest

from awp_celery.testing import Answer, Disconnect, Drip, Failure
from tests.support.folders import NO_RETRIES, OK, asker, complete, delegate, graph_files, loop_files, managed
from tests.support.slow import quick_then_slow

CAP = 60_000
TEXTS = {
    "english": "The committee weighed each proposal against the needs of the town. " * 70,
    "chinese": "委员会根据城镇的需要权衡了每一项提案。" * 40,
    "digits": "\n".join(
        " ".join(f"{row * column * 7919 % 100000:05}" for column in range(12)) for row in range(22)
    ),
}
THIRTY = [f"w{number}" for number in range(30)]


def thirty_workers(fleet, task, **answer):
    worker = Answer({"summary": "done", "confidence": 0.99}, output_tokens=1500, delay=0.05, **answer)
    fleet.model.script = managed(Answer(delegate(*THIRTY), **answer), complete(), worker=worker)
    budget = {"max_total_tokens": CAP, "max_workers_per_iteration": 30, "max_parallel_workers": 30}
    return fleet.run(loop_files(budget=budget), task)


@pytest.mark.parametrize("language", quick_then_slow(TEXTS))
def test_thirty_workers_use_most_of_the_cap_and_never_more(fleet, language):
    result = thirty_workers(fleet, TEXTS[language])

    assert 0.9 * CAP <= fleet.model.billed_tokens <= CAP
    assert (result.status, result.reason) == ("partial", "budget_exhausted")
    tokens = fleet.balances(result.run_id)["tokens"]
    assert (tokens.reserved, tokens.committed) == (0, fleet.model.billed_tokens)
    assert result.usage.tokens == fleet.model.billed_tokens
    print(language, fleet.model.billed_tokens)


def test_so_do_they_when_the_long_text_is_in_their_own_instructions(fleet):
    jobs = [
        {"worker_id": name, "instructions": f"As {name}, weigh this. {TEXTS['chinese'] * 2}"}
        for name in THIRTY[:6]
    ]
    worker = Answer({"summary": "done", "confidence": 0.99}, output_tokens=100)
    fleet.model.script = managed(
        Answer({"decision": "delegate", "delegations": jobs}, output_tokens=100), worker=worker
    )
    fleet.run(loop_files(budget={"max_total_tokens": 24_000}))

    assert (
        24_000 - max(call.tokens for call in fleet.model.calls) - 1000 < fleet.model.billed_tokens <= 24_000
    )


def test_a_server_that_omits_usage_still_meets_the_cap(fleet):
    result = thirty_workers(fleet, TEXTS["english"], usage=False)

    assert result.reason == "budget_exhausted"
    assert fleet.model.billed_tokens <= result.usage.tokens == result.usage.estimated_tokens <= CAP


def test_a_graph_keeps_its_dollar_cap(fleet):
    fleet.model.script = Answer(OK, output_tokens=400)
    agents = {name: {"model": {"name": "priced", "parameters": {"max_tokens": 500}}} for name in THIRTY}
    result = fleet.run(
        graph_files({name: [] for name in THIRTY}, agents=agents, run_budget={"max_cost_usd": 10})
    )

    billed = sum(call.input_tokens * 1000 + call.output_tokens * 2000 for call in fleet.model.calls) / 1e6
    assert 7.5 <= billed <= 10
    assert result.usage.cost_usd == pytest.approx(billed)
    assert (result.status, result.reason) == ("partial", "budget_exhausted")
    assert "max_cost_usd" in result.state["_run_budget"]["exceeded"]


def test_a_declared_dollar_cap_refuses_a_model_with_no_price(fleet):
    result = fleet.run(graph_files({"only": []}, run_budget={"max_cost_usd": 1}))

    assert (result.status, result.reason, fleet.model.calls) == ("failed", "no_price", [])
    assert "AWP_PRICES" in result.message


def test_a_defaulted_dollar_cap_only_warns(fleet):
    result = fleet.run(graph_files({"only": []}, run_budget={"max_total_tokens": 9000}))

    assert (result.status, result.usage.cost_usd) == ("complete", None)
    assert any("AWP_PRICES" in warning for warning in result.warnings)


def test_the_output_cap_is_lowered_to_what_is_left(fleet):
    result = fleet.run(graph_files({"only": []}, run_budget={"max_total_tokens": 1500}))
    (call,) = fleet.model.calls

    assert result.status == "complete"
    assert call.input_tokens + call.max_tokens <= 1500


@pytest.mark.parametrize("blip", [Disconnect(), Failure(504)], ids=repr)
def test_a_blip_is_charged_one_prompt_however_often_it_comes(fleet, blip):
    fleet.model.script = [*[blip] * 5, OK]
    result = fleet.run(graph_files({"only": []}, execution=NO_RETRIES))
    answered = fleet.model.calls[-1]

    assert answered.input_tokens <= result.usage.estimated_tokens <= len(str(answered.body)) + 400
    assert result.usage.tokens == result.usage.estimated_tokens + answered.tokens


def test_a_call_that_is_cut_late_is_charged_its_reservation(fleet):
    def script(call):
        if len(fleet.model.calls) > 1:
            return OK
        threading.Event().wait(2.1)
        return Disconnect()

    fleet.model.script = script
    result = fleet.run(graph_files({"only": []}, execution=NO_RETRIES))
    lost, answered = fleet.model.calls

    assert asker(lost) == asker(answered)
    assert result.usage.estimated_tokens >= lost.input_tokens + lost.max_tokens
    assert result.usage.tokens == result.usage.estimated_tokens + answered.tokens


def test_a_timeout_is_charged_its_reservation_however_short(fleet):
    fleet.model.script = Drip()
    result = fleet.run(graph_files({"only": []}, execution={**NO_RETRIES, "timeout": {"per_agent": 1}}))

    assert result.usage.estimated_tokens > fleet.model.calls[0].max_tokens


def test_a_reply_cut_by_the_budget_is_asked_for_afresh_once_there_is_more(fleet):
    fleet.model.script = long = {"essay": "word " * 1500, "confidence": 0.9}
    handle = fleet.submit(graph_files({"only": []}, run_budget={"max_total_tokens": 1500}))

    assert (handle.result(60).reason, len(fleet.model.calls)) == ("budget_exhausted", 1)
    assert handle.retry(max_tokens=20_000).result(60).state["only"] == long
    assert fleet.model.calls[1].messages == fleet.model.calls[0].messages
