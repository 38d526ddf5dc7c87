"""Workflows that are written in Python, run on a fleet."""

import json
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from awp_celery.cli.progress import _ways_to_answer, follow
from awp_celery.testing import Answer
from tests.docs.pages import blocks
from tests.support.fleet import Fleet, statuses, wait_for_event
from tests.support.folders import EXAMPLES
from tests.support.processes import until


def run(fleet, path, **options):
    return fleet.client.submit(path, "Order 7", **options).result(timeout=120)


def calling(tool, arguments, answer):
    return lambda call: answer if call.tool_results else Answer(tool_calls=[(tool, arguments)])


def test_the_first_example_runs_after_its_file_is_gone(fleet, source):
    path = source(blocks("reference/python.md", "python")[0], "my-flow.py", header="")
    fleet.model.script = calling("flow_look_up", {"order": 7}, {"answer": "fine"})
    name = fleet.client.deploy(path)
    path.unlink()
    result = run(fleet, name)

    assert (result.status, result.warnings) == ("complete", ())
    assert result.state["letter"] == {"text": "Dear customer: fine"}
    assert "broken" in str(fleet.model.calls[-1].tool_results)
    assert "confidence" not in json.dumps([result.state, [call.body for call in fleet.model.calls]])


def test_what_steps_take_and_return(fleet, source):
    source("WORD = 'near'", "tools/words.py", header="")
    path = source(
        """
        from dataclasses import dataclass
        from tools.words import WORD

        @dataclass
        class Point:
            x: int

        @flow.step
        def numbers():
            return [1, 2]

        @flow.step(for_each="numbers.result")
        async def doubled(item):
            return Point(item * 2)

        @flow.step(for_each="none")
        def never(item): ...

        @flow.step(after=doubled, when="state.numbers.result == []")
        def left(): ...

        @flow.step(after=[doubled, left])
        def joined(task, state, other=3):
            return {"seen": [task, WORD, state["numbers"]["result"], other]}
        """,
        "agent.py",
    )
    result = run(fleet, path, state={"none": []})

    assert result.status == "complete"
    assert result.state["doubled"]["items"] == [{"x": 2}, {"x": 4}]
    assert result.state["never"]["items"] == []
    assert result.state["joined"] == {"seen": ["Order 7", "near", [1, 2], 3]}
    assert statuses(result)["left"] == "condition_false"
    assert "confidence" not in json.dumps(result.state)


def test_a_failure_names_the_line_and_skips_what_follows(fleet, source):
    path = source("""
        @flow.step(retries=0)
        def first():
            return 1 / 0

        @flow.step(after=first)
        def second(): ...
        """)
    first, second = run(fleet, path).steps

    assert (first.attempts, second.reason) == (1, "dependency_failed")
    assert "ZeroDivisionError" in first.message and "shop.py:5" in first.message


def test_an_outputs_validators_and_defaults_count(fleet, source):
    path = source("""
        from pydantic import BaseModel, field_validator

        class Code(BaseModel):
            code: str
            confidence: str = "high"

            @field_validator("code")
            @classmethod
            def is_long(cls, code):
                if len(code) < 3:
                    raise ValueError("too short a code")
                return code.upper()

        flow.agent("coder", "Give a code.", output=Code)
        """)
    fleet.model.script = lambda call: {"code": "abc" if "too short a code" in call.text else "a"}

    assert run(fleet, path).state["coder"] == {"code": "ABC", "confidence": "high"}
    assert len(fleet.model.calls) == 2


def test_fan_out_and_approval_on_their_page(fleet, source):
    path = source(blocks("reference/python.md", "python")[1], header="")

    def script(call):
        if "List the topics" in call.text:
            return {"topics": ["tea", "jam"]}
        return "on tea" if "alone:\n\ntea" in call.text else "on jam"

    fleet.model.script = script
    handle = fleet.client.submit(path, "Go")
    until(lambda: handle.status().status == "suspended", "the approval")
    handle.signal("sign_off")

    assert handle.result(timeout=60).state["publish"] == {"result": "on tea\non jam"}


@pytest.mark.parametrize(
    ("refund", "payload", "ran"),
    [(5, {"approved": True}, {"pay", "letter"}), (5, False, set()), (0, None, {"letter"})],
)
def test_nothing_follows_a_refusal(fleet, refund, payload, ran):
    fleet.model.script = {"answer": "Sorry", "refund": refund}
    handle = fleet.client.submit(EXAMPLES / "refunds.py", "Go")
    if refund:
        handle.signal("sign_off", payload)
    result = handle.result(timeout=60)

    assert (result.status, result.warnings) == ("complete", ())
    assert result.state.keys() & {"pay", "letter"} == ran


@pytest.mark.parametrize(
    ("payload", "ran"),
    [(True, {"pay", "join"}), ({"approved": False, "value": True}, set()), (0, set()), ([], set())],
)
def test_an_approval_only_ever_holds_nodes_back(fleet, source, payload, ran):
    path = source("""
        sign_off = flow.approval("sign_off")

        @flow.step
        def other(): ...

        @flow.step(after=sign_off)
        def pay(): ...

        @flow.step(after=[other, pay])
        def join(): ...

        @flow.step(after=sign_off, when="False")
        def left_out(): ...

        @flow.step(after=left_out)
        def follower(): ...
        """)
    handle = fleet.client.submit(path, "Go")
    handle.signal("sign_off", payload)
    result = handle.result(timeout=60)

    assert result.warnings == ()
    assert result.state.keys() - {"task", "sign_off", "other"} == ran


def test_nothing_follows_an_approval_that_ran_out_of_time(fleet, source):
    path = source("""
        flow.approval("sign_off", timeout=0.1)
        flow.agent("other", "Go")
        flow.agent("pay", "Go", after=["sign_off", "other"])
        flow.agent("join", "Go", after=["other", "pay"])
        """)
    fleet.model.script = "Done"
    ended = statuses(run(fleet, path))

    assert (ended["pay"], ended["join"]) == ("dependency_failed", "dependency_failed")


def test_a_tools_approval_holds_when_a_step_calls_it(fleet, source, tmp_path):
    path = source(f"""
        @flow.tool(approval=True)
        def pay(dollars: int):
            open({str(tmp_path / "paid")!r}, "x").close()

        @flow.step
        def settle():
            pay(40)
        """)
    handle = fleet.client.submit(path, "Go")
    until(lambda: handle.status().waiting, "the approval")
    assert not (tmp_path / "paid").exists()
    handle.signal(handle.status().waiting[0].signal)

    assert handle.result(timeout=60).status == "complete"
    assert (tmp_path / "paid").exists()


def test_another_tool_cannot_go_around_a_tools_approval(fleet, source):
    path = source("""
        @flow.tool(approval=True)
        def pay(): ...

        def settle():
            pay()

        flow.agent("clerk", "Go", tools=[settle])
        """)
    fleet.model.script = calling("flow_settle", {}, "Done")
    run(fleet, path)

    assert "pay needs a person's approval" in fleet.model.calls[-1].tool_results[0]["error"]


def test_a_data_file_that_did_not_go_along_is_explained(fleet, source):
    source("Be kind.", "prompt.txt", header="")
    path = source("""
        from pathlib import Path
        PROMPT = Path(__file__).with_name("prompt.txt").read_text()

        @flow.step
        def one(): ...
        """)
    message = run(fleet, path).steps[0].message

    assert "workers get only the modules" in message and "prompt.txt" in message and "shop.py:4" in message


def test_a_tools_approval_and_typed_arguments(fleet, source):
    path = source("""
        from datetime import date

        @flow.tool(approval=True, timeout=60)
        def book(day: date):
            return day.strftime("%A")

        flow.agent("clerk", "Book it.", tools=["book", "arithmetic.add"])
        """)
    fleet.model.script = calling("flow_book", {"day": "2027-01-01"}, "Booked")
    handle = fleet.client.submit(path, "Go")
    until(lambda: handle.status().waiting, "the approval")
    handle.signal(handle.status().waiting[0].signal)

    assert handle.result(timeout=60).state["clerk"] == {"result": "Booked"}
    assert "Friday" in str(fleet.model.calls[-1].tool_results)


def test_a_declared_cap_holds(fleet, source):
    header = 'from awp_celery import Workflow\nflow = Workflow("shop", max_tokens=5)\n'
    result = run(fleet, source('flow.agent("clerk", "Answer.")', header=header))

    assert (result.reason, fleet.model.calls) == ("budget_exhausted", [])


def test_a_manager_can_grant_only_its_own_tools(fleet, source):
    path = source("""
        def stock() -> int:
            return 4711

        def refund() -> None: ...

        clerk = flow.agent("clerk", "Greet.", tools=[refund])
        flow.manager("lead", "You lead the count.", tools=[stock], max_loops=4, after=clerk)
        """)
    wanted = ["flow.stock", "flow.refund", "http.request"]
    envelope = {"worker_id": "clerk", "instructions": "Count the tins", "tools_allowed": wanted}
    decisions = [
        {"decision": "delegate", "delegations": [envelope]},
        {"decision": "complete", "final_result": {"answer": "There are 4711 tins."}, "confidence": 0.9},
    ]
    offered = set()

    def script(call):
        if "You lead the count." in call.text:
            return decisions.pop(0)
        if "Count the tins" not in call.text:
            return "Hello"
        offered.update(tool["function"]["name"] for tool in call.body.get("tools", ()))
        return calling("flow_stock", {}, {"count": 4711, "confidence": 0.99})(call)

    fleet.model.script = script
    result = run(fleet, path)

    assert (result.status, result.warnings) == ("complete", ())
    assert result.state["lead"]["answer"] == "There are 4711 tins."
    assert offered & {"flow_stock", "flow_refund", "http_request"} == {"flow_stock"}


@pytest.mark.slow
def test_run_and_trace_lead_to_what_happens_under_a_manager(fleet, source, capsys):
    path = source("""
        @flow.tool(approval=True)
        def order() -> None: ...

        flow.manager("lead", "You lead the buying.", tools=[order])
        """)
    envelope = {"worker_id": "buyer", "instructions": "Buy tins", "tools_allowed": ["flow.order"]}
    decisions = [
        {"decision": "delegate", "delegations": [envelope]},
        {"decision": "complete", "final_result": {"answer": "The tins are ordered."}, "confidence": 0.9},
    ]
    buyer = calling("flow_order", {}, {"result": "Ordered", "confidence": 0.99})
    fleet.model.script = lambda call: decisions.pop(0) if "You lead the buying." in call.text else buyer(call)
    handle = fleet.client.submit(path, "Stock up")
    suspension = wait_for_event(handle, "step.waiting", suspends=True)
    signal = handle.status().waiting[0].signal

    (way,) = _ways_to_answer(handle, suspension)
    assert f"`awp-celery signal {handle.run_id} {signal}`" in way.plain

    handle.signal(signal)
    (child,) = handle.result(timeout=60).steps[0].child_runs
    follow(handle)

    first_start = next(event for event in handle.events() if event.kind == "step.started")
    end = next(event for event in handle.events() if event.kind == "step.settled")
    assert f"ok  lead  {(end.at - first_start.at).total_seconds():.1f} s" in capsys.readouterr().err
    assert f"awp-celery trace {child}" in fleet.command("trace", handle.run_id).stderr


def test_a_step_cannot_start_the_workflow_again(fleet, source):
    path = source("""
        @flow.step(retries=0)
        def again():
            flow.run("Again")
        """)

    assert "shop.py:5: A run's own code cannot start shop" in run(fleet, path).steps[0].message


@pytest.mark.slow
def test_the_commands_on_the_page_and_the_starter_as_a_script(cli, on_fleet):
    on_fleet.model.script = {"answer": "Scattering."}
    for line in blocks("reference/python.md", "sh")[0].splitlines():
        done = cli(*shlex.split(line)[1:])
        assert done.exit_code == 0, (line, done.output)
    script = subprocess.run([sys.executable, "hello.py", "Why?"], capture_output=True, text=True)

    assert script.stdout == "Why?\n\nScattering.\n", script.stderr
    assert "Errors: 0. Warnings: 0." in cli("validate", "hello").output
    assert run(on_fleet, Path("hello")).state["report"] == {"result": "Order 7\n\nScattering."}


@pytest.mark.slow
def test_a_file_that_makes_a_librarys_client_as_it_is_imported(fleet, source):
    path = source("""
        from openai import OpenAI
        from pydantic import BaseModel

        client = OpenAI()

        class Count(BaseModel):
            tins: int

        def stock() -> int:
            return 4711

        clerk = flow.agent("clerk", "Count the tins.", output=Count, tools=[stock])

        @flow.step(after=clerk)
        def ask():
            reply = client.chat.completions.create(model="scripted", messages=[{"role": "user", "content": "Hi"}])
            return reply.choices[0].message.content
        """)
    counting = calling("flow_stock", {}, {"tins": 4711})
    fleet.model.script = lambda call: counting(call) if call.tools else "Hello"
    result = run(fleet, path)

    assert (result.state["clerk"], result.state["ask"]) == ({"tins": 4711}, {"result": "Hello"})


@pytest.mark.slow
def test_a_killed_step_pays_for_no_call_twice(tmp_path, source):
    path = source(f"""
        import time
        from pathlib import Path
        from awp_celery import LLMClient

        @flow.step
        def ask():
            said = LLMClient().chat_text([{{"role": "user", "content": "Hello"}}])
            mark = Path({str(tmp_path / "asked")!r})
            if not mark.exists():
                mark.touch()
                time.sleep(120)
            return said
        """)
    (tmp_path / "fleet").mkdir()
    with Fleet(tmp_path / "fleet", AWP_LEASE_SECONDS="2") as fleet:
        fleet.model.script = "Hi"
        (worker,) = fleet.add_workers(1)
        handle = fleet.client.submit(path, "Go")
        path.unlink()
        until((tmp_path / "asked").exists, "the first call")
        worker.kill()
        fleet.add_workers(1)

        assert handle.result(timeout=120).state["ask"] == {"result": "Hi"}
        assert len(fleet.model.calls) == 1


def test_what_a_step_prints_has_its_authors_file_and_nothing_of_the_metered_endpoint(fleet, source):
    path = source("""
        import os, httpx

        @flow.step
        def settle():
            address, token = os.environ["OPENAI_BASE_URL"], os.environ["OPENAI_API_KEY"]
            httpx.get(f"{address}/nothing")
            print(address, token)
        """)
    handle = fleet.client.submit(path, "Go")
    assert handle.result(timeout=60).status == "complete"

    [printed] = [event.data for event in handle.events() if event.kind == "step.printed"]
    assert printed["source"] == "shop.py"
    assert re.fullmatch(r"http://127\.0\.0\.1:\d+/\.\.\./openai/v1 awp-token-\.\.\.", printed["text"])


def test_run_with_the_id_of_a_retried_run_tells_of_both(fleet, source, tmp_path):
    path = source(f"""
        @flow.step(retries=0)
        def close():
            open({str(tmp_path / "ready")!r}).close()
        """)
    words = ("run", path, "-t", "Go", "--id", "retried", "-o", tmp_path / "out")
    assert "exists already" not in fleet.command(*words).stderr
    (tmp_path / "ready").touch()
    fleet.client.get("retried").retry()
    told = fleet.command(*words).stderr

    assert re.search(r"exists already.*failed  close.*was retried.*ok  close", told, re.DOTALL)
