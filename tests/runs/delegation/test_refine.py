"""A refinement on real workers."""

import asyncio
import json
import threading

import pytest

from awp_celery import AsyncClient, InvalidInput, RunIdTaken
from awp_celery.testing import Answer, Failure
from tests.support.drafts import REPORT, TASK, draft, drafting, number_of, reviewed, seed_of, standing_of
from tests.support.folders import OK, asker, complete, graph_files, managed, turn_of
from tests.support.prompt_versions import new_suite, rewrite
from tests.support.till import NO_CREDIT, pay, till_files
from tests.support.trees import lead, led_by, tree

FINAL = "output/FINAL/report.md"


def first_turns(fleet):
    return [call for call in fleet.model.calls if asker(call) == "manager" and turn_of(call) == 1]


def test_each_iteration_goes_on_from_the_best_so_far(fleet):
    seed = seed_of(fleet, 0.7, 0.9, 0.65, 0.8)
    log_before = list(seed.events())
    handle = fleet.client.refine(seed.run_id)
    result = handle.result(60)
    standing = result.state["refinement"]

    assert (result.status, standing["stop_reason"], standing["best_iter"]) == (
        "complete",
        "max_iterations",
        1,
    )
    told = [call.prompt for call in first_turns(fleet)]
    assert all("## REFINEMENT CONTEXT" in prompt and REPORT in prompt for prompt in told)
    assert [[n for n in range(4) if f"Flaw {n} is open" in prompt] for prompt in told] == [[0], [1], [1]]
    assert sum("REFINEMENT CONTEXT" in call.text for call in fleet.model.calls) == 3
    reads = [str(call.tool_results[0]) for call in fleet.model.calls if call.tool_results]
    assert [f"version {n} " in read for n, read in zip((0, 1, 1), reads, strict=True)] == [True] * 3

    best = fleet.client.get(standing["best_run_id"])
    assert (
        best.status().loss.total == standing["best_loss"] < standing["seed_loss"] == seed.status().loss.total
    )
    for run in (handle, best):
        assert run.status().files == (FINAL, REPORT)
        assert run.read_file(FINAL).decode() == draft(1)
    assert result.usage.tokens == sum(call.tokens for call in fleet.model.calls)
    assert list(seed.events()) == log_before


def test_it_has_the_seeds_request_and_outlives_the_seed(fleet, tmp_path):
    (tmp_path / "tides.csv").write_text("day,height\n")
    private = {"state": {"sharing": {"never_share": ["pin"]}}}
    seed = seed_of(
        fleet,
        0.7,
        0.9,
        files=reviewed(manifest=private),
        inputs=[tmp_path / "tides.csv"],
        state={"port": "Bergen", "pin": "90817263"},
        tenant="acme",
        manager_model="chief",
        worker_model="hand",
    )
    script, deleted = fleet.model.script, threading.Event()
    fleet.model.script = lambda call: deleted.wait(30) and script(call)
    handle = fleet.client.refine(seed.run_id, iterations=1, new_id="outliving")
    seed.delete()
    deleted.set()

    assert standing_of(handle)["best_iter"] == 1
    opening = first_turns(fleet)[0]
    assert "Bergen" in opening.text and "tides.csv" in opening.text
    assert not any("90817263" in call.text for call in fleet.model.calls)
    assert "90817263" not in str(list(handle.events()))
    assert (opening.model, fleet.model.calls[1].model) == ("chief", "hand")
    assert fleet.client.runs(tenant="acme")[0].run_id == "outliving"
    assert fleet.client.refine(seed.run_id, new_id="outliving").status().status == "complete"


def test_an_iteration_is_evaluated_and_told_of_the_metrics_that_fell_short(fleet):
    metric = {"name": "depth", "kind": "rubric_judge", "params": {"rubric": "Is it deep enough?"}}
    files = reviewed(manifest={"observability": {"evaluation": {"enabled": True, "metrics": [metric]}}})
    script = drafting(1, 1)

    def judged(call):
        if "Is it deep enough?" not in call.text:
            return script(call)
        return {"score": 1 if draft(1).strip() in call.text else 0.75, "rationale": "It is thin."}

    fleet.model.script = judged
    standing = standing_of(fleet.client.refine(fleet.run(files, TASK).run_id))
    assert "depth scored 0.75" in first_turns(fleet)[1].prompt
    assert [each["loss_parts"]["eval_score"] for each in standing["iterations"]] == [1]


def test_iterations_keep_the_prompts_that_the_seed_was_pinned_to(fleet):
    suite = rewrite(fleet, new_suite(), manager_planning_preamble="Plan small.")
    seed = seed_of(fleet, 0.7, 0.9, prompts=suite.name)
    fleet.client.optimize_rollback("manager_planning_preamble", 0, suite=suite.name)
    standing_of(fleet.client.refine(seed.run_id, iterations=1))
    assert "Plan small." in first_turns(fleet)[0].system


def test_smaller_caps_do_not_raise_the_loss(fleet):
    seed = seed_of(fleet, 0.7, 0.7)
    standing = standing_of(fleet.client.refine(seed.run_id, iterations=1))
    iteration = fleet.client.get(standing["iterations"][0]["run_id"]).status()
    assert iteration.caps["max_loops"] == 10
    assert iteration.loss.total == standing["seed_loss"]
    assert standing["best_run_id"] == seed.run_id


def test_an_iteration_that_changes_no_file_is_not_the_best(fleet):
    seed = seed_of(fleet, 0.7)
    fleet.model.script = managed(
        {"decision": "delegate", "delegations": [{"worker_id": "idler", "instructions": "Look."}]}, complete()
    )
    standing = standing_of(fleet.client.refine(seed.run_id, iterations=1))
    [only] = standing["iterations"]
    assert (only["status"], only["changed_files"]) == ("complete", False)
    assert only["loss"] < standing["seed_loss"] == standing["best_loss"]


def test_a_refinement_and_an_iteration_can_be_refined(fleet):
    seed = seed_of(fleet, 0.7, 0.8)
    first = fleet.client.refine(seed.run_id, iterations=1)
    best_id = standing_of(first)["best_run_id"]
    fleet.model.script = drafting(0.7, 0.9, 1)
    for given in (first.run_id, best_id):
        second = fleet.client.refine(given, iterations=2)
        standing = standing_of(second)
        assert (standing["seed_run_id"], standing["best_iter"]) == (best_id, 2)
    with pytest.raises(InvalidInput, match="cannot be forked"):
        first.fork("iteration-1")


def test_tiers_choose_the_models_and_an_empty_side_keeps_the_seeds(fleet):
    seed = seed_of(fleet, 0.7, 0.8, 0.9, model="usual")
    standing_of(fleet.client.refine(seed.run_id, iterations=2, tier_low="tiny:8b:wee", tier_high="grand:"))
    assert [call.model for call in first_turns(fleet)] == ["tiny:8b", "grand"]
    assert [call.model for call in fleet.model.calls if call.tool_results] == ["wee", "usual"]


@pytest.mark.parametrize("refusal", [NO_CREDIT, Failure(404, "No such model", code="model_not_found")])
def test_an_iteration_that_a_provider_refused_is_no_measurement(fleet, refusal):
    seed = seed_of(fleet, 0.7, 1)
    script = fleet.model.script
    fleet.model.script = lambda call: refusal if asker(call) == "writer1" else script(call)
    handle = fleet.client.refine(seed.run_id)
    result = handle.result(60)
    assert (result.status, result.reason) == ("partial", "provider_error")
    assert result.state["refinement"]["iterations"] == []
    assert handle.read_file(REPORT).decode() == draft(0)

    fleet.model.script = script
    standing = standing_of(handle.retry())
    assert (standing["best_iter"], standing["stop_reason"]) == (1, "empty_gradient_midloop")
    assert len(first_turns(fleet)) == 1


def test_a_cancelled_refinement_keeps_the_best_and_can_go_on(fleet):
    seed = seed_of(fleet, 0.7, 0.8, 0.9)
    script, cancelled = fleet.model.script, threading.Event()
    fleet.model.script = lambda call: (number_of(call) < 2 or cancelled.wait(30)) and script(call)
    handle = fleet.client.refine(seed.run_id, iterations=2)
    fleet.model.wait_for(lambda calls: any(number_of(call) == 2 for call in calls))
    handle.cancel()
    standing = standing_of(handle)
    cancelled.set()
    assert (handle.status().status, standing["stop_reason"], standing["best_iter"]) == (
        "cancelled",
        "cancelled",
        1,
    )
    assert standing_of(handle.retry())["best_iter"] == 2


@pytest.mark.parametrize("cap", ["max_tokens", "max_loops", "max_workers", "max_tool_calls"])
def test_at_its_cap_it_names_the_best_so_far_and_retry_finishes_it(fleet, cap):
    seed = seed_of(fleet, 0.7, 0.8, 0.9)
    script = fleet.model.script

    def spendthrift(call):
        answer = script(call)
        return (
            Answer(answer, output_tokens=call.max_tokens)
            if asker(call) == "manager" and number_of(call) == 2
            else answer
        )

    fleet.model.script = spendthrift
    tight = {"max_tokens": 14_000, "max_loops": 3, "max_workers": 1, "max_tool_calls": 3}[cap]
    handle = fleet.client.refine(seed.run_id, iterations=2, **{cap: tight})
    result = handle.result(60)
    standing = result.state["refinement"]
    assert (result.status, result.reason, standing["best_iter"]) == ("partial", "budget_exhausted", 1)
    assert standing["best_run_id"] in result.message
    assert result.usage.tokens <= result.caps["max_tokens"]

    standing = standing_of(handle.retry(**{cap: tight * 100}))
    assert (standing["stop_reason"], standing["best_iter"]) == ("max_iterations", 2)
    assert [each["status"] for each in standing["iterations"]] == ["complete"] * 2
    assert len(first_turns(fleet)) == 2


def test_each_iteration_has_its_own_count_of_submanagers(fleet):
    seed = seed_of(fleet, 0.7, files=reviewed({"max_loops": 40, "max_total_submanagers_per_run": 1}))
    fleet.model.script = led_by(root=lead("deputy"))
    standing = standing_of(fleet.client.refine(seed.run_id, iterations=2))
    runs = [fleet.client.get(each["run_id"]).status() for each in standing["iterations"]]
    assert [len(run.steps[0].child_runs) for run in runs] == [1, 1]


def test_it_warns_of_tools_that_will_act_again(fleet, tmp_path):
    script = drafting(0.7, 0.8)

    def paying_first(call):
        if asker(call) == "manager" and turn_of(call) == 1:
            decision = script(call)
            decision["delegations"][0]["tools_allowed"].append("till.pay")
            return decision
        answer = script(call)
        return (
            Answer(tool_calls=[*pay("7").tool_calls, *answer.tool_calls])
            if isinstance(answer, Answer)
            else answer
        )

    fleet.model.script = paying_first
    seed = fleet.run(reviewed(files=till_files(repr(str(tmp_path / "book")))), TASK)
    handle = fleet.client.refine(seed.run_id, iterations=1)
    assert "The seed called till.pay." in next(handle.events()).data["warnings"][0]
    handle.result(60)
    assert (tmp_path / "book").read_text().split() == ["7", "7"]


def test_a_bad_seed_is_refused_with_a_remedy(fleet):
    graph = fleet.run(graph_files({"one": []}))
    fleet.model.script = led_by(OK, root=lead("deputy"))
    no_files = fleet.run(tree())
    waiting = fleet.submit(graph_files({"gate": {"type": "wait", "agent": None, "signal": "go"}}))
    refused = {
        graph.run_id: "is of a graph.*`fork`",
        no_files.run_id: "has made no file.*Name a file",
        no_files.steps[0].child_runs[0]: "is part of.*Refine the run that was submitted",
        waiting.run_id: "is still.*Wait for it",
        "nothing": "nothing",
    }
    for run_id, message in refused.items():
        with pytest.raises(InvalidInput, match=message):
            fleet.client.refine(run_id)
    with pytest.raises(InvalidInput, match="from 1 to 10"):
        fleet.client.refine(graph.run_id, iterations=11)
    with pytest.raises(RunIdTaken):
        fleet.client.refine(no_files.run_id, new_id=no_files.run_id)


def test_the_async_client_refines(fleet):
    seed = seed_of(fleet, 1)

    async def refine():
        async with AsyncClient(fleet.server.url) as client:
            return await (await client.refine(seed.run_id)).result(60)

    result = asyncio.run(refine())
    assert result.state["refinement"]["stop_reason"] == "empty_gradient"
    assert (result.status, fleet.model.calls) == ("complete", [])


@pytest.mark.slow
def test_the_command_exits_by_what_came_of_it_and_overwrites_nothing(fleet, tmp_path):
    seed = seed_of(fleet, 0.7, 0.9)
    words = ("refine", seed.run_id, "-n", 1, "-o", tmp_path, "--json")
    better = fleet.command(*words)
    assert better.returncode == 0, better.stderr
    assert json.loads(better.stdout)["best_run_id"] != seed.run_id
    assert (tmp_path / FINAL).read_text() == draft(1)

    fleet.model.script = drafting(0.7, 0.65)
    assert fleet.command("refine", seed.run_id, "-n", 1, "--id", "worse").returncode == 1
    in_the_way = fleet.command(*words, "--id", "worse")
    assert "Run worse exists already" in in_the_way.stderr
    assert (in_the_way.returncode, "result worse -o DIR" in in_the_way.stderr) == (2, True)
    assert (tmp_path / FINAL).read_text() == draft(1)

    fleet.model.calls.clear()
    for folder, told in ((tmp_path, "is never overwritten"), (tmp_path / FINAL / "below", "is not a folder")):
        refused = fleet.command("refine", seed.run_id, "-o", folder)
        assert (refused.returncode, told in refused.stderr, fleet.model.calls) == (2, True, [])

    capped = fleet.command("refine", seed.run_id, "--max-loops", 1, "--json")
    assert (capped.returncode, json.loads(capped.stdout)["best_run_id"]) == (3, seed.run_id)
    assert "awp-celery retry" in capped.stderr
