import threading

import pytest

from awp_celery.testing import Answer, Failure
from tests.support.fleet import statuses
from tests.support.folders import NO_RETRIES, OK, QUICK_RETRY, asker, graph_files

DIAMOND = {"top": [], "left": ["top"], "right": ["top"], "bottom": ["left", "right"]}


def prompt_of(fleet, name):
    return next(call.prompt for call in fleet.model.calls if asker(call) == name)


@pytest.mark.parametrize("scheduler", ["levels", "ready_queue"])
def test_branches_overlap_and_the_join_sees_both(fleet, scheduler):
    both_running = threading.Barrier(2, timeout=30)

    def script(call):
        if asker(call) in ("left", "right"):
            both_running.wait()
        return {"said": f"words of {asker(call)}", "confidence": 0.8}

    fleet.model.script = script
    result = fleet.run(graph_files(DIAMOND, execution={"scheduler": scheduler}), state={"customer": "acme"})

    assert result.status == "complete"
    assert [step.name for step in result.steps] == list(DIAMOND)
    assert result.state["bottom"] == {"said": "words of bottom", "confidence": 0.8}
    assert all(text in prompt_of(fleet, "bottom") for text in ("words of left", "words of right", "acme"))
    assert result.usage.tokens == fleet.model.billed_tokens


def test_a_layer_is_a_chord_whose_callback_advances_the_run(fleet):
    def callbacks():
        return sum(worker.log.count("awp.chorded.coordinator") for worker in fleet.workers)

    about = {"name": "chorded", "version": "1.0.0", "description": "Counts its coordinator tasks."}
    chords_before = set(fleet.server.redis.keys("celery-taskset-meta-*"))
    result = fleet.run(graph_files(DIAMOND, manifest={"workflow": about}))

    assert result.status == "complete"
    assert len(set(fleet.server.redis.keys("celery-taskset-meta-*")) - chords_before) == 1
    assert callbacks() >= 2


def test_ready_queue_does_not_wait_for_an_unrelated_slow_node(fleet):
    later_started = threading.Event()

    def script(call):
        if asker(call) == "later":
            later_started.set()
        if asker(call) == "slow":
            assert later_started.wait(30)
        return OK

    fleet.model.script = script
    files = graph_files({"slow": [], "quick": [], "later": ["quick"]}, execution={"scheduler": "ready_queue"})

    assert fleet.run(files).status == "complete"


def test_selective_sharing_keeps_other_fields_out_of_the_prompt(fleet):
    fleet.model.script = {"public": "for everyone", "private": "my own notes", "confidence": 0.8}
    nodes = {"first": {"share_output": ["public"]}, "second": ["first"]}
    result = fleet.run(graph_files(nodes, manifest={"state": {"sharing": {"strategy": "selective"}}}))

    assert "for everyone" in prompt_of(fleet, "second")
    assert "my own notes" not in prompt_of(fleet, "second")
    assert result.state["first"]["private"] == "my own notes"


def test_a_long_result_is_previewed_in_later_prompts_and_kept_whole(fleet):
    essay = "word " * 3000
    fleet.model.script = lambda call: {"essay": essay, "confidence": 1} if asker(call) == "first" else OK
    budget = {"total_chars": 1000, "min_per_entry": 500, "preview_chars": 100}
    result = fleet.run(graph_files({"first": [], "second": ["first"]}, context_budget=budget))

    assert "workspace/context/first.json" in prompt_of(fleet, "second")
    assert len(prompt_of(fleet, "second")) < 1500
    assert result.state["first"]["essay"] == essay


def test_prompt_parts_arrive_in_order(fleet):
    files = {
        "skills/house-style/SKILL.md": "Write short sentences.",
        "agents/only/workflow/skills/own.md": "Count twice.",
        "agents/only/workflow/prompt/00_INTRO.md": "An introduction.",
    }
    fleet.run(graph_files({"only": []}, files=files), task="The task itself")
    (call,) = fleet.model.calls

    parts = ["You are the agent only", "Write short sentences.", "Count twice.", "An introduction."]
    positions = [call.text.index(part) for part in [*parts, "Required Output Format", "The task itself"]]
    assert positions == sorted(positions)


def test_a_failed_node_is_retried_with_a_fresh_call(fleet):
    fleet.model.script = [Failure(500, "down")] * 4 + [OK]
    result = fleet.run(graph_files({"only": []}, execution=QUICK_RETRY))

    assert (result.status, result.steps[0].attempts, len(fleet.model.calls)) == ("complete", 2, 5)


def test_a_failure_keeps_its_siblings_work(fleet):
    fleet.model.script = lambda call: Failure(400, "no such model") if asker(call) == "left" else OK
    result = fleet.run(graph_files(DIAMOND))

    assert result.status == "partial"
    assert statuses(result) == {
        "top": "complete",
        "left": "provider_error",
        "right": "complete",
        "bottom": "complete",
    }
    assert result.state["left"]["confidence"] == 0
    assert "no such model" in result.state["left"]["error"]


def test_no_credit_is_not_retried_at_any_level(fleet):
    fleet.model.script = Failure(429, "out of money", code="insufficient_quota")
    result = fleet.run(graph_files({"only": {"retry": 3}}))

    assert (result.status, result.reason, len(fleet.model.calls)) == ("failed", "provider_error", 1)


def test_retry_after_is_waited_out_and_uses_no_retry(fleet):
    fleet.model.script = [Failure(429, "slow down", retry_after=0.6), OK]
    handle = fleet.submit(graph_files({"only": []}, execution=NO_RETRIES))
    result = handle.result(60)

    first, second = fleet.model.calls
    assert second.received_at - first.received_at >= 0.6
    assert (result.status, result.steps[0].attempts) == ("complete", 1)
    assert [event.data["reason"] for event in handle.events() if event.kind == "step.waiting"] == [
        "rate_limited"
    ]


@pytest.mark.parametrize(
    "reply",
    [
        '```json\n{"confidence": 0.7}\n```',
        '<think>{hm}</think>{"confidence": 0.7}',
        'Here: {"confidence": 0.7}. Bye',
    ],
)
def test_wrapped_json_costs_no_second_call(fleet, reply):
    fleet.model.script = [reply]

    assert fleet.run(graph_files({"only": []})).state["only"] == {"confidence": 0.7}


@pytest.mark.parametrize(
    "bad", [{"confidence": 100}, {"confidence": "high"}, {"confidence": True}, {}, "prose"]
)
def test_a_bad_confidence_is_asked_for_again_and_never_made_up(fleet, bad):
    fleet.model.script = Answer(bad)
    result = fleet.run(graph_files({"only": []}, execution=NO_RETRIES))

    assert (result.status, result.reason, len(fleet.model.calls)) == ("failed", "invalid_output", 3)
    assert "cannot be used" in fleet.model.calls[1].messages[-1]["content"]
    assert result.steps[0].raw == fleet.model.calls[1].messages[-2]["content"]


@pytest.mark.parametrize(
    ("validation", "reply", "ends"),
    [
        ({}, {"confidence": 0.5}, ("partial", "failed", "complete")),
        ({"mode": "lenient"}, {"confidence": 0.5}, ("complete", "complete", "complete")),
        ({"mode": "lenient"}, {"count": 1}, ("partial", "failed", "complete")),
        ({"mode": "none"}, {"confidence": 0.5}, ("complete", "complete", "complete")),
        ({"on_invalid": "use_partial"}, {"confidence": 0.5}, ("complete", "complete", "complete")),
        ({"on_invalid": "skip"}, {"confidence": 0.5}, ("partial", "skipped", "complete")),
        ({"on_invalid": "abort"}, {"confidence": 0.5}, ("failed", "failed", "skipped")),
    ],
)
def test_output_validation_has_the_last_word(fleet, validation, reply, ends):
    contract = {"count": {"type": "integer", "required": True}, "confidence": {"type": "number"}}
    agents = {"first": {"output": {"contract": contract, "validation": {**validation, "max_retries": 0}}}}
    fleet.model.script = lambda call: reply if asker(call) == "first" else OK
    result = fleet.run(graph_files({"first": [], "second": ["first"]}, agents=agents, execution=NO_RETRIES))

    assert (result.status, *(step.status for step in result.steps)) == ends


def test_the_submitters_model_serves_agents_that_name_none(fleet):
    agents = {"named": {"model": {"name": "its-own"}}}
    fleet.run(graph_files({"named": [], "unnamed": []}, agents=agents), model="chosen")

    assert {asker(call): call.model for call in fleet.model.calls} == {
        "named": "its-own",
        "unnamed": "chosen",
    }
