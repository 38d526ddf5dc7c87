"""An approval that a step waits for while it has to keep its slot."""

import pytest

from awp_celery.open_waits import open_waits
from tests.support.fleet import wait_for_event
from tests.support.folders import NO_RETRIES, graph_files
from tests.support.processes import until
from tests.support.tools import with_tools

CODE = """
from awp.runtime import ToolRegistry
from awp_celery import once

@once
def add():
    return [ToolRegistry().call("arithmetic.add", {"a": a, "b": 2})["status"] for a in (1, 2)]

class Agent:
    def run(self, task, state):
        return {"only": {"answer": add(), "confidence": 1}}
"""


def adding(execution=NO_RETRIES):
    return graph_files(
        {"only": []},
        code={"only": CODE},
        agents={"only": with_tools()},
        manifest={"security": {"approval": {"tools": ["arithmetic.add"]}}},
        execution=execution,
    )


def inbox(fleet):
    return open_waits(fleet.client._link.store, 10, workflow=None, tenant=None)


def test_it_is_in_the_status_and_the_inbox_until_it_is_answered(hosted):
    handle = hosted.submit(adding())

    for a, answer in [(1, True), (2, False)]:
        [listed] = until(lambda a=a: [each for each in inbox(hosted) if each.arguments["a"] == a], "the wait")
        status = handle.status()
        [waiting] = status.waiting
        assert (status.status, waiting.signal, listed.tool) == ("running", listed.signal, "arithmetic.add")
        assert "counts towards its timeout" in waiting.message
        handle.signal(listed.signal, answer)
    result = handle.result(60)

    assert (result.state["only"]["answer"], result.steps[0].attempts) == ([200, 403], 1)
    assert inbox(hosted) == []


def test_it_leaves_the_inbox_when_the_run_is_cancelled(hosted):
    handle = hosted.submit(adding())
    wait_for_event(handle, "step.waiting", reason="approval")

    handle.cancel()

    assert (handle.result(60).status, inbox(hosted)) == ("cancelled", [])


@pytest.mark.slow
def test_it_leaves_the_inbox_when_its_attempt_times_out(hosted):
    late_retry = {"error_handling": {"max_retries": 1, "retry_delay": 60}, "timeout": {"per_agent": 4}}
    handle = hosted.submit(adding(late_retry))
    wait_for_event(handle, "step.waiting", reason="approval")

    wait_for_event(handle, "step.retrying", reason="timeout")

    assert inbox(hosted) == []
