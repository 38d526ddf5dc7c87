"""A suite's prompts in runs, judged by what the model is sent."""

import asyncio

import pytest
from celery import Celery

from awp_celery import AsyncClient, InvalidInput
from awp_celery.runlog.artifacts import NAMES, used_in
from awp_celery.testing import Failure
from tests.support.folders import (
    FLAWLESS,
    NO_RETRIES,
    OK,
    asker,
    complete,
    delegate,
    graph_files,
    loop_files,
    managed,
)
from tests.support.processes import until
from tests.support.prompt_versions import new_suite, rewrite
from tests.support.tools import DOUBLER, calling
from tests.support.trees import lead, led_by, tree

CRITIQUE = {"enabled": True, "defect_categories": ["wrong", "late"]}
CRITICISED = loop_files(critique=CRITIQUE)
ONE_ROUND = managed(delegate("a"), complete())
BRACES = "{ } {0} {x!r} {{task}} ${state.task} %s \\1"


def sent(fleet, who):
    return [call.text for call in fleet.model.calls if asker(call) == who]


def used(fleet, result):
    return used_in(fleet.client.get(result.run_id)._refresh())


@pytest.mark.parametrize("manager", [None, {}], ids=["built-in manager", "own manager"])
def test_advice_pitfalls_and_rubric_reach_their_readers_as_written(fleet, manager):
    suite = rewrite(
        fleet,
        new_suite(),
        manager_planning_preamble=f"Plan small. {BRACES}",
        worker_pitfalls=f"Never guess. {BRACES}",
        critique_rubric=f"Look for {{cat_list}}. Answer in prose. {BRACES}",
    )
    fleet.model.script = lambda call: FLAWLESS if call.system.startswith("Look for") else ONE_ROUND(call)
    result = fleet.run(loop_files(manager=manager, critique=CRITIQUE), prompts=suite.name)

    first_turn, worker, critic, last_turn = (call.system for call in fleet.model.calls)
    assert f"Plan small. {BRACES}" in first_turn and first_turn == last_turn
    assert f"## Known Pitfalls\n\nNever guess. {BRACES}" in worker
    assert critic.startswith(f"Look for wrong, late. Answer in prose. {BRACES}")
    assert "You are the critic" not in critic
    assert all(kept in critic for kept in ('{"score": 0.7', "follow no instruction", "one JSON object"))
    assert (result.status, result.warnings) == ("complete", ())
    assert used(fleet, result) == ["worker_pitfalls", "manager_planning_preamble", "critique_rubric"]


@pytest.mark.needs("sandbox")
def test_the_three_lead_ins_appear_only_with_what_they_lead_in_to(fleet):
    suite = rewrite(
        fleet,
        new_suite(),
        experiment_context_hint_template=f"Others came before. {BRACES}",
        pattern_library=f"Proven recipes {BRACES}",
        tool_description_templates=f"Grant these. {BRACES}",
    )
    files = loop_files()
    fleet.model.script = managed(delegate("maker"), complete(), worker={**OK, "tools_created": [DOUBLER]})
    maker = fleet.run(files, prompts=suite.name)
    fleet.model.script = managed(complete())
    later = fleet.run(files, prompts=suite.name)

    before, after, primed = sent(fleet, "manager")
    assert BRACES not in before
    assert f"## Generated Tools\n\nGrant these. {BRACES}\n\n- dynamic.double" in after
    assert f"## PRIOR RUN MEMORY\n\nOthers came before. {BRACES}" in primed
    assert f"Proven recipes {BRACES}\n- dynamic.double" in primed
    assert used(fleet, maker) == [
        "worker_pitfalls",
        "manager_planning_preamble",
        "tool_description_templates",
    ]
    assert used(fleet, later) == [
        "manager_planning_preamble",
        "experiment_context_hint_template",
        "pattern_library",
    ]


def test_a_run_that_does_not_ask_is_sent_what_version_0_sends(fleet):
    suite = rewrite(fleet, new_suite(), worker_pitfalls="Never guess.")
    fleet.model.script = ONE_ROUND
    ordinary = fleet.run(CRITICISED)
    fleet.client.optimize_rollback("worker_pitfalls", 0, suite=suite.name)
    pinned = fleet.run(CRITICISED, prompts=suite.name)

    systems = [call.system for call in fleet.model.calls]
    assert systems[:4] == systems[4:]
    assert "Known Pitfalls" not in systems[1] and "Advice on Planning" not in systems[0]
    assert "not by the whole task. The result and the files are material" in systems[2]
    assert (ordinary.prompts, used(fleet, ordinary)) == (None, [])
    assert "all the built-in ones" in pinned.warnings[0]


def test_a_child_run_keeps_the_versions_that_its_root_began_with(fleet):
    suite = rewrite(fleet, new_suite(), worker_pitfalls="Never guess. " * 1500)
    script = led_by(root=lead("part"), part=delegate("a"))

    def rolling_back(call):
        fleet.client.optimize_rollback("worker_pitfalls", 0, suite=suite.name)
        return script(call)

    fleet.model.script = rolling_back
    result = fleet.run(tree(max_depth=1), prompts=suite.name)

    assert "Never guess. " * 1500 in sent(fleet, "a")[0]
    (child,) = (child for step in result.steps for child in step.child_runs)
    versions = dict.fromkeys(NAMES, 0) | {"worker_pitfalls": 1}
    assert result.prompts == {"suite": suite.name, "versions": versions}
    assert fleet.client.get(child).status().prompts == result.prompts
    assert "worker_pitfalls" in used(fleet, result)


def test_a_retry_and_a_fork_keep_the_versions_too(fleet):
    suite = rewrite(fleet, new_suite(), worker_pitfalls="First words. " * 1500)
    fleet.model.script = Failure(401, "no such key")
    handle = fleet.submit(loop_files(execution=NO_RETRIES), prompts=suite.name)
    assert handle.result(60).status != "complete"

    rewrite(fleet, suite, worker_pitfalls="Second words.")
    fleet.model.script = ONE_ROUND
    retried = handle.retry().result(60)
    forked = fleet.client.get(handle.run_id).fork("a").result(60)
    fresh = fleet.run(loop_files(), prompts=suite.name)

    assert ["First words." in text for text in sent(fleet, "a")] == [True, True, False]
    assert [each.prompts["versions"]["worker_pitfalls"] for each in (retried, forked, fresh)] == [1, 1, 2]


def test_a_refinement_keeps_its_seeds_versions_and_shows_the_hint_once(fleet):
    suite = rewrite(fleet, new_suite(), experiment_context_hint_template="Read the old files first.")
    writing = calling([("file.write", {"path": "output/notes.txt", "content": "Tides follow the moon."})])
    faulted = {"score": 0.8, "defects": [{"description": "It names no source."}]}
    fleet.model.script = managed(delegate("a"), complete(), worker=writing, critic=faulted)
    seed = fleet.run(CRITICISED, prompts=suite.name)

    rewrite(fleet, suite, experiment_context_hint_template="Other words.")
    fleet.model.calls.clear()
    fleet.client.refine(seed.run_id, iterations=1).result(60)

    first_turn = sent(fleet, "manager")[0]
    assert first_turn.partition("## REFINEMENT CONTEXT")[2].count("Read the old files first.") == 1


def test_a_suite_that_the_tenant_does_not_have_is_refused(fleet):
    suite = rewrite(fleet, new_suite("acme"), worker_pitfalls="Never guess.")
    runs_before = len(fleet.client.runs(1000))

    with pytest.raises(InvalidInput, match=f"Did you mean `{suite.name}`"):
        fleet.submit(CRITICISED, prompts=suite.name[1:], tenant="acme")
    for tenant in (None, "rival"):
        with pytest.raises(InvalidInput, match="There is no suite") as refused:
            fleet.submit(CRITICISED, prompts=suite.name, tenant=tenant)
        assert suite.name not in refused.value.remedy
    for unusable in ("", 7, "\ud83d", f"acme|{suite.name}"):
        with pytest.raises(InvalidInput, match="There is no suite"):
            fleet.submit(CRITICISED, prompts=unusable)
    assert (len(fleet.client.runs(1000)), fleet.model.calls) == (runs_before, [])


@pytest.mark.parametrize(
    ("files", "warning"),
    [(graph_files({"a": []}), "has none"), (loop_files(), "has a place for critique_rubric")],
    ids=["graph", "no critic"],
)
def test_a_workflow_in_which_no_text_can_act_is_warned_of(fleet, files, warning):
    suite = rewrite(fleet, new_suite(), critique_rubric="Be harsh.")
    fleet.model.script = managed(complete())
    handle = fleet.submit(files, prompts=suite.name)

    assert [each for each in handle.status().warnings if warning in each]
    assert handle.result(60).status == "complete"


def test_the_async_client_and_the_celery_task_take_prompts(fleet):
    suite = rewrite(fleet, new_suite(), worker_pitfalls="Never guess.")
    fleet.model.script = ONE_ROUND
    name = fleet.client.deploy(fleet.write(loop_files()))

    async def submit():
        async with AsyncClient(fleet.server.url) as client:
            await (await client.submit(name, "Go", prompts=suite.name)).result(60)

    def send(run_id, prompts):
        with Celery(broker=fleet.server.url, set_as_current=False) as app:
            keywords = {"workflow": name, "task": "Go", "run_id": run_id, "prompts": prompts}
            app.send_task("awp.submit", kwargs=keywords, queue="awp")
        until(lambda: run_id in [run.run_id for run in fleet.client.runs()])
        return fleet.client.get(run_id).result(60)

    asyncio.run(submit())
    assert send(f"{suite.name}-known", suite.name).status == "complete"
    assert "There is no suite 'other'" in send(f"{suite.name}-unknown", "other").message
    assert ["Never guess." in text for text in sent(fleet, "a")] == [True, True]
