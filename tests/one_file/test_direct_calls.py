"""A tool of a Python workflow that the workflow's own code calls."""

import asyncio

from awp_celery import Workflow
from awp_celery.testing import Answer


def tools_called(handle):
    return [event.data["tool"] for event in handle.events() if event.kind == "tool.called"]


def test_a_retry_does_not_repeat_what_a_step_did_through_a_tool(fleet, source, tmp_path):
    effects = tmp_path / "effects"
    path = source(f"""
        from datetime import date
        from pathlib import Path
        from awp_celery import once

        def note(effect):
            with open({str(effects)!r}, "a") as file:
                print(effect, file=file)

        @flow.tool
        def pay(day, account=None):
            note("pay")
            return day

        @flow.tool
        async def mail():
            note("mail")

        @flow.tool
        @once
        def text():
            note("text")

        @flow.tool(repeatable=True)
        def close():
            note("close")
            Path({str(tmp_path / "ready")!r}).read_text()

        @flow.tool
        def greeting():
            return "Hello"

        GREETING = greeting()

        @flow.step(retries=0)
        async def settle():
            day = pay(date(2027, 1, 1), object())
            await mail()
            text()
            close()
            return day.year
        """)
    handle = fleet.client.submit(path, "Go")
    assert handle.result(timeout=60).status == "failed"
    assert tools_called(handle) == ["pay", "mail", "text", "close"]
    (tmp_path / "ready").touch()
    handle.retry()

    assert handle.result(timeout=60).state["settle"] == {"result": 2027}
    assert effects.read_text().split() == ["pay", "mail", "text", "close", "close"]


def test_an_agents_call_is_recorded_once_and_so_is_each_that_its_tool_makes(fleet, source):
    path = source("""
        @flow.tool
        def pay():
            return "paid"

        @Workflow("other").tool
        def settle():
            return pay()

        flow.agent("clerk", "Go", tools=[pay, settle])
        """)
    asked = [Answer(tool_calls=[(name, {})]) for name in ("flow_pay", "flow_settle", "flow_settle")]
    fleet.model.script = lambda call: asked.pop(0) if asked else "Done"
    handle = fleet.client.submit(f"{path}:flow", "Go")

    assert handle.result(timeout=60).status == "complete"
    assert tools_called(handle) == ["flow.pay", "pay", "flow.settle", "pay", "flow.settle"]


def test_a_pool_of_processes_can_call_a_tool(fleet, source):
    path = source("""
        import multiprocessing

        @flow.tool
        def double(number):
            return 2 * number

        @flow.step
        def doubled():
            with multiprocessing.get_context("fork").Pool(2) as pool:
                return pool.map(double, range(8))
        """)

    assert fleet.client.submit(path, "Go").result(timeout=60).state["doubled"]["result"] == [*range(0, 16, 2)]


def test_outside_a_run_a_tool_is_a_plain_function():
    flow = Workflow("plain")

    @flow.tool
    async def double(number):
        return 2 * number

    @flow.tool
    def count():
        yield 1

    assert (asyncio.run(double(2)), list(count())) == (4, [1])
