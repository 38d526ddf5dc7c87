import httpx
import pytest

from awp_celery.store.connection import TaskMessage
from tests.observing.support import arrived
from tests.support.fleet import wait_for_event
from tests.support.flower import running_flower
from tests.support.folders import NO_RETRIES, OK, asker, graph_files
from tests.support.processes import until


@pytest.fixture
def flower(observed, tmp_path):
    with (
        running_flower(tmp_path, {**observed.env, "FLOWER_BASIC_AUTH": "on:call"}) as url,
        httpx.Client(base_url=url, auth=("on", "call"), trust_env=False) as api,
    ):
        until(lambda: observed.server.redis.pubsub_numpat() >= 2, "Flower to listen")
        # The workers have no -E: Flower turns their events on.
        until(lambda: "enabled by remote" in observed.workers[0].log, "task events")
        yield api


def test_flower_tells_how_each_step_stands_and_shows_no_prompt(observed, flower, send):
    observed.model.script = lambda call: "confidential, and no JSON" if asker(call) == "bad" else OK
    gate = {"type": "wait", "agent": "", "signal": "go", "depends_on": ["good"]}
    name = observed.client.deploy(
        observed.write(graph_files({"good": [], "bad": [], "gate": gate}, execution=NO_RETRIES))
    )
    run_id = send(observed, workflow=name, task="A confidential task")
    handle = arrived(observed, run_id)

    def task(step, state):
        def find():
            found = flower.get("/api/tasks").json().values()
            wanted = repr({"run": run_id, "step": step} if step else {"run": run_id})
            return next((each for each in found if (each["kwargs"], each["state"]) == (wanted, state)), None)

        return until(find, f"{step} to be {state}")

    wait_for_event(handle, "step.waiting", suspends=True)
    good, bad, parked = task("good", "SUCCESS"), task("bad", "FAILURE"), task("gate", "PARKED")
    assert (good["name"], good["parent_id"], bad["root_id"]) == ("awp.test-flow.node", run_id, run_id)
    assert "invalid_output" in bad["exception"]
    assert task(None, "SUCCESS")["parent_id"] in (good["uuid"], bad["uuid"])  # the chord's callback

    repeats = [TaskMessage(run_id, step, "awp", name, "node") for step in ("good", "bad", "stray")]
    observed.client._link.dispatcher.publish(repeats)
    task("stray", "IGNORED")
    handle.signal("go")
    assert task("gate", "SUCCESS")["uuid"] == parked["uuid"]
    assert handle.result(60).status == "partial"
    assert task("good", "SUCCESS") and task("bad", "FAILURE")

    refused = send(observed, workflow="absent", task="Another confidential task")
    until(lambda: flower.get("/api/tasks").json().get(refused, {}).get("state") == "FAILURE")
    everything = flower.get("/api/tasks")
    assert "confidential" not in everything.text
    assert {each["name"] for each in everything.json().values()} == {
        "awp.submit",
        *(f"awp.test-flow.{role}" for role in ("node", "wait", "coordinator")),
    }
    assert "invalid_output" in flower.get(f"/task/{bad['uuid']}").text
    assert flower.get("/tasks").is_success
