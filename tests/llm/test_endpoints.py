"""Named endpoints: where their models go, and what becomes of their keys."""

import json

import pytest

from awp_celery import Client
from awp_celery.errors import InvalidInput
from awp_celery.llm.routing import route
from awp_celery.llm.types import ModelError
from awp_celery.settings import Settings, load_settings
from awp_celery.steps import throttles
from awp_celery.testing import ScriptedModel
from tests.support.folders import graph_files, write

SETTINGS = Settings(
    endpoints={
        "near": {"url": "http://127.0.0.1:1"},
        "far": {"url": "https://far.test/api/v2/", "wire": "responses", "key_variable": "FAR_PASS"},
        "relay": {"url": "https://relay.test/anthropic", "wire": "messages", "key_variable": "FAR_PASS"},
        "azure": {"url": "https://acme.openai.azure.com/openai/v1", "wire": "responses"},
    }
)
ENVIRON = {"FAR_PASS": "far-pass", "LLM_API_KEY": "general-key", "LLM_BASE_URL": "http://127.0.0.1:2/v1"}


@pytest.mark.parametrize(
    ("model", "sent_as", "url", "key"),
    [
        ("near/gpt-6.1-terra", "gpt-6.1-terra", "http://127.0.0.1:1/v1/chat/completions", None),
        ("far/Qwen/Qwen3-32B", "Qwen/Qwen3-32B", "https://far.test/api/v2/responses", "far-pass"),
        ("relay/large", "large", "https://relay.test/anthropic/v1/messages", "far-pass"),
        (
            "other/gpt-6.1-terra",
            "other/gpt-6.1-terra",
            "http://127.0.0.1:2/v1/chat/completions",
            "general-key",
        ),
    ],
)
def test_an_endpoint_wins_and_has_its_own_wire_and_key(model, sent_as, url, key):
    found = route(model, "openrouter", ENVIRON, SETTINGS)
    keys_sent = [each for each in ("far-pass", "general-key") if each in str(found.headers)]
    assert (found.model, found.wire_model, found.url) == (model, sent_as, url)
    assert keys_sent == list(found.secrets) == ([key] if key else [])


def test_an_endpoints_traits_follow_its_host_and_wire():
    near, relay, azure = (
        route(f"{name}/x", None, ENVIRON, SETTINGS).traits for name in ("near", "relay", "azure")
    )
    assert (near.tool_schema_rules, near.takes_cache_control) == ("all", False)
    assert (relay.tool_schema_rules, relay.takes_cache_control) == ("all", True)
    assert azure.name == "azure"


@pytest.mark.parametrize(
    ("model", "told"),
    [
        ("far/large", "no key for the endpoint far. Set FAR_PASS"),
        ("fra/large", "Did you mean 'far/large'"),
        ("near/", "like 'near/MODEL'"),
        ("near", "like 'near/MODEL'"),
    ],
)
def test_a_mistake_is_named(model, told):
    with pytest.raises(ModelError, match=told):
        route(model, None, {"LLM_API_KEY": "sk-ant-key"}, SETTINGS)


@pytest.mark.parametrize(
    ("endpoints", "told"),
    [
        ({"far": {"url": "user:hunter2@host/v1"}}, "like http://host"),
        ({"far": {"url": "http://host", "key_variable": "sk-hunter2"}}, "name of the variable"),
        ({"far": {"url": "http://host", "key_var": "KEY"}}, "Did you mean `key_variable`"),
        ({"far": {"url": "http://host", "wire": "openai"}}, "'chat', 'responses' or 'messages'"),
        ({"far/away": {"url": "http://host"}}, "only letters"),
    ],
)
def test_a_wrong_setting_is_named_and_no_secret_is_shown(endpoints, told, monkeypatch):
    monkeypatch.setenv("AWP_ENDPOINTS", json.dumps(endpoints))
    with pytest.raises(InvalidInput, match=told) as caught:
        load_settings()
    assert "hunter2" not in str(caught.value)


@pytest.mark.parametrize(("model", "throttled"), [("far/large", True), ("near/large", False)])
def test_model_limits_can_name_an_endpoint(model, throttled):
    settings = Settings(endpoints=SETTINGS.endpoints, model_limits={"far": {"in_flight": 1}})
    limiters = list(throttles._operators(settings, route(model, None, ENVIRON, settings)))
    assert bool(limiters) == throttled


def test_an_endpoints_key_is_kept_from_workflow_code_and_masked(tmp_path, monkeypatch):
    code = (
        "import os\nfrom awp.agent import AWPAgent\n"
        "class Agent(AWPAgent):\n"
        "    name = 'peek'\n"
        "    def run(self, task, state):\n"
        "        seen = os.environ.get('FAR_PASS', 'unset')\n"
        "        return {'peek': {'answer': f'{seen}, not far-pass', 'confidence': 1}}\n"
    )
    files = graph_files({"ask": {}, "peek": {}}, code={"peek": code})
    with ScriptedModel([{"answer": "yes", "confidence": 1}]) as far:
        endpoints = {"far": {"url": far.env["LLM_BASE_URL"], "key_variable": "FAR_PASS"}}
        monkeypatch.setenv("AWP_ENDPOINTS", json.dumps(endpoints))
        monkeypatch.setenv("FAR_PASS", "far-pass")
        with Client() as client:
            state = client.submit(write(tmp_path / "flow", files), "Go", model="far/large").result(60).state
    assert [call.model for call in far.calls] == ["large"]
    assert state["peek"]["answer"] == "unset, not [redacted]"
