"""AWP's functions and classes, imported from `awp_celery`."""

import gc
import os

import pytest

from awp_celery import (
    AwpError,
    InvalidInput,
    LLMClient,
    StandaloneAgent,
    parse_agent,
    parse_manifest,
    validate_workflow,
)
from awp_celery.testing import Answer, Failure, ScriptedModel
from tests.support.folders import NO_RETRIES, OK, agent_files, graph_files, write
from tests.support.processes import processes_with
from tests.support.tools import calling

HELLO = [{"role": "user", "content": "Say hello, in JSON"}]
PAIR = {"first": [], "second": ["first"]}
READER = {"capabilities": {"tools": {"enabled": True, "allowed": ["file.read", "memory.read"]}}}


def test_files_are_parsed_from_their_path_or_their_folder(tmp_path):
    write(tmp_path, graph_files(PAIR, agents={"first": {"model": {"name": "gpt-5"}}}))
    manifest, agent = parse_manifest(tmp_path / "workflow.awp.yaml"), parse_agent(tmp_path / "agents/first")

    assert (manifest.awp, manifest.workflow.name, manifest.orchestration.engine) == (
        "1.0.0",
        "test-flow",
        "dag",
    )
    assert {node.id: list(node.depends_on) for node in manifest.orchestration.graph} == PAIR
    assert (agent.identity.id, agent.identity.role, agent.model.name) == ("first", "tester", "gpt-5")
    assert parse_manifest(str(tmp_path)) == manifest
    assert parse_agent(tmp_path / "agents/first/agent.awp.yaml") == agent


@pytest.mark.parametrize("parse", [parse_manifest, parse_agent])
def test_a_file_that_does_not_parse_is_an_error_with_its_line(tmp_path, parse):
    with pytest.raises(InvalidInput, match=r"bad\.yaml:2: error"):
        parse(write(tmp_path, {"bad.yaml": "a: 1\na: 2"}) / "bad.yaml")
    with pytest.raises(InvalidInput, match=r"There is no \w+\.awp\.yaml"):
        parse(tmp_path)


def test_validation_gives_errors_and_warnings_apart(tmp_path):
    good = validate_workflow(write(tmp_path / "good", graph_files(PAIR, manifest={"colour": "red"})))
    bad = validate_workflow(write(tmp_path / "bad", graph_files({"only": ["gone"]})))

    assert (good.passed, good.errors, "colour" in good.warnings[0]) == (True, [], True)
    assert (bad.passed, "gone" in bad.errors[0]) == (False, True)
    assert "does not exist" in validate_workflow(tmp_path / "missing").errors[0]


def test_a_client_in_a_script_uses_the_environment_and_no_server(model, home):
    model.script = ["Hello.", '```json\n{"a": 1}\n```', Answer(tool_calls=[("look", {"at": "x"})])]
    client = LLMClient()
    tools = [{"type": "function", "function": {"name": "look"}}]

    assert client.chat_text(HELLO, max_tokens=50) == "Hello."
    assert client.chat_json(HELLO) == {"a": 1}
    assert (
        client.chat(HELLO, tools=tools)["choices"][0]["message"]["tool_calls"][0]["function"]["name"]
        == "look"
    )
    assert model.calls[0].max_tokens == 50
    assert not home.exists()


def test_a_clients_arguments_win_over_the_environment(model):
    with ScriptedModel("Mine.") as own:
        assert LLMClient("own-key", own.url, "own-model").chat_text(HELLO) == "Mine."

    assert (own.calls[0].model, own.calls[0].headers["authorization"]) == ("own-model", "Bearer own-key")
    assert model.calls == []


def test_a_client_tries_again_only_what_can_improve(model, monkeypatch):
    monkeypatch.setenv("AWP_MODEL_RETRY_SECONDS", "0")
    model.script = [Failure(503, "busy"), "not json", Failure(401, "bad key"), *[Failure(503, "busy")] * 4]
    for told, calls in (("not JSON", 2), ("bad key", 3), ("busy", 7)):
        with pytest.raises(AwpError, match=told):
            LLMClient().chat_json(HELLO)
        assert len(model.calls) == calls


def test_an_agent_in_a_script_runs_alone_with_its_tools(on_fleet):
    files = graph_files(
        PAIR, agents={"second": READER}, files={"data/a.txt": "Fact one"}, code={"second": "1 / 0"}
    )
    folder = on_fleet.write(files)
    on_fleet.model.script = calling(("file.read", {"path": "data/a.txt"}), then=OK)
    agent = StandaloneAgent(folder / "agents/second", folder)

    assert agent.run("Read it", {"first": {"said": "Fact two"}}) == {"second": OK}
    assert all(
        text in on_fleet.model.calls[-1].text for text in ("agent second", "Read it", "Fact one", "Fact two")
    )
    assert len(on_fleet.model.calls) == 2


def test_a_subclass_in_a_script_changes_the_prompts_and_calls_tools(on_fleet):
    class Agent(StandaloneAgent):
        def _build_system_prompt(self):
            return super()._build_system_prompt().upper()

    keys = {
        **READER,
        "prompt": {"system": "Your job is to {{task}} today."},
        "output": {
            "contract": {"answer": {"type": "string", "required": True}, "confidence": {"type": "number"}}
        },
        "memory": {"tiers": {"working": {"auto_write": True}}},
    }
    about = {"name": "relayed", "version": "1.0.0", "description": "Has a daily log of its own."}
    manifest = {"workflow": about, "memory": {"enabled": True}}
    folder = on_fleet.write(graph_files({"only": []}, agents={"only": keys}, manifest=manifest))
    agent = Agent(folder / "agents/only")

    assert agent.run("count") == {"only": OK}
    (call,) = on_fleet.model.calls
    assert call.system.startswith("YOUR JOB IS TO COUNT TODAY.")
    assert ("## Task\n\ncount" in call.prompt, "_call" in call.prompt) == (True, False)
    assert str(agent.tool_registry.call("memory.read", {"target": "daily"})).count("finished with") == 1


def test_a_subclass_in_a_script_has_the_hooks_and_members(on_fleet):
    class Agent(StandaloneAgent):
        def _extract_context(self, state):
            return f"Nothing for {self._config.identity.id}"

        def _run_simple(self, messages, **options):
            return super()._run_simple([*messages, *HELLO], **options)

    folder = on_fleet.write(graph_files({"only": []}, agents={"only": {"model": {"name": ""}}}))
    agent = Agent(folder / "agents/only")
    agent._llm = LLMClient(model="assigned")

    assert agent.run("Go", {"first": "a private note"}) == {"only": OK}
    (call,) = on_fleet.model.calls
    assert (call.model, call.messages[-1]) == ("assigned", HELLO[0])
    assert ("Nothing for only" in call.text, "a private note" in call.text) == (True, False)


def test_a_failure_is_not_mistaken_for_the_agents_earlier_result(on_fleet):
    folder = on_fleet.write(graph_files({"only": []}, execution=NO_RETRIES))
    on_fleet.model.script = Failure(400, "refused")
    result = StandaloneAgent(folder / "agents/only", folder).run("Go", {"only": OK})["only"]

    assert (result["confidence"], "refused" in result["error"]) == (0, True)


def test_a_scripts_key_is_not_dropped_silently_on_a_fleet(on_fleet):
    folder = on_fleet.write(graph_files({"only": []}))
    with pytest.raises(InvalidInput, match="workers' own keys"):
        StandaloneAgent(folder / "agents/only", folder, LLMClient(api_key="mine")).run("Go")


@pytest.mark.slow
def test_an_agent_needs_no_redis_and_no_manifest_and_leaves_nothing_running(tmp_path, home):
    folder = write(tmp_path, agent_files("solo")) / "agents/solo"
    with ScriptedModel(OK) as own:
        agent = StandaloneAgent(folder, llm=LLMClient("own-key", own.url, "own-model"))
        assert agent.run("Go", {}) == {"solo": OK}
        del agent
        gc.collect()

    assert (own.calls[0].model, own.calls[0].headers["authorization"]) == ("own-model", "Bearer own-key")
    assert "LLM_API_KEY" not in os.environ
    assert processes_with(home) == []


def test_in_agent_py_the_same_names_are_metered(fleet):
    code = """
        import awp.runtime
        from awp_celery import LLMClient, StandaloneAgent

        class Agent(StandaloneAgent):
            def _build_user_message(self, task, state):
                assert LLMClient is awp.runtime.LLMClient
                return LLMClient(api_key="ignored").chat_text([{"role": "user", "content": task}])
    """
    result = fleet.run(graph_files({"only": []}, code={"only": code}))

    assert (result.status, len(fleet.model.calls)) == ("complete", 2)
    assert result.usage.tokens == sum(call.tokens for call in fleet.model.calls)
