import pytest

from tests.observing.support import arrived
from tests.support.folders import OK, graph_files
from tests.support.processes import until


@pytest.fixture
def name(fleet):
    return fleet.client.deploy(fleet.write(graph_files({"only": []})))


def test_a_message_starts_one_run_however_often_it_comes(fleet, send, name):
    given = {"workflow": name, "task": "Count", "state": {"team": 12}, "inputs": {"a.txt": "text"}}
    task_id = send(fleet, **given)
    handle = arrived(fleet, task_id)
    result = handle.result(60)
    send(fleet, task_id=task_id, **given)
    until(lambda: sum(worker.log.count(f"[{task_id}] succeeded") for worker in fleet.workers) == 2)

    assert (result.status, result.state["only"], result.state["team"]) == ("complete", OK, 12)
    assert (handle.read_file("workspace/inputs/a.txt"), handle.status(), len(fleet.model.calls)) == (
        b"text",
        result,
        1,
    )
    send(fleet, run_id="chosen-by-sender", **given)
    assert arrived(fleet, "chosen-by-sender").result(60).status == "complete"


@pytest.mark.parametrize(
    ("change", "told"),
    [
        ({"workflow": "absent"}, "No workflow is deployed as 'absent'"),
        ({"workflow": ["list"]}, "workflow: Input should be a valid string"),
        ({"task": " "}, "The task is empty"),
        ({"state": [1]}, "state: Input should be a valid dict"),
        ({"state": {"n": float("nan")}}, "written as JSON"),
        ({"inputs": ["data.csv"]}, "inputs: Input should be a valid dict"),
        ({"run_id": "two words"}, "cannot be a run id"),
        ({"priority": "soon"}, "is not a priority"),
        ({"webhook": "nowhere"}, "not a usable URL"),
        ({"tsak": "typo"}, "tsak: Extra inputs"),
    ],
)
def test_a_refused_submit_leaves_a_failed_run_that_says_why(fleet, send, name, change, told):
    result = arrived(fleet, send(fleet, **{"workflow": name, "task": "Count"} | change)).result(60)

    assert (result.status, result.reason, fleet.model.calls) == ("failed", "refused", [])
    assert told in result.message


def test_a_folder_on_the_worker_and_positional_arguments_are_refused(fleet, send, name):
    folder = str(fleet.write(graph_files({"only": []})))
    by_path = arrived(fleet, send(fleet, workflow=folder, task="Count"))

    assert "never a folder" in by_path.result(60).message
    assert (by_path.retry().result(60).reason, by_path.status().workflow) == ("refused", "unknown")
    assert "kwargs, not args" in arrived(fleet, send(fleet, name, "Count")).result(60).message
    assert "never a folder" in fleet.command("status", by_path.run_id).stdout


def test_a_message_can_cap_its_run(fleet, send, name):
    result = arrived(fleet, send(fleet, workflow=name, task="Count", max_tokens=5, max_wall_time=60)).result(
        60
    )

    assert (result.reason, result.caps) == ("budget_exhausted", {"max_tokens": 5, "max_wall_time": 60})


def test_the_id_of_another_tenants_run_is_refused_under_the_tasks_id(fleet, send, name):
    first = fleet.client.submit(name, "Count", run_id="disputed", tenant="north").result(60)
    task_id = send(fleet, workflow=name, task="Other", run_id="disputed", tenant="latecomer")
    refusal = arrived(fleet, task_id).result(60)

    assert (refusal.reason, "another tenant" in refusal.message) == ("refused", True)
    assert [run.run_id for run in fleet.client.runs(tenant="latecomer")] == [task_id]
    assert fleet.client.get("disputed").status() == first


def test_a_submit_to_a_nearly_full_redis_leaves_a_failed_run_that_says_why(fleet, send, name):
    server = fleet.server.redis
    # Beside this, what the workers' connections take is too little to move the share.
    server.setrange("ballast", 100_000_000, "x")
    server.config_set("maxmemory", round(server.info("memory")["used_memory"] / 0.95))
    try:
        result = arrived(fleet, send(fleet, workflow=name, task="Count")).result(60)
    finally:
        server.config_set("maxmemory", 0)
        server.delete("ballast")

    assert (result.status, result.reason, fleet.model.calls) == ("failed", "refused", [])
    assert "Raise its maxmemory" in result.message
