"""A tool that has acted does not act again, whatever brings its step back."""

import re
from itertools import count

import pytest

from awp_celery.testing import Answer, Failure
from tests.faults.support import agent
from tests.support.fleet import statuses, wait_for_event
from tests.support.folders import (
    FLAWLESS,
    OK,
    QUICK_RETRY,
    agent_files,
    asker,
    complete,
    delegate,
    graph_files,
    loop_files,
    managed,
    turn_of,
)
from tests.support.till import bought, pay, paying
from tests.support.tools import by_agent, calling, run_calls, with_tools

PAYS = with_tools("till.pay")
TOOLS = "from awp.runtime.tools import ToolRegistry; call = ToolRegistry().call"
CALL_TILL = TOOLS + "; pay = lambda order: call('till.pay', {'order': order})"
DONE = "return {'clerk': {'confidence': 1}}"


def in_turn(*answers):
    """Gives these one after another, and then the last one for ever."""
    left = list(answers)
    return lambda call: left.pop(0) if len(left) > 1 else left[0]


def own_clerk(till, *lines, execution=QUICK_RETRY):
    code = {"clerk": agent(CALL_TILL, *lines)}
    return graph_files(
        {"clerk": []}, agents={"clerk": PAYS}, code=code, files=till.files, execution=execution
    )


def test_an_automatic_retry_goes_on_from_the_conversation(fleet, till, engine):
    script = paying("a", "b", then=in_turn(*[Failure(500)] * 4, OK))
    result = till.submit_clerk(fleet, engine, script).result(60)

    assert (result.status, result.steps[0].attempts) == ("complete", 2)
    assert (till.paid, bought(fleet.model)) == (["a", "b"], [0, 1, 2])


def test_after_a_bad_answer_an_agent_that_has_acted_is_asked_on(fleet, till, engine):
    orders, answers = count(), in_turn(*["Some prose."] * 3, OK)

    def script(call):  # Like a real model, it would not choose the same payment twice.
        return answers(call) if call.tool_results else pay(f"order-{next(orders)}")

    result = till.submit_clerk(fleet, engine, script).result(60)

    assert (result.status, result.steps[0].attempts, till.paid) == ("complete", 2, ["order-0"])
    assert bought(fleet.model) == [0, 1, 1, 1, 1]


def test_after_a_bad_answer_an_agent_that_has_only_read_starts_afresh(fleet):
    answers = in_turn(*["Some prose."] * 3, OK)
    adding = Answer(tool_calls=[("arithmetic.add", {"a": 1, "b": 2})])
    fleet.model.script = lambda call: answers(call) if call.tool_results else adding
    files = graph_files({"clerk": []}, agents={"clerk": with_tools("arithmetic.add")}, execution=QUICK_RETRY)

    assert fleet.run(files).status == "complete"
    assert bought(fleet.model) == [0, 1, 1, 1, 0, 1]


def test_an_agent_can_make_one_call_twice_and_no_attempt_makes_it_a_third_time(fleet, till, engine):
    script = paying("a", "a", then=in_turn(*[Failure(500)] * 4, OK))

    assert till.submit_clerk(fleet, engine, script).result(60).status == "complete"
    assert till.paid == ["a", "a"]


def test_a_call_after_a_resume_is_not_taken_for_an_equal_one_before_it(fleet, till):
    errors = [Failure(500)] * 4

    def script(call):
        return errors.pop() if errors and len(call.tool_results) == 2 else paying("a", "b", "a")(call)

    assert till.submit_clerk(fleet, "graph", script).result(60).status == "complete"
    assert till.paid == ["a", "b", "a"]


def test_a_step_whose_input_changed_is_told_what_it_did_and_gets_the_recorded_result(fleet, till):
    fleet.model.script = by_agent(first=Failure(400), clerk=paying("a"))
    nodes = {"first": [], "clerk": ["first"]}
    handle = fleet.submit(graph_files(nodes, agents={"clerk": PAYS}, files=till.files))
    assert handle.result(60).status == "partial"

    # The default is now spelt out, which is the same call.
    again = calling(("till.pay", {"order": "a", "note": ""}), ("till.pay", {"order": "b"}))
    fleet.model.script = by_agent(first=OK, clerk=again)
    result = handle.retry().result(60)

    assert till.paid == ["a", "b"]
    assert [each["data"] for each in result.state["clerk"]["results"]] == [{"paid": "a"}, {"paid": "b"}]
    assert (
        "## Already Done" in fleet.model.calls[-1].prompt and '{"paid": "a"}' in fleet.model.calls[-1].prompt
    )


def test_a_subworkflow_that_a_retry_starts_anew_does_not_pay_again(fleet, till):
    inner = graph_files({"clerk": []}, agents={"clerk": PAYS}, files=till.files)
    nodes = {"first": [], "inner": {"agent": "", "subworkflow": "inner", "depends_on": ["first"]}}
    fleet.model.script = by_agent(first=Failure(400), clerk=paying("a"))
    handle = fleet.submit(graph_files(nodes, files={f"inner/{path}": text for path, text in inner.items()}))
    (first_child,) = handle.result(60).steps[1].child_runs

    fleet.model.script = by_agent(first=OK, clerk=paying("a"))
    result = handle.retry().result(60)

    assert result.status == "complete" and result.steps[1].child_runs != (first_child,)
    assert till.paid == ["a"]


def test_a_stand_in_does_not_pay_what_its_node_paid(fleet, till):
    fleet.model.script = by_agent(clerk=paying("a", then=Failure(400)), spare=paying("a", "b"))
    execution = {"error_handling": {"max_retries": 0, "fallback_agent": "spare"}}
    files = till.files | agent_files("spare", PAYS)
    result = fleet.run(graph_files({"clerk": []}, agents={"clerk": PAYS}, files=files, execution=execution))

    assert (result.status, till.paid) == ("complete", ["a", "b"])
    assert "## Already Done" in fleet.model.calls[-1].prompt


def test_a_repair_does_not_pay_what_its_worker_paid(fleet, till):
    defect = {"category": "wrong_data", "location": "answer", "description": "Wrong.", "severity": "critical"}
    critic = in_turn({"score": 0.1, "defects": [defect]}, FLAWLESS)
    work = delegate("clerk", tools_allowed=["till.pay"])
    fleet.model.script = managed(work, complete(), worker=paying("a"), critic=critic)
    result = fleet.run(loop_files(files=till.files, critique={"enabled": True}))

    assert [step.id for step in result.steps] == ["turn-1/clerk", "turn-1/clerk/repair-1"]
    assert (result.status, till.paid) == ("complete", ["a"])


def test_a_fallback_model_goes_on_from_the_conversation(fleet, till):
    def script(call):
        return Failure(500) if call.model == "main" and call.tool_results else paying("a")(call)

    fleet.model.script = script
    keys = PAYS | {"model": {"name": "main", "fallback": "spare"}}
    result = fleet.run(graph_files({"clerk": []}, agents={"clerk": keys}, files=till.files))

    assert (result.status, till.paid, bought(fleet.model)) == ("complete", ["a"], [0, 1])


def test_each_pass_of_a_loop_and_each_fork_is_a_new_step(fleet, till):
    fleet.model.script = paying("a")
    nodes = {"clerk": {"loop": {"enabled": True, "max_iterations": 2}}}
    handle = fleet.submit(graph_files(nodes, agents={"clerk": PAYS}, files=till.files))
    handle.result(60)
    assert till.paid == ["a"] * 2

    handle.fork("clerk#2").result(60)
    assert till.paid == ["a"] * 3


def test_own_code_that_returns_a_bad_result_does_not_pay_again(fleet, till):
    handle = fleet.submit(own_clerk(till, "pay('a'); pay('a')", "return {'clerk': {}}"))
    assert statuses(handle.result(60)) == {"clerk": "invalid_output"}
    assert handle.retry().result(60).steps[0].attempts == 4

    assert till.paid == ["a", "a"]


def test_own_code_that_raises_by_chance_is_answered_from_the_journal(fleet, till, tmp_path):
    flag = str(tmp_path / "raised")
    lines = ["LLMClient().chat_text([{'role': 'user', 'content': 'Which?'}]); pay('a')"]
    lines += [f"if not os.path.exists({flag!r}): os.mkdir({flag!r}); raise OSError('A blip.')", DONE]
    result = fleet.run(own_clerk(till, *lines))

    assert (result.status, till.paid, len(fleet.model.calls)) == ("complete", ["a"], 1)


def test_own_code_that_cannot_use_a_reply_gets_a_new_one_but_does_not_pay_again(fleet, till):
    fleet.model.script = ["many", "3"]
    asking = "int(LLMClient().chat_text([{'role': 'user', 'content': 'How many?'}]))"
    result = fleet.run(own_clerk(till, "pay('a')", asking, DONE))

    assert (result.status, result.steps[0].attempts, till.paid) == ("complete", 2, ["a"])


def test_own_code_that_times_out_does_not_pay_again(fleet, till):
    execution = {**QUICK_RETRY, "timeout": {"per_agent": 4}}
    result = fleet.run(own_clerk(till, "pay('a')", "time.sleep(60)", execution=execution))

    assert (statuses(result), result.steps[0].attempts, till.paid) == ({"clerk": "timeout"}, 2, ["a"])


@pytest.mark.parametrize(("order", "times"), [("declined", 2), ("broken", 1)])
def test_only_a_call_that_the_tool_declined_is_made_again(fleet, till, order, times):
    fleet.run(own_clerk(till, f"pay({order!r})", "return {'clerk': {}}"))

    assert till.paid == [order] * times


def test_a_message_is_not_sent_again_by_a_later_attempt(fleet):
    sending = TOOLS + "; call('agent.send_message', {'to': 'reader', 'content': 'Hello.'})"
    fleet.model.script = calling(("agent.list_messages", {}))
    files = graph_files(
        {"clerk": [], "reader": ["clerk"]},
        agents={name: with_tools("agent.*") for name in ("clerk", "reader")},
        code={"clerk": agent(sending, "return {'clerk': {}}")},
        execution=QUICK_RETRY,
    )
    result = fleet.run(files)

    assert result.steps[0].attempts == 2
    assert [each["content"] for each in result.state["reader"]["results"][0]["data"]["messages"]] == [
        "Hello."
    ]


def test_an_approved_call_is_not_put_up_for_approval_again(fleet, till):
    code = {"clerk": agent(CALL_TILL, "pay('a')", "return {'clerk': {}}")}
    manifest = {"security": {"approval": {"tools": ["till.pay"]}}}
    handle = fleet.submit(
        graph_files(
            {"clerk": []},
            agents={"clerk": PAYS},
            code=code,
            files=till.files,
            manifest=manifest,
            execution=QUICK_RETRY,
        )
    )
    wait_for_event(handle, "step.waiting", reason="approval")
    handle.signal(handle.status().waiting[0].signal)

    assert (handle.result(60).steps[0].attempts, till.paid) == (2, ["a"])


def test_items_that_a_retry_moves_in_their_list_do_not_pay_again(fleet, till):
    def clerk(call):
        return paying(re.search(r"fan_out_item\n```\n(\w+)", call.prompt)[1])(call)

    def listing(*orders):
        return {"orders": orders, "confidence": 1}

    nodes = {"first": [], "lister": ["first"]}
    nodes["clerk"] = {"depends_on": ["lister"], "fan_out": {"enabled": True, "source_field": "lister.orders"}}
    fleet.model.script = by_agent(first=Failure(400), lister=listing("south", "west"), clerk=clerk)
    handle = fleet.submit(graph_files(nodes, agents={"clerk": PAYS}, files=till.files))
    handle.result(60)

    fleet.model.script = by_agent(first=OK, lister=listing("north", "south", "west", "south"), clerk=clerk)
    assert handle.retry().result(60).status == "complete"
    assert sorted(till.paid) == ["north", "south", "south", "west"]


def test_a_result_from_the_record_says_so_and_a_second_call_acts(fleet, till):
    fleet.model.script = by_agent(first=Failure(400), clerk=paying("a"))
    handle = fleet.submit(
        graph_files({"first": [], "clerk": ["first"]}, agents={"clerk": PAYS}, files=till.files)
    )
    handle.result(60)

    fleet.model.script = by_agent(first=OK, clerk=calling(*[("till.pay", {"order": "a"})] * 2))
    recorded, fresh = handle.retry().result(60).state["clerk"]["results"]
    assert "not run again" in recorded["note"] and "note" not in fresh and till.paid == ["a", "a"]


def test_a_message_reaches_a_reader_that_a_retry_starts_anew(fleet):
    talking = dict.fromkeys(("sender", "reader"), with_tools("agent.*"))
    inner = graph_files({"sender": [], "reader": ["sender"]}, agents=talking)
    nodes = {"first": [], "inner": {"agent": "", "subworkflow": "inner", "depends_on": ["first"]}}
    scripts = {
        "sender": calling(("agent.send_message", {"to": "reader", "content": "Hello."})),
        "reader": calling(("agent.list_messages", {})),
    }
    fleet.model.script = by_agent(first=Failure(400), **scripts)
    handle = fleet.submit(graph_files(nodes, files={f"inner/{path}": text for path, text in inner.items()}))
    handle.result(60)

    fleet.model.script = by_agent(first=OK, **scripts)
    assert handle.retry().result(60).state["inner"]["reader"]["results"][0]["data"]["count"] == 1


def test_agents_of_one_driver_each_pay_and_those_of_its_next_try_do_not(fleet, till):
    def asking(wording):
        return calling(
            *[("team.ask", {"task": f"{wording} {n}", "agent": "clerk", "timeout": 60}) for n in "12"]
        )

    files = graph_files(
        {"first": [], "lead": ["first"]},
        agents={"lead": with_tools("team.*", "till.pay")},
        files=till.files | agent_files("clerk", PAYS),
    )
    fleet.model.script = by_agent(first=Failure(400), lead=asking("Pay"), clerk=paying("fee"))
    handle = fleet.submit(files)
    handle.result(60)
    assert till.paid == ["fee", "fee"]

    fleet.model.script = by_agent(first=OK, lead=asking("Settle"), clerk=paying("fee"))
    assert handle.retry().result(60).status == "complete"
    assert till.paid == ["fee", "fee"] and "## Already Done" in fleet.model.calls[-1].prompt


def test_code_that_spawns_something_else_at_each_replay_fails_and_pays_once(fleet, till):
    asking = "call('team.ask', {'task': f'Pay at {time.time_ns()}', 'agent': 'clerk', 'timeout': 60})"
    fleet.model.script = paying("a")
    files = graph_files(
        {"lead": []},
        agents={"lead": with_tools("team.*", "till.pay")},
        code={"lead": agent(TOOLS, asking, "return {'lead': {'confidence': 1}}")},
        files=till.files | agent_files("clerk", PAYS),
    )
    result = fleet.run(files)

    assert (statuses(result), len(result.steps[0].child_runs), till.paid) == (
        {"lead": "replay_diverged"},
        2,
        ["a"],
    )


def test_the_turn_after_a_managers_unusable_one_does_not_pay_again(fleet, till):
    fleet.model.script = lambda call: (
        paying("a", then="Some prose." if turn_of(call) == 1 else complete())(call)
        if call.tools
        else "More prose."
    )
    result = fleet.run(loop_files(manager=PAYS, files=till.files))

    assert (result.status, till.paid) == ("complete", ["a"])


def test_a_manager_is_told_what_a_failed_worker_did_and_the_same_worker_does_not_repeat_it(fleet, till):
    work = delegate("clerk", tools_allowed=["till.pay"])
    again = delegate("clerk", tools_allowed=["till.pay"], instructions="Try it once more.")
    fleet.model.script = managed(work, again, complete(), worker=paying("a", then=in_turn(Failure(400), OK)))
    result = fleet.run(loop_files(files=till.files))

    second_turn = next(call for call in fleet.model.calls if asker(call) == "manager" and turn_of(call) == 2)
    assert "whose effects stand: till.pay" in second_turn.prompt
    assert (result.status, len(result.steps), till.paid) == ("complete", 2, ["a"])


@pytest.mark.needs("sandbox")
def test_a_block_that_cannot_run_twice_is_told_to_ask_for_approval_outside(fleet, till):
    block = "async def execute(sdk): return await sdk.till.pay(order='a')"
    keys = with_tools(
        "code.execute", "till.pay", codemode={"enabled": True}, sandbox={"network": {"enabled": True}}
    )
    manifest = {"security": {"approval": {"tools": ["till.pay"]}}}
    (told,), _ = run_calls(
        fleet, ("code.execute", {"code": block}), agent=keys, files=till.files, manifest=manifest
    )

    assert "Call the tool directly" in told["data"]["result"]["error"] and till.paid == []
