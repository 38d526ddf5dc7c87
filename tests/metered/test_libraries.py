"""Agents on the real libraries, through a kill and up to a cap."""

import pytest

from awp_celery.testing import Answer
from tests.faults.support import Gate
from tests.metered.libraries import LIBRARIES, clerk_in_javascript, clerk_on
from tests.metered.support import ANTHROPIC_KEY, OPENAI_KEY, answer_of
from tests.metered.test_once import decided, marked, noted

pytestmark = pytest.mark.slow

CAP = 12_000


def paying(invoices, **fields):
    """A script that has this many invoices paid, one in each turn."""

    def script(call):
        paid = len(call.tool_results)
        if paid == invoices:
            return "All are paid."
        return Answer(tool_calls=[("pay", {"invoice": f"A-{paid}"})], **fields)

    return script


def killed_in_the_third_turn(fleet, files):
    fleet.model.script = gate = Gate(lambda call: len(call.tool_results) == 2, paying(3))
    [first] = fleet.add_workers(1)
    handle = fleet.submit(files, max_tokens=200_000)
    gate.wait_for(1)
    first.kill()
    gate.open()
    fleet.add_workers(1)
    return handle.result(120)


def check_only_the_call_in_flight_was_repeated(fleet, result):
    assert (answer_of(result), list(result.warnings)) == ("All are paid.", [])
    assert [len(call.tool_results) for call in fleet.model.calls] == [0, 1, 2, 2, 3]
    keys = {call.headers.get("x-api-key") or call.headers["authorization"] for call in fleet.model.calls}
    assert keys in ({ANTHROPIC_KEY}, {f"Bearer {OPENAI_KEY}"})


def check_the_cap_ended_it(fleet, result):
    assert result.reason == "budget_exhausted", (result.message, result.steps)
    assert CAP * 0.7 < fleet.model.billed_tokens == result.usage.tokens <= CAP


@pytest.mark.parametrize("library", LIBRARIES)
def test_a_kill_repeats_no_recorded_call_and_no_payment(own, tmp_path, library):
    result = killed_in_the_third_turn(own, clerk_on(library, tmp_path / "book"))

    check_only_the_call_in_flight_was_repeated(own, result)
    assert (tmp_path / "book").read_text().split() == ["A-0", "A-1", "A-2"]


@pytest.mark.parametrize("library", LIBRARIES)
def test_an_agent_that_never_stops_ends_at_the_cap(hosted, tmp_path, library):
    hosted.model.script = paying(1000, output_tokens=1500)

    result = hosted.run(clerk_on(library, tmp_path / "book"), max_tokens=CAP)

    check_the_cap_ended_it(hosted, result)


@pytest.mark.needs("node-packages")
def test_a_command_in_javascript_repeats_no_recorded_call_after_a_kill(own):
    result = killed_in_the_third_turn(own, clerk_in_javascript(max_tokens=100_000))

    check_only_the_call_in_flight_was_repeated(own, result)


@pytest.mark.needs("node-packages")
def test_a_command_in_javascript_ends_at_its_ceiling(hosted):
    hosted.model.script = paying(1000, output_tokens=1500)

    result = hosted.run(clerk_in_javascript(max_tokens=CAP))

    check_the_cap_ended_it(hosted, result)


SIDE_BY_SIDE = """
    from pydantic_ai import Agent as Clerk, RunContext

    clerk = Clerk("anthropic:claude-sonnet-5-5", deps_type=dict)

    @clerk.tool
    @once
    def refund(ctx: RunContext[dict]) -> str:
        note(ctx.deps["customer"])
        return ctx.deps["customer"]

    def serve(name):
        return clerk.run_sync(f"Serve {name}", deps={"customer": name}).output
"""


def test_a_librarys_context_tells_whose_call_a_record_is(hosted, tmp_path):
    hosted.model.script = lambda call: (
        call.tool_results[0] if call.tool_results else Answer(tool_calls=[("refund", {})])
    )
    lines = """
        names = ["ann", "bob"] if first_time("run") else ["bob", "ann"]
        answer = {name: serve(name) for name in names}
        wait()
    """

    result = decided(hosted.submit(marked(tmp_path / "book", SIDE_BY_SIDE, lines)))

    assert answer_of(result) == {"ann": "ann", "bob": "bob"}
    assert (noted(tmp_path / "book"), len(hosted.model.calls)) == (["ann", "bob", "approved"], 4)
