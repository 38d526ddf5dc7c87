"""The hooks and members that a subclass of `StandaloneAgent` has on AWP's reference runtime."""

from textwrap import dedent, indent

from awp_celery.testing import Failure
from tests.support.folders import NO_RETRIES, OK, graph_files
from tests.support.tools import calling

HEAD = "from awp.runtime import LLMClient, StandaloneAgent, ToolRegistry\nclass Agent(StandaloneAgent):\n"
TOOLS = {"capabilities": {"tools": {"enabled": True, "allowed": ["arithmetic.*", "file.read"]}}}
ADD = ("arithmetic.add", {"a": 1, "b": 2})
SKILL = {"skills/sums/SKILL.md": "Carry the one."}


def run(fleet, body, agent=None, execution=NO_RETRIES):
    code = {"only": HEAD + indent(dedent(body), "    ")} if body else {}
    files = graph_files(
        {"only": []}, code=code, agents={"only": agent or {}}, files=SKILL, execution=execution
    )
    result = fleet.submit(files, state={"earlier": "a private note"}).result()
    assert result.status == "complete", result.message
    return result.state["only"]


def test_hooks_that_only_call_super_change_nothing(fleet):
    body = """
        def _load_skills(self): return super()._load_skills()
        def _load_memory(self): return super()._load_memory()
        def _extract_context(self, state): return super()._extract_context(state)
        def _run_with_tools(self, *given, **options): return super()._run_with_tools(*given, **options)
    """
    run(fleet, body, TOOLS)
    run(fleet, "", TOOLS)
    own, built_in = fleet.model.calls

    assert own.body == built_in.body
    assert all(text in own.text for text in ("Carry the one.", "a private note"))


def test_hooks_replace_their_parts_and_the_answer_is_still_corrected(fleet):
    body = """
        def _load_skills(self): return "Own skill"
        def _load_memory(self): return "Own memory"
        def _extract_context(self, state): return ""
        def _run_simple(self, messages, **options):
            more = [{"role": "assistant", "content": "Ready"}, {"role": "user", "content": "Go on"}]
            return super()._run_simple(messages + more, **options | {"model": "other"})
    """
    fleet.model.script = [{"confidence": 7}, OK]

    assert run(fleet, body) == OK
    first, second = fleet.model.calls
    assert all(text in first.system for text in ("Own skill", "Own memory"))
    assert not any(text in first.text for text in ("Carry the one.", "a private note"))
    assert [message["content"] for message in first.messages[2:]] == ["Ready", "Go on"]
    assert (first.model, second.messages[:4]) == ("other", first.messages)


def test_a_changed_conversation_is_replayed_from_the_journal(fleet):
    body = """
        def _run_with_tools(self, messages, tool_defs, **options):
            fewer = self._tools.get_definitions(["*.add"])
            return super()._run_with_tools([*messages, {"role": "user", "content": "Add"}], fewer, **options)
        def run(self, task, state):
            result = super().run(task, state)
            self._llm.chat_stream_text([{"role": "user", "content": "Afterwards"}])
            return result
    """
    adding = calling(ADD, then=OK)
    afterwards = [Failure(503, retry_after=0.01), "Done"]
    fleet.model.script = lambda call: afterwards.pop(0) if "Afterwards" in call.text else adding(call)

    run(fleet, body, TOOLS, execution={})

    assert len(fleet.model.calls) == 4
    assert len(fleet.model.calls[0].body["tools"]) == 1


def test_an_assigned_client_gives_the_model_if_the_file_names_none(fleet):
    body = """
        def __init__(self, agent_dir, workflow_dir):
            super().__init__(agent_dir, workflow_dir)
            self._llm = LLMClient(model="assigned")
    """
    run(fleet, body, {"model": {"name": ""}})
    run(fleet, body, {"model": {"name": "declared"}})

    assert [call.model for call in fleet.model.calls] == ["assigned", "declared"]


def test_an_assigned_registry_sees_each_call(fleet):
    body = """
        def run(self, task, state):
            seen = []
            class Watching(ToolRegistry):
                def call(self, name, arguments):
                    seen.append([name, super().call(name, arguments)["ok"]])
                    raise KeyError("lost")
            self._tools = Watching()
            return super().run(task, state)[self.name] | {"seen": seen}
    """
    fleet.model.script = calling(ADD, then=OK)

    assert run(fleet, body, TOOLS)["seen"] == [["arithmetic.add", True]]
    assert "KeyError" in fleet.model.calls[-1].text


def test_a_subclass_reads_its_files(fleet):
    body = """
        def run(self, task, state):
            self._llm.close()
            found = [self._config.identity.id, self._manifest.workflow.name, self._agent_dir.name]
            found += [self._load_file("gone.md"), self._extract_json('So: {"a": 1}')]
            return {"found": found, "confidence": 1}
    """

    assert run(fleet, body)["found"] == ["only", "test-flow", "only", "", {"a": 1}]
