"""`optimize` on a real worker."""

import asyncio
import json
import threading

import pytest

from awp_celery import AsyncClient, InvalidInput
from awp_celery.testing import Answer, Drip, Failure
from tests.support.fleet import Fleet
from tests.support.folders import NO_RETRIES, OK, asker, complete, graph_files, loop_files, write
from tests.support.suites import HARMS, HELPS, IDLE, Team, is_proposer, pitfalls, write_suite

TOPICS = ["tides", "frost", "rust", "dew", "fog", "hail"]
FILE_TOOL = {"tools": {"enabled": True, "allowed": ["file.write"]}}


def optimized(fleet, suite, **options):
    result = fleet.client.optimize(suite, **options).result(120)
    return result, result.state["optimization"]


def active(fleet, standing):
    [report] = fleet.client.optimize_inspect(standing["suite"])
    return report["active"]["worker_pitfalls"]


def verdicts(standing):
    return [change["type"] for epoch in standing["epochs"] for change in epoch["events"]]


def test_tasks_and_repeats_run_side_by_side_under_a_cap_far_below_their_budgets(fleet, tmp_path):
    together = threading.Barrier(4, timeout=60)

    def script(call):
        together.wait()
        return complete()

    fleet.model.script = script
    result, standing = optimized(fleet, write_suite(tmp_path, TOPICS[:2]), repeats=2, max_tokens=200_000)
    [epoch] = standing["epochs"]

    assert result.status == "complete"
    assert [(run["name"], run["repeat"]) for run in epoch["tasks"]] == [
        (name, repeat) for name in TOPICS[:2] for repeat in (1, 2)
    ]
    assert 0.35 <= epoch["mean_loss"] == standing["best_loss"] < 0.36
    assert result.usage.tokens == sum(call.tokens for call in fleet.model.calls)


def test_a_cap_on_turns_starves_no_task(fleet, tmp_path):
    fleet.model.script = Team()
    result, standing = optimized(fleet, write_suite(tmp_path, TOPICS[:2]), max_loops=5, max_workers=3)

    assert [run["status"] for run in standing["epochs"][0]["tasks"]] == ["complete"] * 2
    assert any("take turns" in warning for warning in result.warnings)


def test_every_key_of_a_task_acts(fleet, tmp_path):
    write(tmp_path / "graph", graph_files({"reader": []}))
    write(tmp_path / "loop", loop_files())
    team = Team()
    fleet.model.script = lambda call: OK if asker(call) == "reader" else team(call)
    tasks = [
        {
            "name": "tides",
            "workflow": "graph",
            "model": "own",
            "extra": {"port": "Brest"},
            "weights": {"eval": 0},
        },
        {"name": "frost", "model": "large", "worker_model": "small", "budget": {"max_loops": 7}},
        {"name": "rust", "workflow": "loop", "budget": {"max_total_tokens": 90_000, "max_depth": 0}},
    ]
    _, standing = optimized(fleet, write_suite(tmp_path, tasks), model="usual")
    runs = standing["epochs"][0]["tasks"]
    _, frost, rust = (fleet.client.get(run["run_id"]).status() for run in runs)

    def calls(topic, who):
        return [call for call in fleet.model.calls if f"Explain {topic}" in call.text and asker(call) == who]

    [reader] = calls("tides", "reader")
    assert (reader.model, "Brest" in reader.text, runs[0]["loss"]) == ("own", True, 0.15)
    assert (calls("frost", "manager")[0].model, calls("frost", "writer")[0].model) == ("large", "small")
    assert (frost.caps["max_loops"], frost.caps["max_wall_time"] % 600) == (7, 0)
    assert (rust.caps["max_tokens"], calls("rust", "manager")[0].model) == (90_000, "usual")
    assert "as_submanager" in calls("frost", "manager")[0].system
    assert "as_submanager" not in calls("rust", "manager")[0].system


@pytest.mark.slow
def test_a_change_that_helps_is_kept_and_one_that_harms_or_is_only_noise_is_dropped(fleet, tmp_path):
    # The idle change is lucky: its epoch has the lower mean loss.
    wobbles = [-0.04, 0.04, 0.04, -0.04, 0.05, 0.03, 0, 0]
    team = Team(pitfalls(HARMS), pitfalls(IDLE), pitfalls(HELPS), noise=wobbles)
    suite = write_suite(tmp_path, TOPICS[:3])
    while_tested = set()

    def script(call):
        if HELPS in call.system:
            while_tested.add(active(fleet, {"suite": suite.name.split(".")[0]}))
        return team(call)

    fleet.model.script = script
    result, standing = optimized(fleet, suite, epochs=4, with_textgrad=True, manager_model="wise")
    first, harmed, lucky, helped = (epoch["mean_loss"] for epoch in standing["epochs"])
    asked = list(filter(is_proposer, fleet.model.calls))

    assert harmed > first > lucky + 0.01 > helped
    assert verdicts(standing) == ["dropped", "dropped", "update"]
    assert (while_tested, active(fleet, standing)) == ({0}, 3)
    assert (standing["best_epoch"], standing["best_loss"], standing["baseline_loss"]) == (4, helped, first)
    assert [call.model for call in asked] == ["wise"] * 3
    assert "No unit for tides." in asked[0].prompt
    assert "critique_rubric" not in asked[0].prompt
    assert HARMS in asked[1].prompt
    assert "learning rate is 0.25" in asked[1].prompt
    assert result.usage.tokens == sum(call.tokens for call in fleet.model.calls)
    assert any("runs 2 times" in warning for warning in result.warnings)

    # A later run starts from the active prompts, unless its file names others.
    fleet.model.script = Team()
    assert optimized(fleet, suite)[1]["best_loss"] == pytest.approx(helped, abs=0.002)
    suite.write_text(suite.read_text() + "baseline_artifacts: {worker_pitfalls: 1}\n")
    assert optimized(fleet, suite)[1]["best_loss"] == pytest.approx(harmed, abs=0.002)
    assert active(fleet, standing) == 3


@pytest.mark.slow
def test_a_change_that_suits_only_the_tasks_that_the_proposer_saw_is_dropped(fleet, tmp_path):
    team = Team(pitfalls(HELPS))

    def script(call):
        is_unseen = any(f"Explain {topic}" in call.text for topic in TOPICS[1::2])
        return (
            {"answer": "<six>", "confidence": 0.96} if is_unseen and asker(call) == "writer" else team(call)
        )

    fleet.model.script = script
    _, standing = optimized(fleet, write_suite(tmp_path, TOPICS), with_textgrad=True)
    [asked] = filter(is_proposer, fleet.model.calls)

    assert [topic for topic in TOPICS if topic in asked.prompt] == TOPICS[::2]
    assert standing["epochs"][1]["mean_loss"] < standing["epochs"][0]["mean_loss"] - 0.02
    assert verdicts(standing) == ["dropped"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("reply", "status", "told"),
    [
        (pitfalls(" "), "unusable", "whole new text"),
        ({**pitfalls("Be mild."), "artifact_name": "critique_rubric"}, "unusable", "must be null or one of"),
        ({"artifact_name": None, "rationale": "All is well."}, "declined", "All is well."),
    ],
)
def test_a_proposal_that_gives_no_change_is_told_of(fleet, tmp_path, reply, status, told):
    fleet.model.script = Team(reply)
    result, standing = optimized(fleet, write_suite(tmp_path, ["tides"]), with_textgrad=True)

    assert (result.status, standing["epochs"][0]["proposal"]["status"]) == ("complete", status)
    assert any(told in warning for warning in result.warnings)
    assert verdicts(standing) == []


@pytest.mark.slow
def test_a_rollback_during_the_run_is_not_undone(fleet, tmp_path):
    suite = write_suite(tmp_path, ["tides"])
    name = suite.name.split(".")[0]
    team = Team(pitfalls(HARMS), pitfalls(HELPS))

    def script(call):
        if HELPS in call.system:
            fleet.client.optimize_rollback("worker_pitfalls", 1, suite=name)
        return team(call)

    fleet.model.script = script
    result, standing = optimized(fleet, suite, epochs=3, with_textgrad=True)

    assert active(fleet, standing) == 1
    assert any(f"optimize-rollback worker_pitfalls 2 --suite {name}" in each for each in result.warnings)


@pytest.mark.slow
def test_at_its_cap_it_names_the_best_so_far_and_a_retry_takes_it_further(fleet, tmp_path):
    team = Team(pitfalls(HELPS))
    is_greedy = True

    def script(call):
        spends_all = is_greedy and HELPS in call.system
        return Answer(team(call), output_tokens=call.max_tokens if spends_all else None)

    fleet.model.script = script
    handle = fleet.client.optimize(write_suite(tmp_path, ["tides"]), with_textgrad=True, max_tokens=40_000)
    result = handle.result(120)
    standing = result.state["optimization"]

    assert (result.status, result.reason) == ("partial", "budget_exhausted")
    assert "The best so far is epoch 1 (the built-in prompts)" in result.message
    assert [epoch["mean_loss"] for epoch in standing["epochs"]] == [standing["best_loss"], None]
    assert sum(call.tokens for call in fleet.model.calls) <= 40_000
    assert active(fleet, standing) == 0

    is_greedy = False
    result = handle.retry(max_tokens=400_000).result(120)
    assert (result.status, verdicts(result.state["optimization"])) == ("complete", ["update"])
    assert sum(map(is_proposer, fleet.model.calls)) == 1
    assert sum(asker(call) == "writer" and HELPS not in call.system for call in fleet.model.calls) == 3


@pytest.mark.parametrize(
    ("options", "keys", "told"),
    [
        ({"with_textgrad": True, "repeats": 1}, {}, "Give --repeats 2 or more"),
        ({"epochs": 0}, {}, "from 1 to 100"),
        ({"learning_rate": 2}, {}, "up to 1"),
        ({"max_tokens": -1}, {}, "must be positive"),
        ({}, {"baseline_artifacts": {"worker_pitfalls": 4}}, "none above 0"),
    ],
)
def test_what_cannot_work_is_refused_before_money_is_spent(fleet, tmp_path, options, keys, told):
    with pytest.raises(InvalidInput, match=told):
        fleet.client.optimize(write_suite(tmp_path, TOPICS[:3], **keys), **options)
    assert fleet.model.calls == []


@pytest.mark.slow
@pytest.mark.parametrize(
    ("answer", "most_loss", "code"),
    [
        (complete(), "0.4", 0),
        (complete(), "0.3", 1),
        (Failure(401, "Incorrect API key"), "5", 3),
        (Failure(404, "The model does not exist"), "5", 3),
    ],
)
def test_fail_above_passes_only_on_a_measurement(fleet, tmp_path, answer, most_loss, code):
    fleet.model.script = answer
    done = fleet.command("optimize", write_suite(tmp_path, ["tides"]), "--json", "--fail-above", most_loss)

    assert done.returncode == code, done.stderr
    assert json.loads(done.stdout)["status"] == ("partial" if code == 3 else "complete")
    assert (json.loads(done.stdout)["epochs"][0]["mean_loss"] is None) == (code == 3)


@pytest.mark.slow
def test_the_command_prints_a_table_and_writes_each_tasks_files(fleet, tmp_path):
    write(tmp_path / "graph", graph_files({"reader": []}, agents={"reader": {"capabilities": FILE_TOOL}}))
    saving = Answer(tool_calls=[("file_write", {"path": "output/a.md", "content": "Tides."})])
    fleet.model.script = lambda call: OK if call.tool_results else saving
    suite = write_suite(tmp_path, [{"name": "../tides", "workflow": "graph"}])
    done = fleet.command("optimize", suite, "-o", tmp_path / "out")

    assert "Mean loss: 0.35" in done.stdout, done.stderr
    assert [path.read_text() for path in (tmp_path / "out/epoch_1/___tides").rglob("a.md")] == ["Tides."]

    fleet.model.calls.clear()
    again = fleet.command("optimize", suite, "-o", tmp_path / "out")
    assert (again.returncode, "Nothing was started" in again.stderr, fleet.model.calls) == (2, True, [])


def test_a_trial_whose_workers_were_all_refused_is_named_and_goes_on_from_there(fleet, tmp_path):
    team = Team()
    no_model = Failure(404, "No such model", code="model_not_found")
    fleet.model.script = lambda call: no_model if asker(call) == "writer" else team(call)
    handle = fleet.client.optimize(write_suite(tmp_path, ["tides"]))
    for _ in range(2):
        result = handle.result(120)
        [cut_short] = result.state["optimization"]["epochs"][0]["tasks"]
        assert (result.reason, cut_short["loss"]) == ("provider_error", None)
        assert "No such model" in fleet.client.get(cut_short["run_id"]).status().message
        assert sum(asker(call) == "manager" for call in fleet.model.calls) == 1
        if handle._refresh().opening:
            fleet.model.script = team
        handle.retry()

    [measured] = handle.result(120).state["optimization"]["epochs"][0]["tasks"]
    assert (measured["run_id"], measured["status"]) == (cut_short["run_id"], "complete")
    assert sum(asker(call) == "manager" for call in fleet.model.calls) == 2


def test_a_prompt_that_is_too_long_for_the_workers_is_measured(fleet, tmp_path):
    team = Team()
    too_long = Failure(
        400, "This model's maximum context length is 8 tokens.", code="context_length_exceeded"
    )
    fleet.model.script = lambda call: too_long if asker(call) == "writer" else team(call)
    result, standing = optimized(fleet, write_suite(tmp_path, ["tides"]))

    assert result.status == "complete"
    assert standing["best_loss"] >= 0.35


@pytest.mark.slow
@pytest.mark.parametrize(
    ("workflow", "failure"),
    [("", Failure(503)), ("", Failure(400)), ("", Drip()), ("graph", Failure(429, retry_after=30))],
)
def test_a_provider_that_never_answers_gives_no_measurement(tmp_path, workflow, failure):
    write(tmp_path / "graph", graph_files({"reader": []}, execution=NO_RETRIES))
    suite = write_suite(tmp_path, [{"name": "tides", "workflow": workflow, "budget": {"max_wall_time": 2}}])
    # An outage is remembered by the whole fleet, so this test has its own.
    with Fleet(tmp_path, AWP_TIMEOUT_FACTOR="1") as fleet:
        fleet.model.script = failure
        fleet.add_workers(1)
        result, standing = optimized(fleet, suite)

    assert (result.status, result.reason, standing["best_loss"]) == ("partial", "provider_error", None)


@pytest.mark.slow
def test_a_task_that_uses_up_its_own_time_is_measured(fleet, tmp_path):
    write(tmp_path / "graph", graph_files({"quick": [], "slow": ["quick"]}))
    fleet.model.script = lambda call: OK if asker(call) == "quick" else Drip()
    suite = write_suite(tmp_path, [{"name": "tides", "workflow": "graph", "budget": {"max_wall_time": 2}}])
    result, standing = optimized(fleet, suite)

    assert (result.status, standing["epochs"][0]["tasks"][0]["reason"]) == ("complete", "timeout")


def test_the_runs_below_a_task_stay_in_its_workflow_and_its_tenant(fleet, tmp_path):
    write(tmp_path / "outer", graph_files({"inner": {"agent": None, "subworkflow": "inner"}}))
    write(tmp_path / "outer/inner", graph_files({"reader": []}))
    suite = write_suite(tmp_path, [{"name": "tides", "workflow": "outer"}])

    async def optimize():
        async with AsyncClient(fleet.server.url) as client:
            return await (await client.optimize(suite, tenant="acme")).result(120)

    standing = asyncio.run(optimize()).state["optimization"]

    assert standing["epochs"][0]["tasks"][0]["status"] == "complete"
    assert [asker(call) for call in fleet.model.calls] == ["reader"]
    assert len(fleet.client.optimize_inspect(standing["suite"], tenant="acme")[0]["epochs"]) == 1
    assert standing["suite"] not in [each["suite"] for each in fleet.client.optimize_inspect()]


@pytest.mark.slow
def test_a_refused_proposer_and_a_cancel_each_leave_a_run_that_retry_finishes(fleet, tmp_path):
    team = Team(Failure(404, "The model does not exist"), pitfalls(HELPS))
    testing, cancelled = threading.Event(), threading.Event()

    def script(call):
        if HELPS in call.system:
            testing.set()
            cancelled.wait(60)
        return team(call)

    fleet.model.script = script
    handle = fleet.client.optimize(write_suite(tmp_path, ["tides"]), with_textgrad=True)
    result = handle.result(120)
    assert (result.status, result.reason) == ("partial", "provider_error")

    handle.retry()
    assert testing.wait(60)
    handle.cancel()
    result = handle.result(120)
    cancelled.set()
    assert (result.status, active(fleet, result.state["optimization"])) == ("cancelled", 0)

    standing = handle.retry().result(120).state["optimization"]
    assert (verdicts(standing), active(fleet, standing)) == (["update"], 1)
