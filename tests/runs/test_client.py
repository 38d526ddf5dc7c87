import threading

import pytest

from awp_celery import Client, InvalidInput, UnknownRun, WorkflowRunner
from awp_celery.testing import ScriptedModel
from tests.support.fleet import Fleet
from tests.support.folders import OK, graph_files, write
from tests.support.processes import processes_with


def test_a_repeated_run_id_gives_the_same_run(fleet):
    folder = fleet.write(graph_files({"only": []}))
    first = fleet.client.submit(folder, "First", run_id="order:17").result(60)
    again = fleet.client.submit(folder, "Second", run_id="order:17").result(60)

    assert again == first
    assert len(fleet.model.calls) == 1


def test_a_run_keeps_the_files_it_was_submitted_with(fleet):
    release = threading.Event()
    fleet.model.script = lambda _: release.wait(30) and OK
    nodes = {"first": [], "second": ["first"]}
    name = fleet.client.deploy(
        fleet.write(graph_files(nodes, agents={"second": {"prompt": {"system": "Be old."}}}))
    )
    early = fleet.client.submit(name, "Early")
    fleet.client.deploy(fleet.write(graph_files(nodes, agents={"second": {"prompt": {"system": "Be new."}}})))
    release.set()
    early.result(60)
    fleet.client.submit(name, "Late").result(60)

    assert [call.system for call in fleet.model.calls][1::2] == ["Be old.", "Be new."]


def test_secret_files_never_reach_redis(fleet):
    secrets = {".env": "TOKEN=hunter2", "secrets.yaml": "secrets: {TOKEN: hunter2}"}
    assert fleet.run(graph_files({"only": []}, files=secrets)).status == "complete"

    redis = fleet.server.redis
    assert not any(b"hunter2" in text for key in redis.keys("awp:bundle:*") for text in redis.hvals(key))


@pytest.mark.parametrize(
    ("options", "told"),
    [
        ({"task": "  "}, "task is empty"),
        ({"task": "\udcff"}, "UTF-8"),
        ({"state": {"when": object()}}, "JSON"),
        ({"run_id": "a|b"}, "cannot be a run id"),
    ],
)
def test_bad_input_is_refused_and_leaves_no_run(server, tmp_path, options, told):
    with Client(server.url) as client:
        with pytest.raises(InvalidInput, match=told):
            client.submit(write(tmp_path, graph_files({"only": []})), **{"task": "Go", **options})
        assert client.runs() == []


def test_unknown_names_say_what_to_do(server):
    with Client(server.url) as client:
        with pytest.raises(InvalidInput, match="awp-celery deploy"):
            client.submit("nothing-here", "Go")
        with pytest.raises(UnknownRun, match="awp-celery runs"):
            client.get("nothing")


def test_waiting_can_time_out_and_the_run_stays(server, tmp_path):
    with Client(server.url) as client:
        handle = client.submit(write(tmp_path, graph_files({"only": []})), "Go")
        with pytest.raises(TimeoutError):
            handle.result(timeout=0.05)
        assert handle.status().status == "pending"


def test_workflow_runner_gives_the_state_and_leaves_no_process(model, tmp_path, home):
    state = WorkflowRunner(write(tmp_path / "flow", graph_files({"only": []}))).run("Go", {"given": 1})

    assert state == {"given": 1, "task": "Go", "only": OK}
    assert processes_with(home) == []


def test_routing_by_name_uses_the_workers_own_keys(tmp_path):
    with Fleet(tmp_path) as fleet, ScriptedModel(OK) as anthropic:
        own = {"LLM_BASE_URL": "", "LLM_API_KEY": "", "ANTHROPIC_API_KEY": "sk-worker"}
        fleet.add_worker(env={**own, "ANTHROPIC_BASE_URL": anthropic.url, "OPENAI_BASE_URL": fleet.model.url})
        agents = {"a": {"model": {"name": "claude-sonnet-4-5"}}, "b": {"model": {"name": "gpt-4o"}}}
        result = fleet.run(graph_files({"a": [], "b": []}, agents=agents))

        assert result.state["a"] == OK
        assert "anthropic-version" in anthropic.calls[0].headers
        assert result.usage.cost_usd > 0
        assert "OPENAI_API_KEY" in result.steps[1].message
