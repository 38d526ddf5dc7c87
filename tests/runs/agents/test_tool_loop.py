import pytest

from awp_celery.testing import Answer, ScriptedModel
from tests.support.fleet import Fleet
from tests.support.folders import OK, asker, complete, delegate, graph_files, loop_files, managed
from tests.support.tools import calling, codes, run_calls, with_tools


def add(a, b=1):
    return ("arithmetic.add", {"a": a, "b": b})


WRITE = ("file.write", {"path": "output/a.txt", "content": "a"})


def test_bad_calls_get_errors_and_the_agent_goes_on(fleet):
    bad = [("no.such", {}), ("arithmetic.add", "{broken"), ("arithmetic.add", {"a": 1}), add(1, "many")]
    results, handle = run_calls(fleet, [*bad, add(2, "3")])

    assert codes(results) == [404, 400, 400, 400, 200]
    assert results[-1] == {"ok": True, "status": 200, "data": {"result": 5}, "error": None}
    assert fleet.balances(handle.run_id)["tool_calls"].committed == 1


def test_the_loop_works_in_anthropics_format(tmp_path):
    with Fleet(tmp_path) as fleet, ScriptedModel(calling([add(1), add(2)], add(3))) as anthropic:
        fleet.add_worker(
            env={"LLM_BASE_URL": "", "ANTHROPIC_API_KEY": "sk-test", "ANTHROPIC_BASE_URL": anthropic.url}
        )
        result = fleet.run(
            graph_files({"only": []}, agents={"only": with_tools("arithmetic.add")}), model="claude-x"
        )

    assert [each["data"]["result"] for each in result.state["only"]["results"]] == [2, 3, 4]
    assert anthropic.calls[0].body["tools"][0]["name"] == "arithmetic_add"


def access(**control):
    return {"security": {"access_control": {"enabled": True, **control}}}


@pytest.mark.parametrize(
    ("agent", "manifest"),
    [
        (with_tools("arithmetic.*"), None),
        (with_tools(denied=["file.*"]), None),
        (with_tools("*", denied=["file.write"]), None),
        (with_tools(), access(rules=[{"agent": "only", "deny_tools": ["file.write"]}])),
        (with_tools(), access(rules=[{"agent": "only", "allowed_tools": ["arithmetic.*"]}])),
        (
            with_tools(),
            access(default_policy="deny", rules=[{"agent": "*", "allowed_tools": ["arithmetic.add"]}]),
        ),
    ],
)
def test_a_tool_that_is_not_granted_is_neither_offered_nor_run(fleet, agent, manifest):
    results, handle = run_calls(fleet, [WRITE, add(1)], agent=agent, manifest=manifest)

    assert codes(results) == [403, 200]
    assert "file_write" not in fleet.model.calls[0].tools
    assert handle.status().files == ()


def test_an_agent_with_tools_off_can_call_none(fleet):
    results, _ = run_calls(fleet, WRITE, agent={"capabilities": {}})

    assert (codes(results), fleet.model.calls[0].tools) == ([403], [])


def test_no_workflow_overrides_the_operator(tmp_path):
    with Fleet(tmp_path, AWP_DENIED_TOOLS="file.write, shell.*") as fleet:
        fleet.add_worker()
        results, _ = run_calls(fleet, WRITE, agent=with_tools("file.write"))

    assert results[0]["error"] == "file.write is denied by the operator."


@pytest.mark.parametrize(
    ("envelope", "policy", "expected"),
    [
        ({}, {}, [200, 403, 403, 403]),
        ({"tools_allowed": ["arithmetic.*"]}, {}, [403, 200, 403, 403]),
        ({"tools_allowed": ["*"]}, {}, [200, 200, 403, 403]),
        (
            {"tools_allowed": ["*"]},
            {"enforced": {"forbidden_tools": ["file.write", "shell.execute"]}},
            [403, 200, 403, 403],
        ),
        ({"tools_allowed": ["*"]}, {"manager_controlled": ["instructions"]}, [200, 403, 403, 403]),
        ({"codemode": {"tool_creation_namespace": "arithmetic"}}, {}, [200, 403, 403, 403]),
    ],
)
def test_a_worker_has_what_its_manager_may_grant(fleet, envelope, policy, expected):
    shells = [(name, {"command": "true"}) for name in ("shell.execute", "terminal.execute")]
    fleet.model.script = managed(
        delegate("w", **envelope), complete(), worker=calling([WRITE, add(1), *shells])
    )

    assert codes(fleet.run(loop_files(worker_policy=policy)).state["w"]["results"]) == expected


def test_two_hundred_calls_under_a_limit_of_six_run_six(fleet):
    writes = [("file.write", {"path": f"output/{number}", "content": "x"}) for number in range(200)]
    fleet.model.script = calling(writes, then=OK)
    files = graph_files({"only": []}, agents={"only": with_tools()}, run_budget={"max_tool_calls": 6})
    handle = fleet.submit(files)
    result = handle.result(60)

    assert (len(result.files), result.status, result.reason) == (6, "partial", "budget_exhausted")
    assert codes(fleet.model.calls[1].tool_results) == [200] * 6 + [429] * 194
    assert result.state["only"] == OK

    result = handle.retry(max_tool_calls=200).result(60)

    assert (len(result.files), result.status, len(fleet.model.calls)) == (200, "complete", 3)
    assert fleet.balances(handle.run_id)["tool_calls"].committed == 200


def test_parallel_workers_share_the_limit(fleet):
    fleet.model.script = managed(
        delegate("a", "b", "c", tools_allowed=["arithmetic.add"]), worker=calling([add(n) for n in range(5)])
    )
    result = fleet.run(loop_files(budget={"max_tool_calls": 6}))

    assert sum(codes(result.state[name]["results"]).count(200) for name in "abc") == 6
    assert (result.status, result.message) == ("partial", "max_tool_calls reached")


def test_an_agents_own_limits_hold(fleet):
    agent = with_tools(max_calls=3, overrides={"file.write": {"max_calls": 1}})
    again = ("file.write", {"path": "b", "content": ""})
    results, handle = run_calls(fleet, [WRITE, again, add(1), add(2), add(3)], agent=agent)

    assert codes(results) == [200, 429, 200, 200, 429]
    assert (handle.status().status, fleet.model.calls[-1].body["tool_choice"]) == ("complete", "none")


def test_a_call_with_the_same_answer_twice_is_refused_and_the_other_tools_stay_open(fleet):
    results, _ = run_calls(fleet, add(1), add(1), add(1), add(2), add(1))

    assert codes(results) == [200, 200, 429, 200, 200]
    assert not any(call.body.get("tool_choice") == "none" for call in fleet.model.calls)


def test_a_call_may_be_repeated_while_its_answer_changes(fleet):
    append = ("file.write", {"path": "log", "content": "x", "mode": "append"})

    results, _ = run_calls(fleet, *[append] * 6)

    assert [result["data"]["size"] for result in results] == [1, 2, 3, 4, 5, 6]


def test_a_model_that_heeds_no_refusal_is_told_to_answer(fleet):
    fleet.model.script = lambda call: (
        OK if call.body.get("tool_choice") == "none" else Answer(tool_calls=[add(1)])
    )

    result = fleet.run(graph_files({"only": []}, agents={"only": with_tools(max_calls=500)}))

    assert result.status == "complete"
    assert codes(fleet.model.calls[-1].tool_results) == [200, 200, 429, 429, 429, 429]


def test_an_agent_that_never_stops_calling_fails_and_no_tool_output_stands_in(fleet):
    fleet.model.script = lambda call: Answer(tool_calls=[add(len(call.messages))])
    execution = {"error_handling": {"max_retries": 0}}
    result = fleet.run(
        graph_files({"only": []}, agents={"only": with_tools("arithmetic.add")}, execution=execution)
    )

    assert (result.reason, len(fleet.model.calls)) == ("invalid_output", 10 + 3)


def test_a_long_result_is_cut(fleet):
    tool = '@app.tool("big.text")\ndef text():\n    return "x" * 1_000_000\n'
    fleet.model.script = calling(("big.text", {}), then=OK)
    files = {"mcp/big.py": f"from mcp.server.fastmcp import FastMCP\napp = FastMCP('big')\n{tool}"}
    fleet.run(graph_files({"only": []}, agents={"only": with_tools("big.*")}, files=files))

    assert fleet.model.calls[1].tool_results[0]["data"]["truncated"]
    assert len(fleet.model.calls[1].text) < 140_000


def test_agent_py_calls_tools_under_the_same_rules(fleet):
    code = """
        class Agent:
            def __init__(self, tool_registry):
                self.tools = tool_registry
            def run(self, task, state):
                results = [self.tools.call("arithmetic.add", {"a": 1, "b": 2}), self.tools.call("file.list", {})]
                return {"only": {"results": results, "names": self.tools.tool_names, "confidence": 1}}
    """
    result = fleet.run(
        graph_files({"only": []}, agents={"only": with_tools("arithmetic.add")}, code={"only": code})
    )

    assert (codes(result.state["only"]["results"]), result.state["only"]["names"]) == (
        [200, 403],
        ["arithmetic.add"],
    )


@pytest.mark.needs("sandbox")
def test_code_mode_calls_are_checked_and_counted_one_by_one(fleet):
    block = (
        "async def main(sdk):\n"
        "    open('note.txt', 'w').write('from code')\n"
        "    read = await sdk.file.read(path='note.txt')\n"
        "    sums = [(await sdk.arithmetic.add(a=n, b=1))['status'] for n in range(4)]\n"
        "    return [read['data']['content'], sums]\n"
    )
    agent = with_tools("file.read", "arithmetic.add", codemode={"enabled": True})
    results, handle = run_calls(
        fleet, ("code.execute", {"code": block}), agent=agent, run_budget={"max_tool_calls": 4}
    )

    assert results[0]["data"]["result"] == ["from code", [200, 200, 429, 429]]
    assert "arithmetic" in fleet.model.calls[0].system
    assert (handle.status().status, handle.status().files) == ("partial", ("note.txt",))


def test_long_term_memory_reaches_a_later_run(fleet):
    about = {
        "workflow": {"name": "remembers", "version": "1.0.0", "description": "Keeps notes."},
        "memory": {},
    }
    run_calls(
        fleet,
        ("memory.write", {"content": "The key is under the mat.", "target": "long_term"}),
        manifest=about,
    )
    run_calls(fleet, manifest=about)

    assert ["under the mat" in call.system for call in fleet.model.calls if asker(call)] == [
        False,
        False,
        True,
    ]
