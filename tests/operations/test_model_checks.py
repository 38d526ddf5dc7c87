"""What `validate`, `run` and `doctor` say about models."""

import json
from dataclasses import asdict
from datetime import date

import pytest

from awp_celery import Client
from awp_celery.authoring.checking import find_problems
from awp_celery.fleet.checks.doctor import examine, judge_setups
from awp_celery.fleet.checks.model_trial import try_model
from awp_celery.fleet.checks.worker_report import Setup, own_setup
from awp_celery.settings import Settings
from awp_celery.testing import Answer, Failure, ScriptedModel
from tests.support.folders import graph_files, loop_files, write
from tests.support.processes import command

TODAY = date(2026, 12, 24)
ADDS = Answer(tool_calls=[("arithmetic_add", {"a": 2, "b": 3})])


def model_warnings(folder, settings):
    problems = find_problems(folder, settings, TODAY)
    return {(each.file, each.message) for each in problems if each.rule == "model"}


def test_validate_names_each_place_with_a_model_that_is_ending_or_misspelt(tmp_path, monkeypatch):
    monkeypatch.setenv("LLM_MODEL", "o3")
    manager = {"model": {"name": "gpt-6.1-terra", "fallback": ["gpt-4o", "fra/large"]}}
    folder = write(tmp_path / "flow", loop_files(manager=manager, models={"worker": "openai/gpt-5-mini"}))
    settings = Settings(endpoints={"far": {"url": "http://127.0.0.1:1"}})

    assert model_warnings(folder, settings) == {
        ("agents/manager/agent.awp.yaml", "Model 'gpt-4o' will be shut down by its maker on 2027-01-14."),
        ("agents/manager/agent.awp.yaml", "No endpoint is named 'fra'."),
        ("workflow.awp.yaml", "Model 'openai/gpt-5-mini' was shut down by its maker on 2026-12-11."),
        ("LLM_MODEL", "Model 'o3' was shut down by its maker on 2026-12-11."),
    }
    assert model_warnings(folder, Settings(models={"*": {"last_day": "2030-01-01"}})) == set()


def test_run_warns_once_of_its_model_and_of_a_fallback_that_it_never_calls(fleet, tmp_path):
    files = graph_files({"one": {}}, agents={"one": {"model": {"name": "", "fallback": "o1-mini"}}})
    fleet.model.script = lambda call: {"answer": "yes", "confidence": 1}

    done = fleet.command("run", write(tmp_path / "flow", files), "-t", "Go", "-m", "o1-preview")

    assert done.returncode == 0
    assert [done.stderr.count(f"Model '{name}' was shut down") for name in ("o1-preview", "o1-mini")] == [
        1,
        1,
    ]


def test_doctor_warns_of_a_deployed_workflows_model(tmp_path):
    files = graph_files({"one": {}}, agents={"one": {"model": {"name": "o1-mini"}}})
    with Client() as client:
        name = client.deploy(write(tmp_path / "flow", files))
        findings = examine(Settings())
    assert [each.message for each in findings if each.check == "model"] == [
        f"In the deployed workflow {name}: Model 'o1-mini' was shut down by its maker on 2025-10-27."
    ]


def test_doctor_lists_endpoints_and_warns_of_what_cannot_be_called(monkeypatch):
    monkeypatch.setenv("LLM_MODEL", "near/o1-mini")
    settings = Settings(
        isolation="none",
        endpoints={
            "near": {"url": "http://me:hunter2@127.0.0.1:1/v1"},
            "far": {"url": "http://127.0.0.1:2/v1", "key_variable": "FAR_KEY"},
        },
        models={"far/prod": {"like": "nothing"}},
    )
    as_sent = Setup(**json.loads(json.dumps(asdict(own_setup(settings)))))

    findings = [each for each in judge_setups({"w": as_sent}) if each.check != "sandbox"]

    assert [(each.level, each.message) for each in findings] == [
        ("ok", "On w: the endpoint near at http://127.0.0.1:1/v1/chat/completions"),
        ("warning", "On w: Model 'near/o1-mini' was shut down by its maker on 2025-10-27."),
        ("warning", "On w: The endpoint far cannot be called."),
        ("warning", "On w: Model 'far/prod' cannot be called."),
    ]
    assert "Set FAR_KEY" in findings[2].remedy


def test_doctor_tries_a_model_and_says_what_it_cost():
    with ScriptedModel([ADDS]) as server:
        env = server.env | {"AWP_PRICES": '{"open-model": [1000, 1000]}'}
        done = command("doctor", "--model", "open-model", env=env)
    [call] = server.calls
    assert done.returncode == 0
    assert "(Chat Completions)" in done.stdout
    assert f"cost ${(call.input_tokens + call.output_tokens) / 1000:.6f}" in done.stdout
    assert "this shell" in done.stderr


def test_a_trial_without_a_key_is_bad_setup():
    env = {"AWP_ENDPOINTS": '{"far": {"url": "http://127.0.0.1:1", "key_variable": "FAR_KEY"}}'}
    done = command("doctor", "--model", "far/large", env=env)
    assert done.returncode == 2
    assert "Set FAR_KEY" in done.stderr


@pytest.mark.parametrize(
    ("model", "answer", "told"),
    [
        ("open-model", "It is 5.", "did not call the tool"),
        ("open-model", Failure(401), "auth_error"),
        ("gpt-6.1-terra", Failure(400, "Tools are not supported here."), "`wire: responses`"),
    ],
)
def test_a_trial_says_what_is_wrong_after_one_call(model, answer, told):
    with ScriptedModel([answer]) as server:
        findings = try_model(model, server.env, Settings(), TODAY)
    [error] = [each for each in findings if each.level == "error"]
    assert told in f"{error.message} {error.remedy}"
    assert len(server.calls) == 1


def test_a_trial_goes_on_without_a_parameter_that_was_refused():
    refusal = Failure(400, "Unsupported parameter: 'reasoning_effort' is not supported with this model.")
    with ScriptedModel([refusal, ADDS]) as server:
        findings = try_model("qwen3-32b", server.env, Settings(), TODAY)
    assert [call.body.get("reasoning_effort") for call in server.calls] == ["low", None]
    assert "error" not in [each.level for each in findings]
