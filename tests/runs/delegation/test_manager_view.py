"""What a manager is shown of its run, and what it can read."""

import re

import pytest

from awp_celery.testing import Answer, Failure
from tests.support.folders import asker, complete, delegate, loop_files, managed, turn_of

LONG = {"findings": "Cedar grows slowly. " * 1000 + "THE-END", "confidence": 0.9}
FIVE = delegate(*"abcde")
SUBCLASS = """
from awp.runtime.agent import StandaloneAgent

class Agent(StandaloneAgent):
    pass
"""


def turns(fleet, number):
    return [call for call in fleet.model.calls if asker(call) == "manager" and turn_of(call) == number]


def after_five_long_results(second_turn):
    first = managed(FIVE, worker=LONG)
    return lambda call: second_turn(call) if asker(call) == "manager" and turn_of(call) > 1 else first(call)


def reads_on(call):
    if call.tool_results or not call.tools:
        return complete()
    path, offset = re.search(r"is in (\S+), where the rest begins at offset (\d+)", call.prompt).groups()
    return Answer(tool_calls=[("file.read", {"path": path, "offset": int(offset)})])


@pytest.mark.parametrize("keys", [{}, {"manager": {}}, {"code": SUBCLASS}], ids=["built-in", "file", "code"])
def test_a_manager_reads_the_rest_of_a_result_with_a_metered_tool(fleet, keys):
    fleet.model.script = after_five_long_results(reads_on)
    result = fleet.run(loop_files(**keys))

    asked, answered = turns(fleet, 2)
    assert (result.status, turns(fleet, 1)[0].tools) == ("complete", [])
    assert sorted(asked.tools) == ["file_list", "file_read"] and "THE-END" not in asked.prompt
    assert "THE-END" in answered.tool_results[0]["data"]["content"]
    assert fleet.balances(result.run_id)["tool_calls"].committed == 1


def test_a_manager_is_told_of_the_inputs_and_can_read_them(fleet, tmp_path):
    (tmp_path / "notes.txt").write_text("Ask for Ada.")
    read = Answer(tool_calls=[("file.read", {"path": "workspace/inputs/notes.txt"})])
    fleet.model.script = [read, complete()]

    assert fleet.run(loop_files(), inputs=[tmp_path / "notes.txt"]).status == "complete"
    assert "workspace/inputs/notes.txt (12 bytes)" in fleet.model.calls[0].prompt
    assert "Ask for Ada." in fleet.model.calls[1].text


@pytest.mark.parametrize(
    "keys",
    [
        {"manager": {"capabilities": {"tools": {"enabled": False}}}},
        {"manager": {"capabilities": {"tools": {"denied": ["file.*"]}}}},
        {"manifest": {"security": {"access_control": {"enabled": True, "default_policy": "deny"}}}},
        {"budget": {"max_tool_calls": 1}},
    ],
    ids=["turned off", "denied", "access control", "no calls to spare"],
)
def test_a_manager_that_may_not_read_has_no_tools_and_is_pointed_to_no_file(fleet, keys):
    fleet.model.script = after_five_long_results(reads_on)

    assert fleet.run(loop_files(**keys)).status == "complete"
    [call] = turns(fleet, 2)
    assert not call.tools and "workspace/context" not in call.prompt


@pytest.mark.parametrize(
    "manager", [None, {"capabilities": {"tools": {"enabled": True, "allowed": ["file.read"]}}}]
)
def test_a_manager_that_reads_until_it_is_stopped_still_completes(fleet, manager):
    reads = Answer(tool_calls=[("file.read", {"path": f"workspace/context/{name}.json"}) for name in "abc"])
    fleet.model.script = after_five_long_results(lambda call: complete() if call.tool_results else reads)
    handle = fleet.submit(loop_files(manager=manager, budget={"max_tool_calls": 2}))
    result = handle.result(60)

    assert (result.status, result.reason) == ("complete", None)
    assert not turns(fleet, 2)[-1].tool_results[-1]["ok"]


@pytest.mark.parametrize(
    ("tools", "is_lent"), [({}, True), ({"enabled": False}, False), ({"denied": ["file.*"]}, False)]
)
def test_the_built_in_stand_in_reads_only_if_the_workflows_manager_may(fleet, tools, is_lent):
    fleet.model.script = lambda call: "No idea." if "You are the agent" in call.system else complete()
    files = loop_files(manager={"capabilities": {"tools": tools}}, files={"data/pay.txt": "Ada earns 9."})

    assert fleet.run(files).status == "complete"
    stand_in = fleet.model.calls[-1]
    assert "You manage a team" in stand_in.system
    assert bool(stand_in.tools) == is_lent


def test_a_manager_cannot_read_private_fields_or_a_sensitive_default(fleet):
    env = {
        "required": [{"name": "CRM_LOGIN", "sensitive": True}],
        "defaults": {"CRM_LOGIN": "ada:opensesame"},
    }
    about = {"name": "test-flow", "version": "1.0.0", "description": "A test.", "env": env}
    manifest = {"workflow": about, "state": {"sharing": {"never_share": ["ssn"]}}}
    paths = ["workflow.awp.yaml", "workspace/context/a.json"]
    reads = Answer(tool_calls=[("file.read", {"path": path}) for path in paths])
    decides = managed(FIVE, complete(), worker={"ssn": "078-05-1120", **LONG})

    def script(call):
        can_read = asker(call) == "manager" and call.tools and not call.tool_results
        return reads if can_read else decides(call)

    fleet.model.script = script

    assert fleet.run(loop_files(manifest=manifest)).status == "complete"
    last = fleet.model.calls[-1]
    assert [result["ok"] for result in last.tool_results] == [True, True]
    assert "opensesame" not in last.text and "078-05-1120" not in last.text


def test_reading_that_the_budget_cannot_pay_for_is_given_up(fleet):
    read = Answer(tool_calls=[("file.read", {"path": "data/big.txt"})])
    decides = managed(delegate("a"), complete())
    fleet.model.script = lambda call: read if asker(call) == "manager" and call.tools else decides(call)
    result = fleet.run(
        loop_files(files={"data/big.txt": "word " * 20_000}, budget={"max_total_tokens": 30_000})
    )

    assert result.status == "complete"
    assert any("max_total_tokens" in warning for warning in result.warnings)


def test_a_server_that_refuses_tools_is_asked_without_them(fleet):
    refusal = Failure(400, "This model does not support tools")
    fleet.model.script = after_five_long_results(lambda call: refusal if call.tools else complete())
    result = fleet.run(loop_files())

    assert result.status == "complete"
    assert any("does not support tools" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("model", "keys", "refusal"),
    [
        ("names-it", {}, "The maximum context length is 16384 tokens."),
        pytest.param("says-little", {"code": SUBCLASS}, "context_length_exceeded", marks=pytest.mark.slow),
    ],
    ids=["with numbers", "without"],
)
def test_a_refused_opening_gets_less_room_and_is_not_sent_again_after_a_wait(fleet, model, keys, refusal):
    waits = iter([Failure(429, retry_after=2.1 if keys else 0.05)])
    refused = []

    def small_server(call):
        if len(call.text) // 4 > 13_000:
            refused.append(call)
            return Failure(400, refusal)
        return next(waits, complete()) if call.tool_results else reads_on(call)

    fleet.model.script = after_five_long_results(small_server)
    result = fleet.run(loop_files(models={"manager": model, "worker": "large"}, **keys))

    assert result.status == "complete"
    openings = [call for call in turns(fleet, 2) if not call.tool_results]
    assert openings[0] is refused[0] and len(openings[-1].prompt) < len(openings[0].prompt)
    assert len({call.prompt for call in openings}) == len(openings)
    assert (next(waits, None), result.state["delegation_loop"]["_terminal_status"]) == (None, "complete")


def test_a_submanager_reads_what_it_inherits_and_nothing_that_is_withheld(fleet):
    def reads_both(call):
        if call.tool_results:
            return complete()
        return Answer(tool_calls=[("file.read", {"path": f"workspace/context/{name}.json"}) for name in "ab"])

    team = delegate("team", as_submanager=True, instructions="Lead the team.")
    root = managed(FIVE, team, complete(), worker=LONG)

    def is_submanager(call):
        return "## Original Task\n\nLead the team." in call.prompt

    fleet.model.script = lambda call: reads_both(call) if is_submanager(call) else root(call)

    assert fleet.run(loop_files(forbidden_inheritance_keys=["a"])).status == "complete"
    *_, last = filter(is_submanager, fleet.model.calls)
    assert [result["ok"] for result in last.tool_results] == [False, True]


def test_a_critic_is_told_what_it_is_not_shown(fleet):
    written = [("file.write", {"path": f"output/{name}.md", "content": "Cedar. " * 1000}) for name in "abcd"]

    def worker(call):
        return LONG if call.tool_results else Answer(tool_calls=written)

    fleet.model.script = managed(delegate("a"), worker=worker)
    fleet.run(loop_files(critique={"enabled": True}, budget={"max_loops": 1}))

    [critic] = (call for call in fleet.model.calls if asker(call) == "critic")
    assert "The whole has 20,042 characters" in critic.prompt
    assert critic.prompt.count("The whole has 7,000 bytes") == 3
    assert "output/d.md" in critic.prompt and "What a file holds is not shown" in critic.prompt
