import threading

from awp_celery.testing import Failure
from tests.support.fleet import Fleet, statuses
from tests.support.folders import OK, asker, complete, delegate, loop_files, managed, turn_of


def manager_prompt(fleet, turn):
    return next(
        call.prompt for call in fleet.model.calls if asker(call) == "manager" and turn_of(call) == turn
    )


def test_a_round_runs_side_by_side_and_the_manager_reads_it(fleet):
    all_running = threading.Barrier(3, timeout=30)

    def worker(call):
        all_running.wait()
        return {"summary": f"found by {asker(call)}", "confidence": 0.97}

    fleet.model.script = managed(delegate("c", "a", "b"), complete(answer="42"), worker=worker)
    result = fleet.run(loop_files())

    assert result.status == "complete"
    assert [step.name for step in result.steps] == ["c", "a", "b"]
    assert result.state["delegation_loop"].items() >= {"answer": "42", "confidence": 0.9}.items()
    assert result.state["delegation_loop"]["_terminal_status"] == "complete"
    assert all(f"found by {name}" in manager_prompt(fleet, 2) for name in "abc")
    assert result.usage.tokens == fleet.model.billed_tokens


def test_the_manager_changes_no_model_and_no_budget(fleet):
    greedy = {**delegate("a", model="dear", max_tokens=10**6), "budget": {"max_loops": 99}, "model": "dear"}
    fleet.model.script = managed(greedy)
    result = fleet.run(loop_files(models={"manager": "boss", "worker": "cheap"}, budget={"max_loops": 2}))

    assert {(asker(call), call.model) for call in fleet.model.calls} == {("manager", "boss"), ("a", "cheap")}
    assert max(call.max_tokens for call in fleet.model.calls) < 20_000
    assert (result.status, result.message) == ("partial", "max_loops reached")


def test_the_flags_win_over_every_file(fleet):
    fleet.model.script = managed(delegate("a"), complete())
    files = loop_files(
        manager={"model": {"name": "in-agent"}}, models={"manager": "in-loop", "worker": "in-loop"}
    )
    fleet.run(files, manager_model="flag-m", worker_model="flag-w")

    assert {(asker(call), call.model) for call in fleet.model.calls} == {
        ("manager", "flag-m"),
        ("a", "flag-w"),
    }


def test_a_run_at_its_limit_holds_every_workers_result(fleet):
    numbers = iter(range(100))
    fleet.model.script = managed(
        delegate("a", "b"), worker=lambda _: {"n": next(numbers), "confidence": 0.99}
    )
    result = fleet.run(loop_files(budget={"max_total_workers": 3}))

    assert (result.status, result.reason) == ("partial", "budget_exhausted")
    kept = result.state["delegation_loop"]["worker_results"]
    assert sorted(each["result"]["n"] for each in kept if each["status"] == "complete") == [0, 1, 2]
    assert [step.status for step in result.steps] == ["complete", "complete", "complete", "skipped"]


def test_the_manager_is_told_of_failures_and_of_what_was_not_run(fleet):
    decision = delegate("good", "bad", "extra")
    decision["delegations"].append({"worker_id": "mute"})
    fleet.model.script = managed(
        decision, complete(), worker=lambda call: Failure(400, "rejected") if asker(call) == "bad" else OK
    )
    result = fleet.run(loop_files(budget={"max_workers_per_iteration": 2}))

    assert statuses(result) == {"good": "complete", "bad": "provider_error"}
    told = manager_prompt(fleet, 2)
    assert all(text in told for text in ("bad failed (provider_error)", "extra was not run", "4 was not run"))


def test_a_folder_manager_is_held_to_the_decision_format_not_its_own_schema(fleet):
    contract = {"verdict": {"type": "string", "required": True}, "confidence": {"type": "number"}}
    fleet.model.script = [complete()]

    assert fleet.run(loop_files(manager={"output": {"contract": contract}})).status == "complete"


def test_a_manager_may_be_python(fleet):
    code = """
        class Agent:
            def run(self, task, state):
                if "adder" in state:
                    return {"manager": {"decision": "complete", "final_result": state["adder"]}}
                envelope = {"worker_id": "adder", "instructions": "Add."}
                return {"manager": {"decision": "delegate", "delegations": [envelope]}}
    """
    fleet.model.script = {"sum": 3, "confidence": 1}

    assert fleet.run(loop_files(code=code)).state["delegation_loop"]["sum"] == 3


def test_a_manager_that_gives_up_at_once_fails_the_run(fleet):
    fleet.model.script = {"decision": "fail", "reason": "It cannot be known."}
    result = fleet.run(loop_files())

    assert (result.status, result.message) == ("failed", "It cannot be known.")


def test_one_slot_finishes_rounds_and_waits(tmp_path):
    with Fleet(tmp_path) as fleet:
        refused = []

        def worker(call):
            if asker(call) == "a" and not refused:
                refused.append(call)
                return Failure(429, "slow down", retry_after=1.5)
            return {**OK, "confidence": 0.99}

        fleet.model.script = managed(delegate("a", "b", "c"), complete(), worker=worker)
        fleet.add_worker("-c", "1")

        handle = fleet.submit(loop_files())
        assert handle.result(120).status == "complete"
        assert [asker(call) for call in fleet.model.calls] == ["manager", "a", "a", "b", "c", "manager"]
        started = [event.data["step"] for event in handle.events() if event.kind == "step.started"]
        assert started[:5] == ["turn-1", "turn-1/a", "turn-1/b", "turn-1/c", "turn-1/a"]
