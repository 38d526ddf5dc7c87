"""What a step that resumes sends, costs and keeps."""

import json

import pytest

from awp_celery.testing import Failure
from tests.faults.support import agent
from tests.support.fleet import Fleet, statuses, wait_for_event
from tests.support.folders import NO_RETRIES, OK, graph_files
from tests.support.tools import calling, with_tools

ASK = "ask = lambda text: LLMClient().chat_text([{'role': 'user', 'content': text}])"
DONE = "return {'only': {'confidence': 1}}"
LONG_WAIT = Failure(429, retry_after=2.2)  # too long to spend in place
APPROVAL = {"security": {"approval": {"tools": ["arithmetic.add"]}}}
ADD = "from awp.runtime.tools import ToolRegistry; ToolRegistry().call('arithmetic.add', {'a': 1, 'b': 2})"


def own(*lines, execution=None, **keys):
    code = {"only": agent(ASK, *lines, DONE)}
    agents = {"only": with_tools("arithmetic.add")}
    return graph_files(
        {"only": []}, agents=agents, code=code, execution=NO_RETRIES | (execution or {}), **keys
    )


def approve(handle, number=1):
    waiting = wait_for_event(handle, "step.waiting", number, reason="approval")
    handle.signal(json.loads(waiting.data["details"])["signal"])


def adding(turns):
    return calling(*[("arithmetic.add", {"a": 7000 + number, "b": 1}) for number in range(turns)], then=OK)


def test_each_message_is_stored_once_and_traced_as_it_was_sent(fleet):
    fleet.model.script = adding(4)
    handle = fleet.submit(graph_files({"only": []}, agents={"only": with_tools("arithmetic.add")}))
    handle.result(60)

    stored = b" ".join(fleet.server.redis.hvals(f"awp:journal:{handle.run_id}"))
    assert (stored.count(b"You are the agent only"), stored.count(b"7000")) == (1, 1)
    traced = [[message["content"] for message in call["messages"]] for call in handle.trace()]
    assert traced == [[message["content"] or "" for message in call.messages] for call in fleet.model.calls]


def test_resuming_costs_the_same_at_every_turn(tmp_path):
    def scripts_run():
        return fleet.server.redis.info("commandstats")["cmdstat_evalsha"]["calls"]

    # Sweeps and heartbeats are scripts too, so the waits are approvals, which take no time.
    with Fleet(tmp_path) as fleet:
        fleet.add_workers(1)
        costs = []
        for turns in (1, 8, 32):
            fleet.model.script, before = adding(turns), scripts_run()
            agents = {"only": with_tools("arithmetic.add", max_calls=100)}
            handle = fleet.submit(graph_files({"only": []}, agents=agents, manifest=APPROVAL))
            for event in handle.events(follow=True):
                if event.kind == "step.waiting":
                    handle.signal(json.loads(event.data["details"])["signal"])
            assert handle.result().status == "complete"
            costs.append(scripts_run() - before)

    assert costs[2] < 5.5 * costs[1]


def test_a_secret_in_a_prompt_is_not_stored_but_is_sent_after_a_wait(tmp_path):
    secret = "hunter2-hunter2-hunter2"
    code = """
        import os
        from awp.runtime import StandaloneAgent

        class Agent(StandaloneAgent):
            def _build_system_prompt(self):
                return "Log in with " + os.environ["SHOP_PASSWORD"] + " please."
    """
    files = graph_files(
        {"only": []}, agents={"only": with_tools("arithmetic.add")}, code={"only": code}, manifest=APPROVAL
    )
    with Fleet(tmp_path, SHOP_PASSWORD=secret) as fleet:
        fleet.add_workers(1)
        fleet.model.script = adding(1)
        handle = fleet.submit(files)
        approve(handle)
        handle.result(60)

        assert [secret in call.system for call in fleet.model.calls] == [True, True]
        assert secret.encode() not in b" ".join(fleet.server.redis.hvals(f"awp:journal:{handle.run_id}"))
        assert [call["messages"][0]["content"][:22] for call in handle.trace()] == [
            "Log in with [redacted]"
        ] * 2


@pytest.mark.slow
def test_a_replay_is_not_charged_to_the_timeout(fleet):
    lines = ["time.sleep(2)", ADD, ADD, "ask('Done?')"]
    handle = fleet.submit(own(*lines, manifest=APPROVAL, execution={"timeout": {"per_agent": 5}}))
    approve(handle)
    approve(handle, 2)

    assert statuses(handle.result(60)) == {"only": "complete"}


def test_own_code_spends_a_short_wait_in_place(fleet, tmp_path):
    starts = tmp_path / "starts"
    fleet.model.script = [Failure(429, retry_after=0.2), Failure(500), "fine"]
    result = fleet.run(own(f"open({str(starts)!r}, 'a').write('.')", "ask('Go.')"))

    assert (result.status, starts.read_text()) == ("complete", ".")


def test_a_replay_that_asks_something_new_is_named_and_then_waits_in_place(fleet):
    waits = [LONG_WAIT] * 2
    fleet.model.script = lambda call: waits.pop() if waits and "Second" in call.text else "fine"
    lines = ["ask(f'It is {time.time_ns()}.')", "ask('Second.')"]
    handle = fleet.submit(own(*lines, execution={"timeout": {"per_agent": 3}}))
    warning = wait_for_event(handle, "run.warning").data["message"]
    result = handle.result(60)

    first, again = (call.text for call in fleet.model.calls if "It is" in call.text)
    assert repr(first) in warning and repr(again) in warning
    assert (result.status, result.warnings) == ("complete", (warning,))


def test_such_a_step_still_gives_up_its_slot_for_a_person(tmp_path):
    with Fleet(tmp_path) as fleet:
        fleet.add_workers(1, "-c", "1")
        handle = fleet.submit(own("ask(f'It is {time.time_ns()}.')", ADD, ADD, manifest=APPROVAL))
        approve(handle)
        wait_for_event(handle, "step.waiting", 2, reason="approval")

        assert "asked something new" in handle.status().warnings[0]
        assert fleet.run(graph_files({"other": []})).status == "complete"


def test_such_a_step_waits_for_a_throttle_in_place(tmp_path):
    with Fleet(tmp_path, AWP_MODEL_LIMITS='{"scripted": {"requests_per_minute": 60}}') as fleet:
        fleet.add_workers(1)
        result = fleet.run(own("for number in range(3): ask(f'{number}: it is {time.time_ns()}.')"))

        assert result.status == "complete"
        assert [call.text[0] for call in fleet.model.calls] == ["0", "0", "1", "2"]


def test_threads_that_ask_in_another_order_are_not_warned_of(fleet, tmp_path):
    flag = str(tmp_path / "ran")
    lines = [
        f"order = 'bac' if os.path.exists({flag!r}) else 'acb'; os.makedirs({flag!r}, exist_ok=True)",
        "from concurrent.futures import ThreadPoolExecutor",
        "list(ThreadPoolExecutor(1).map(ask, order))",
    ]
    fleet.model.script = ["fine", LONG_WAIT, "fine", "fine"]
    result = fleet.run(own(*lines))

    assert (result.status, result.warnings) == ("complete", ())
    assert [call.text for call in fleet.model.calls] == ["a", "c", "b", "c"]
