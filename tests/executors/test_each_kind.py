"""What sets the executors apart, and where they may run."""

import json

import pytest

from awp_celery import AwpError
from tests.executors.support import CEILING, SECRET, TOKEN, agent_keys, charges, one_agent
from tests.faults.support import Gate, capped, graph, kinds, loop
from tests.support.fleet import statuses, wait_for_event
from tests.support.needs import needing
from tests.support.slow import slow

WRITES = """echo "$DECLARED|$UNDECLARED|$PLAIN|$LLM_API_KEY|$AWP_REDIS_URL" > output/seen.txt
echo '{"confidence": 1}'"""


def shell(script, *arguments, **keys):
    return {"command": ["sh", "-c", script, *arguments], **keys}


@pytest.mark.parametrize("kind", ["cli", needing("sandbox", "sandbox")])
def test_a_command_gets_what_is_declared_and_its_files_are_kept(fleet, kind):
    secrets = {"secrets": ["DECLARED"]} if kind == "cli" else {}
    handle = fleet.submit(one_agent(kind, shell(WRITES, env={"PLAIN": "plain"}, **secrets)))

    assert handle.result(60).status == "complete"
    assert handle.read_file("output/seen.txt").decode() == f"{'[redacted]' if secrets else ''}||plain||\n"


def test_the_prompt_as_an_argument_and_a_failing_command(fleet):
    script = 'echo "$0" | tail -1 >&2; echo $DECLARED >&2; echo \'{"tokens": 9}\' > $AWP_USAGE_FILE; exit 3'
    result = fleet.run(
        one_agent("cli", shell(script, "{prompt}", secrets=["DECLARED"])), "Say $HOME {agent_dir}"
    )

    assert (
        "exited with code 3. Its last output:\nSay $HOME {agent_dir}\n[redacted]" in result.steps[0].message
    )
    assert (result.usage.tokens, result.usage.estimated_tokens) == (9, 0)
    stored = b"".join(path.read_bytes() for path in fleet.server.folder.rglob("*.aof"))
    assert b"[redacted]" in stored and SECRET.encode() not in stored and TOKEN.encode() not in stored


@pytest.mark.parametrize(
    ("kind", "executor", "said"),
    [
        ("cli", {"command": ["no-such-program"]}, "cannot run no-such-program"),
        ("cli", {"secrets": ["ABSENT"]}, "no secret ABSENT"),
        ("bridge", {"bridge": "absent"}, "no bridge absent"),
        ("bridge", {"bridge": "tokenless"}, "answered 401"),
        ("absent", {}, "no executor absent"),
    ],
)
def test_what_cannot_start_costs_nothing(fleet, kind, executor, said):
    result = fleet.run(one_agent(kind, executor))

    assert said in result.steps[0].message
    assert result.usage.tokens == 0


def test_a_bridge_that_hangs_up_is_not_asked_again(fleet):
    retries = {"error_handling": {"max_retries": 1, "retry_delay": 0}}
    handle = fleet.submit(one_agent("bridge", {"options": {"hang_up": True}}, execution=retries))

    assert (statuses(handle.result(60)), len(charges(handle))) == ({"only": "outcome_unknown"}, 1)


@pytest.mark.parametrize(
    ("what", "ceiling", "status", "cost"),
    [
        ("answer", 0.5, "complete", 0.002),
        ("hush", 0.5, "complete", 0.5),
        ("answer", 2, "budget_exhausted", None),
        ("answer", None, "no_price", None),
    ],
)
def test_dollars(fleet, what, ceiling, status, cost):
    budget = {"max_cost_usd": 1, "enabled_limits": ["max_cost_usd"]}
    executor = {"max_cost_usd": ceiling} if ceiling else {}
    result = fleet.ask(what, one_agent("bridge", executor, run_budget=budget)).result(60)

    assert (statuses(result), result.usage.cost_usd) == ({"only": status}, cost)


def test_a_ceiling_waits_for_the_budget_that_another_holds(fleet):
    names = ("one", "two", "three")
    agents = dict.fromkeys(names, agent_keys("bridge"))
    files = graph({name: [] for name in names}, agents=agents, run_budget=capped(CEILING + 400))
    result = fleet.ask("answer", files).result(60)

    assert (result.status, result.usage.tokens) == ("complete", 3 * 123)


def test_a_manager(fleet):
    decision = '{"decision": "complete", "final_result": {"answer": "by a command"}, "confidence": 0.9}'
    manager = agent_keys("cli", **shell(f"grep -q 'Decision Format' && echo '{decision}'"))

    assert fleet.run(loop(manager=manager)).state["delegation_loop"]["answer"] == "by a command"


RESTRICTED = {
    "quarantined": {"node": {"untrusted": True}},
    "analyst": {"keys": {"runtime": {"role": "analyst"}}},
}


@pytest.mark.parametrize("who", RESTRICTED)
@pytest.mark.parametrize("kind", ["cli", "bridge", "third_party"])
def test_one_that_may_only_read_is_refused_an_executor_that_can_write(fleet, who, kind):
    handle = fleet.submit(one_agent(kind, **RESTRICTED[who]))

    assert (statuses(handle.result(60)), charges(handle)) == ({"only": "executor_refused"}, [])


@pytest.mark.needs("sandbox")
@pytest.mark.parametrize("who", RESTRICTED)
def test_in_the_sandbox_its_changes_are_discarded(fleet, who):
    script = 'echo x > output/a.txt && echo "{\\"files\\": \\"$(ls workflow*)\\", \\"confidence\\": 1}"'
    handle = fleet.submit(one_agent("sandbox", shell(script), **RESTRICTED[who]))

    assert handle.result(60).state["only"]["files"] == ("" if who == "analyst" else "workflow.awp.yaml")
    assert not any("files" in event.data for event in handle.events())


@pytest.mark.needs("sandbox")
def test_an_entrant_may_only_read(fleet):
    fleet.model.script = {"winner": "B", "reason": "It answered."}
    files = graph({"pick": {"agent": None, "type": "tournament", "entrants": ["free", "held"]}})
    entrants = {"free": agent_keys("cli", **shell(WRITES)), "held": agent_keys("sandbox", **shell(WRITES))}
    handle = fleet.submit(graph({"free": [], "held": []}, agents=entrants) | files)

    assert "executor_refused" in statuses(handle.result(60)).values()
    assert [each["model"] for each in charges(handle)][:1] == ["executor:sandbox"]
    assert not any("files" in event.data for event in handle.events())


@pytest.mark.parametrize(
    ("kind", "repeatable"),
    [slow("sandbox", True, needs=["sandbox"]), ("cli", False)],
)
def test_a_command_drives_over_mcp(fleet, kind, repeatable):
    def helper(call):
        # It answers once the driver has been told `pending`, and if it can be parked, has been.
        wanted = (
            {"kind": "step.waiting"} if repeatable else {"kind": "tool.called", "tool": "team.await_event"}
        )
        wait_for_event(fleet.client.get(f"drives-{kind}"), **wanted)
        return {"answer": "helped", "confidence": 0.8}

    fleet.model.script = helper
    files = one_agent(
        kind, {"repeatable": repeatable}, keys={"runtime": {"role": "driver"}}, script="sample_driver.py"
    )
    handle = fleet.submit(files, run_id=f"drives-{kind}")
    result = handle.result(120)
    seen = result.state["only"]

    assert result.status == "complete", seen
    assert (seen["tools"], seen["other"], seen["stranger"]) == (["spawn", "await_event", "steer"], 404, 404)
    assert [event["kind"] for event in seen["events"]] == ["pending", "settled", "idle"]
    assert (seen["events"][1]["result"]["answer"], len(fleet.model.calls)) == ("helped", 1)
    assert [each["tokens"] for each in charges(handle)] == [7] * (1 + repeatable)
    assert kinds(handle)["tool.started"] == 5


@pytest.mark.parametrize(
    ("executor", "said"),
    [
        ({"type": "cli", "max_tokens": 0}, "has no `command`"),
        ({"type": "cli", "command": ["x"]}, "has no ceiling"),
        ({"command": ["x"]}, "`router` takes no `command`"),
        ({"type": "sandbox", "command": ["x"], "max_tokens": 0, "secrets": ["A"]}, "takes no `secrets`"),
        ({"type": "bridge", "bridge": "http://127.0.0.1:1", "max_tokens": 0}, "is not a name"),
    ],
)
def test_a_wrong_section_is_refused_on_submit(fleet, executor, said):
    with pytest.raises(AwpError, match=said):
        fleet.submit(graph({"only": []}, agents={"only": {"executor": executor}}))


def test_a_driver_that_cannot_be_parked_is_refused_a_spawn_at_the_cap(fleet):
    gate = fleet.model.script = Gate()
    spawn = json.dumps({"id": "", "name": "spawn", "arguments": {"task": "Help."}})
    # The pipes themselves, which saves starting an MCP server.
    script = """cd "$(dirname "$AWP_USAGE_FILE")"; printf '%s\\n' "$0" "$0" > calls
echo "{\\"confidence\\": 1, \\"told\\": $(grep -m1 max_concurrent replies)}" """
    driver = {"runtime": {"role": "driver"}}
    result = fleet.run(one_agent("cli", shell(script, spawn), keys=driver, growth={"max_concurrent": 1}))
    gate.open()

    assert result.state["only"]["told"]["envelope"]["status"] == 429


def test_a_secret_masked_in_a_commands_answer_is_announced(fleet):
    script = r'''echo "{\"confidence\": 1, \"said\": \"$DECLARED\"}"'''
    result = fleet.run(one_agent("cli", shell(script, secrets=["DECLARED"])))

    assert result.state["only"]["said"] == "[redacted]"
    assert result.warnings.count("A secret was replaced by [redacted] in the answer of only.") == 1
