import pytest

from awp_celery.testing import Failure
from tests.support.folders import NO_RETRIES, OK, graph_files
from tests.support.tools import calling


def run_code(fleet, code, **options):
    return fleet.run(graph_files({"only": []}, code={"only": code}, execution=NO_RETRIES, **options))


def test_a_plain_class_runs_with_the_state_and_its_folder(fleet):
    code = """
        import helper
        class Agent:
            def __init__(self, agent_dir, workflow_dir):
                self.note = (workflow_dir / "data/note.txt").read_text()
            def run(self, task, state):
                print("this goes nowhere near the result")
                own = {"note": self.note, "task": state["task"], "sum": helper.SUM, "confidence": 1}
                return {"only": own, "side": [1, 2]}
    """
    result = run_code(fleet, code, files={"data/note.txt": "hello", "agents/only/helper.py": "SUM = 3"})

    assert result.state["only"] == {"note": "hello", "task": "Do the test task", "sum": 3, "confidence": 1}
    assert (result.state["side"], fleet.model.calls) == ([1, 2], [])


def test_a_stub_with_no_constructor_really_runs(fleet):
    code = """
        from awp.agent import AWPAgent
        class Agent(AWPAgent):
            @property
            def name(self):
                return "only"
            async def run(self, task, state):
                return {self.name: {"canned": True, "confidence": 0.4}}
    """

    assert run_code(fleet, code).state["only"] == {"canned": True, "confidence": 0.4}


def test_a_pass_through_subclass_is_the_built_in_agent(fleet):
    code = """
        from awp.runtime.agent import StandaloneAgent
        from awp.runtime.llm import LLMClient
        from awp.runtime.tools import ToolRegistry
        class Agent(StandaloneAgent):
            def __init__(self, agent_dir=None, workflow_dir=None, llm=None, tool_registry=None):
                super().__init__(agent_dir=agent_dir, workflow_dir=workflow_dir, llm=llm, tool_registry=tool_registry)
            def _build_system_prompt(self):
                return super()._build_system_prompt() + " And be brief."
    """
    fleet.model.script = [{"confidence": 7}, OK, OK]
    result = run_code(fleet, code)
    fleet.run(graph_files({"only": []}))
    own, _, built_in = fleet.model.calls

    assert result.state["only"] == OK
    assert (own.system, own.prompt) == (built_in.system + " And be brief.", built_in.prompt)


ASKS_TWICE = """
    import os
    from awp.runtime.llm import LLMClient
    class Agent:
        def run(self, task, state):
            llm = LLMClient(api_key="mine", base_url="http://127.0.0.1:1")
            first = llm.chat_text([{"role": "user", "content": "First"}])
            second = llm.chat_json([{"role": "user", "content": "Second, in JSON"}])
            seen = sorted({"LLM_API_KEY", "AWP_REDIS_URL"} & set(os.environ))
            return {"only": {"first": first, "second": second, "seen": seen, "confidence": 1}}
"""


def test_its_model_calls_are_metered_and_replayed_after_a_wait(fleet):
    fleet.model.script = ["one", Failure(429, "slow down", retry_after=0.1), {"two": 2}]
    result = run_code(fleet, ASKS_TWICE)

    assert result.state["only"] == {"first": "one", "second": {"two": 2}, "seen": [], "confidence": 1}
    assert [call.prompt for call in fleet.model.calls].count("First") == 1
    assert result.usage.tokens == fleet.model.billed_tokens


def test_an_uncaught_refusal_keeps_its_reason(fleet):
    result = run_code(fleet, ASKS_TWICE, run_budget={"max_total_tokens": 10})

    assert (result.steps[0].reason, fleet.model.calls) == ("budget_exhausted", [])


RUN = "class Agent:\n    def run(self, task, state):\n        "


@pytest.mark.parametrize(
    ("code", "reason", "told"),
    [
        ("import not_installed\nclass Agent: ...", "load_error", "not_installed"),
        ("class Other: ...", "load_error", "Class Agent"),
        ("class Agent:\n    def __init__(self, needs): ...", "load_error", "needs"),
        (RUN + "return 1 / 0", "crashed", "ZeroDivisionError: division by zero (at agents/only/agent.py:3)"),
        (
            RUN + "print('last words'); import os; os._exit(7)",
            "crashed",
            "code 7. Its last output:\nlast words",
        ),
        (RUN + "return None", "invalid_output", "must return"),
        (RUN + "return {'only': {'answer': 1}}", "invalid_output", '"confidence" is missing'),
        (RUN + "return {'only': {'confidence': float('nan')}}", "invalid_output", "not JSON"),
        (RUN + "return {'only': {'confidence': 1}, '_meta': {}}", "invalid_output", "_meta is reserved"),
    ],
)
def test_broken_code_is_the_steps_error_and_no_model_stands_in(fleet, code, reason, told):
    result = run_code(fleet, code)

    assert (result.status, result.steps[0].reason, fleet.model.calls) == ("failed", reason, [])
    assert told in result.steps[0].message


def test_requirements_are_checked_and_not_installed(fleet):
    files = {"requirements.txt": "pydantic>=2\nno-such-package-here==1\n"}
    result = run_code(fleet, RUN + "return {'only': {'confidence': 1}}", files=files)

    (warning,) = result.warnings
    assert "no-such-package-here==1" in warning


def test_a_replay_is_not_paid_again_for_a_new_folder_or_the_order_of_a_set(fleet):
    code = """
        import os
        from awp.runtime.llm import LLMClient
        class Agent:
            def run(self, task, state):
                for text in (f"Look in {os.getcwd()} and {__file__} for {set('abcdefghijkl')}", "Go on"):
                    LLMClient().chat_text([{"role": "user", "content": text}])
                return {"only": {"confidence": 1}}
    """
    fleet.model.script = [OK, Failure(429, "busy", retry_after=0.01), OK]

    assert run_code(fleet, code).status == "complete"
    assert [call.prompt[:5] for call in fleet.model.calls] == ["Look ", "Go on", "Go on"]


def test_chat_speaks_openais_shapes_with_tools(fleet):
    code = """
        from awp.runtime.llm import LLMClient
        class Agent:
            def run(self, task, state):
                messages = [{"role": "user", "content": task}]
                tools = [{"type": "function", "function": {"name": "clock"}}]
                first = LLMClient().chat(messages, tools=tools)
                said = first["choices"][0]["message"]
                (call,) = said["tool_calls"]
                messages += [said, {"role": "tool", "tool_call_id": call["id"], "content": '{"hour": 9}'}]
                last = LLMClient().chat(messages, tools=tools)
                tokens = first["usage"]["total_tokens"] + last["usage"]["total_tokens"]
                text = last["choices"][0]["message"]["content"]
                return {"only": {"tool": call["function"]["name"], "text": text, "tokens": tokens, "confidence": 1}}
    """
    fleet.model.script = calling(("clock", {}))
    result = run_code(fleet, code)
    own = result.state["only"]

    assert (own["tool"], '"hour": 9' in own["text"], own["tokens"]) == ("clock", True, result.usage.tokens)
