import json

from awp_celery.definition.loading.load import validate
from awp_celery.limits import Limits
from awp_celery.testing import Answer
from tests.support.fleet import Fleet, wait_for_event
from tests.support.folders import (
    NO_RETRIES,
    OK,
    asker,
    complete,
    delegate,
    graph_files,
    loop_files,
    managed,
    write,
)
from tests.support.tools import by_agent, calling, codes, run_calls, with_tools

TALKS = with_tools("agent.*", "inbox.*", "topic.*")
LIST = ("agent.list_messages", {})


def sending(to, content, **more):
    return ("agent.send_message", {"to": to, "content": content, **more})


def team(nodes, channels=(), **options):
    options.setdefault("manifest", {"communication": {"channels": list(channels)}})
    return graph_files(nodes, agents=dict.fromkeys(nodes, TALKS), execution=NO_RETRIES, **options)


def contents(envelope):
    return [message["content"] for message in envelope["data"]["messages"]]


def own_agent(body):
    return f"""
from awp.agent import AWPAgent
from awp_celery import Inbox, ToolRefused

class Agent(AWPAgent):
    def run(self, task, state):
        inbox = Inbox()
{body}
        return {{self.name: {{"got": got, "confidence": 1}}}}
"""


ASKER = """
        inbox.follow("news")
        asked = inbox.send("clerk", {"n": 2**60}, channel="desk")
        [answer] = inbox.receive(timeout=300)
        inbox.ack(answer)
        inbox.send("clerk", "thanks")
        [news] = inbox.receive(timeout=300)
        while not inbox.nack(news, reason="unreadable"):
            pass
        got = [answer.content, answer.reply_to == asked, inbox.receive(timeout=0.05), len(inbox.history())]
"""
CLERK = """
        [request] = inbox.receive(timeout=300)
        try:
            inbox.send("asker", "unasked", channel="desk")
        except ToolRefused as refusal:
            got = [refusal.status]
        inbox.send(request.sender, request.content["n"] + 1, reply_to=request.id)
        inbox.ack(request)
        inbox.receive(timeout=300)
        got.append(inbox.emit("news", "garbled"))
"""


def test_two_agents_converse_on_one_slot_and_an_operator_lists_the_dead_letter(tmp_path):
    desk = {"name": "desk", "type": "request_response", "from": "asker", "schema": {"type": "object"}}
    files = team(
        {"clerk": [], "asker": []}, [desk], code={"asker": own_agent(ASKER), "clerk": own_agent(CLERK)}
    )
    with Fleet(tmp_path) as fleet:
        fleet.add_worker("--concurrency", "1")
        handle = fleet.submit(files)
        result = handle.result(120)

        assert result.status == "complete", result
        assert result.state["asker"]["got"] == [2**60 + 1, True, [], 2]
        assert result.state["clerk"]["got"] == [403, 1]
        [dead] = handle.dead_letters()
        assert (dead.sender, dead.recipient, dead.content, dead.failures) == ("clerk", "asker", "garbled", 3)
        [listed] = json.loads(fleet.command("dead-letters", handle.run_id, "--json").stdout)
        assert (listed["id"], listed["reason"]) == (dead.id, "unreadable")


def test_channels_decide_who_may_send_what_to_whom(fleet):
    channels = [
        {"name": "orders", "from": "a", "to": "b", "schema": "order.json"},
        {"name": "alerts", "type": "broadcast", "to": ["c"]},
        {"name": "news", "type": "topic", "to": ["b"]},
        {"name": "theirs", "from": "b"},
    ]
    calls = [
        (200, sending("b", '{"item": "tea"}', channel="orders")),
        (400, sending("b", {"thing": "tea"}, channel="orders")),
        (403, sending("c", {"item": "tea"}, channel="orders")),
        (400, sending("*", {"item": "tea"}, channel="orders")),
        (403, sending("b", "no", channel="theirs")),
        (404, sending("nobody", "no")),
        (404, sending("b", "no", reply_to="none")),
        (413, sending("b", "é" * 51)),
        (200, sending("*", "fire", channel="alerts")),
        (200, sending("*", "extra", channel="news")),
        (403, ("topic.follow", {"topic": "news"})),
        (400, ("topic.emit", {"topic": "orders", "content": {"item": "tea"}})),
        (200, sending("*", "hello", channel="undeclared", idempotency_key="k")),
        (200, sending("*", "hello again", channel="undeclared", idempotency_key="k")),
        (200, LIST),
    ]
    fleet.model.script = by_agent(a=calling([call for _, call in calls]), b=calling(LIST), c=calling(LIST))
    manifest = {"communication": {"bus": {"max_message_size": 100}, "channels": channels}}
    schema = {"order.json": '{"type": "object", "required": ["item"]}'}

    state = fleet.run(team({"a": [], "b": ["a"], "c": ["a"]}, manifest=manifest, files=schema)).state

    sent, [of_b], [of_c] = (state[name]["results"] for name in "abc")
    assert codes(sent) == [status for status, _ in calls]
    assert contents(sent[-1]) == []
    assert contents(of_b) == ["hello", "extra", {"item": "tea"}]
    assert contents(of_c) == ["hello", "fire"]
    order = of_b["data"]["messages"][-1]
    assert list(order) == ["id", "timestamp", "from", "to", "channel", "type", "content"]
    assert sent[0]["data"] == {"message_id": order["id"], "from": "a", "to": "b", "channel": "orders"}


def test_a_broadcast_from_a_fan_out_item_wakes_a_waiting_model_agent_which_repeats_no_call(fleet):
    fleet.model.script = by_agent(
        each=calling(sending("*", "hi")), reader=calling(("inbox.receive", {"timeout": 300}))
    )
    nodes = {
        "reader": [],
        "gate": {"agent": None, "type": "wait", "signal": "go"},
        "each": {"depends_on": ["gate"], "fan_out": {"enabled": True, "source_field": "state.things"}},
    }
    files = graph_files(nodes, agents=dict.fromkeys(nodes, TALKS), execution={"scheduler": "ready_queue"})
    handle = fleet.submit(files, state={"things": [1]})
    wait_for_event(handle, "step.waiting", reason="message")
    handle.signal("go")

    [received] = handle.result(120).state["reader"]["results"]
    assert [message["from"] for message in received["data"]["messages"]] == ["each"]
    assert len(fleet.model.calls) == 4


def test_workers_go_by_their_ids(fleet):
    workers = by_agent(
        first=calling([sending("second", "psst"), sending("manager", "done"), sending("third", "no")]),
        second=calling(("inbox.receive", {"timeout": 300})),
    )
    heard = {}

    def worker(call):
        if not isinstance(answer := workers(call), Answer):
            heard[len(answer["results"])] = answer["results"]
        return answer

    asked = delegate("first", "second", tools_allowed=["agent.send_message", "inbox.receive"])
    fleet.model.script = managed(asked, complete(), worker=worker)
    fleet.run(loop_files())

    assert codes(heard[3]) == [200, 200, 404]
    assert contents(heard[1][0]) == ["psst"]


def test_added_and_spawned_agents_are_reached_before_they_start(fleet):
    def part(name):
        return {"task": f"The task of {name}.", "tools": ["agent.send_message", "inbox.receive"]}

    def seed(call):
        match call.tool_results:
            case []:
                added = {"nodes": [part("late") | {"id": "late", "depends_on": ["seed"]}]}
                return Answer(tool_calls=[("workflow.add_nodes", added), ("team.spawn", part("child"))])
            case [_, spawned]:
                sends = [sending("late", "for later"), sending(spawned["data"]["handle"], "down")]
                return Answer(tool_calls=[*sends, ("inbox.receive", {"timeout": 60})])
        return {"results": call.tool_results, "confidence": 1}

    def other(call):
        if len(call.tool_results) == 1:
            return Answer(tool_calls=[sending("seed", contents(call.tool_results[0]))])
        return calling(("inbox.receive", {"timeout": 60}))(call) if not call.tool_results else OK

    fleet.model.script = lambda call: seed(call) if asker(call) == "seed" else other(call)
    agents = {"seed": with_tools("workflow.*", "team.*", "agent.*", "inbox.*")}
    result = fleet.run(graph_files({"seed": []}, agents=agents, execution=NO_RETRIES))

    results = result.state["seed"]["results"]
    assert (result.status, codes(results), contents(results[-1])) == ("complete", [200] * 5, [["down"]])
    late = [call for call in fleet.model.calls if "The task of late." in call.prompt]
    assert contents(late[-1].tool_results[0]) == ["for later"]


def test_a_child_run_writes_to_its_parent_and_no_other_run_is_in_reach(fleet):
    inner = {f"sub/{path}": text for path, text in team({"inner": []}).items()}
    nodes = {"a": [], "sub": {"agent": None, "subworkflow": "sub", "depends_on": ["a"]}, "z": ["sub"]}
    fleet.model.script = by_agent(
        a=calling(sending("z", "mine")), inner=calling(sending("z", "up")), z=calling(LIST)
    )
    result = fleet.run(team(nodes, files=inner))

    [child] = result.steps[1].child_runs
    assert [each["from"] for each in result.state["z"]["results"][0]["data"]["messages"]] == [
        f"inner@{child}",
        "a",
    ]
    envelopes, _ = run_calls(fleet, [sending(f"z@{result.run_id}", "no"), LIST, ("inbox.receive", {})])
    assert codes(envelopes) == [404, 200, 403]  # "all tools" leaves out the inbox's own
    assert contents(envelopes[1]) == []


def test_an_agent_that_may_only_read_cannot_send(fleet):
    calls = [
        sending("*", "no"),
        ("topic.emit", {"topic": "t", "content": "no"}),
        ("inbox.ack", {"ids": []}),
        LIST,
    ]
    seen = []

    def script(call):
        if "Answer A" in call.prompt:
            return {"reason": "first", "winner": "A"}
        seen.extend(codes(call.tool_results))
        return calling(calls, then=OK)(call)

    fleet.model.script = script
    agents = {path: text for path, text in team({"x": [], "y": []}).items() if path.startswith("agents/")}
    fleet.run(
        graph_files({"best": {"agent": None, "type": "tournament", "entrants": ["x", "y"]}}, files=agents)
    )

    assert sorted(seen) == [200] * 2 + [403] * 6


def test_validate_names_a_channel_that_cannot_work(tmp_path):
    channels = [{"name": "a", "schema": "gone.json"}, {"name": "a", "schema": {"type": "thing"}}]

    problems = validate(write(tmp_path / "flow", team({"a": []}, channels)), Limits())

    assert [problem.rule for problem in problems if problem.severity == "error"] == ["channel"] * 3
