"""A function marked `once` acts once for a step."""

import asyncio
import base64
import inspect
import json
import textwrap
from types import SimpleNamespace

import pytest

from awp_celery import AwpError, once
from awp_celery.testing import Answer
from tests.metered.support import CLIENT, answer_of
from tests.support.fleet import wait_for_event
from tests.support.folders import NO_RETRIES, QUICK_RETRY, graph_files
from tests.support.tools import calling, with_tools

HEAD = """
import asyncio, dataclasses, datetime, decimal, os, threading, uuid
from awp_celery import OutcomeUnknown, ToolRefused, once

def note(*words):
    with open(BOOK, "a") as book:
        print(*words, file=book)

def first_time(name):
    is_first = not os.path.exists(BOOK + name)
    open(BOOK + name, "w").close()
    return is_first

@once(approval=True)
def wait():
    note("approved")
"""


@pytest.fixture
def book(tmp_path):
    (tmp_path / "book").touch()
    return tmp_path / "book"


def marked(book, definitions, lines, execution=NO_RETRIES):
    body = textwrap.indent(textwrap.dedent(lines).strip(), " " * 8)
    code = (
        f"{CLIENT}\nBOOK = {str(book)!r}\n{HEAD}\n{textwrap.dedent(definitions)}\n"
        f"class Agent:\n    def run(self, task, state):\n{body}\n"
        "        return {'only': {'answer': answer, 'confidence': 1}}\n"
    )
    return graph_files({"only": []}, code={"only": code}, execution=execution)


def decided(handle, answer=None):
    """Decide on the approval that the run waits for, and give the run's result."""
    waiting = json.loads(wait_for_event(handle, "step.waiting", reason="approval").data["details"])
    handle.signal(waiting["signal"], answer)
    return handle.result(60)


def noted(book):
    return book.read_text().splitlines()


def test_outside_a_run_it_is_a_plain_call_with_the_functions_own_face():
    @once(approval=True)
    def pay(order: int, *, note: str = "") -> str:
        """Pays an order."""
        return once.key()

    @once
    async def fetch(url: str) -> str:
        return url

    assert (pay.__name__, pay.__doc__) == ("pay", "Pays an order.")
    assert str(inspect.signature(pay)) == "(order: int, *, note: str = '') -> str"
    assert pay(1) != pay(1)
    assert (inspect.iscoroutinefunction(fetch), asyncio.run(fetch("a"))) == (True, "a")
    with pytest.raises(AwpError, match="outside a function"):
        once.key()
    with pytest.raises(TypeError, match="returns its value"):
        once(lambda: (yield))


def test_a_replay_gets_values_and_errors_of_the_same_types(hosted, book):
    definitions = """
        @dataclasses.dataclass
        class Receipt:
            amount: decimal.Decimal
            at: datetime.datetime

        class Declined(Exception):
            def __init__(self, code, *, reason):
                super().__init__(f"{code}: {reason}")
                self.code, self.lock = code, threading.Lock()

        @once
        def pay(order):
            note("pay", order)
            if order == 2:
                raise Declined(51, reason="no funds")
            if order == 3:
                open("/no/such/file")
            return Receipt(decimal.Decimal("19.90"), datetime.datetime.now()), {uuid.uuid4()}

        @once
        async def stamp(context):
            note("stamp")
            return uuid.uuid4()
    """
    lines = """
        seen = [pay(1), pay(order=1), asyncio.run(stamp(object()))]
        for order in (2, 3):
            try:
                pay(order)
            except (Declined, FileNotFoundError) as error:
                seen.append((type(error), str(error), getattr(error, "code", None)))
        note("saw", seen)
        answer = wait()
    """

    result = decided(hosted.submit(marked(book, definitions, lines)))

    *acts, first, again, approved = noted(book)
    assert (acts, approved) == (["pay 1", "pay 1", "stamp", "pay 2", "pay 3"], "approved")
    assert first == again and "Decimal('19.90')" in first and "'51: no funds', 51" in first
    assert (result.status, list(result.warnings)) == ("complete", [])


def test_a_refused_approval_raises_and_the_function_is_not_called(hosted, book):
    lines = "try:\n    wait()\nexcept ToolRefused as refused:\n    answer = [refused.status, str(refused)]"

    result = decided(hosted.submit(marked(book, "", lines)), {"approved": False, "reason": "Too dear."})

    assert (answer_of(result)[0], "Too dear." in answer_of(result)[1], noted(book)) == (403, True, [])


def test_an_approval_waits_for_other_marked_calls_and_what_they_asked_is_not_missed(hosted, book):
    hosted.model.script = "Yes."
    definitions = """
        @once
        async def slow():
            await asyncio.sleep(0.2)
            note("slow", ask("Inside?"))
            open("output/made.txt", "w").write("made")

        @once(approval=True)
        async def risky():
            note("risky")

        async def both():
            await asyncio.gather(slow(), risky())
    """
    lines = "asyncio.run(both())\nanswer = [ask('After?'), open('output/made.txt').read()]"

    result = decided(hosted.submit(marked(book, definitions, lines)))

    assert (noted(book), answer_of(result)) == (["slow Yes.", "risky"], ["Yes.", "made"])
    assert (len(hosted.model.calls), list(result.warnings)) == (2, [])


@pytest.mark.parametrize("repeatable", [False, True])
def test_a_call_that_was_cut_off_is_made_again_only_if_it_is_repeatable(hosted, book, repeatable):
    definitions = f"""
        @once(repeatable={repeatable})
        def pay():
            note(once.key())
            if first_time("pay"):
                os._exit(1)
    """

    result = hosted.run(marked(book, definitions, "answer = pay()", QUICK_RETRY))

    key, *again = noted(book)
    if repeatable:
        assert (result.status, again) == ("complete", [key])
    else:
        assert (result.steps[0].reason, again) == ("outcome_unknown", [])
        assert "repeatable=True" in result.warnings[0]


def test_it_holds_when_a_bad_answer_starts_the_step_afresh(hosted, book):
    definitions = "@once\ndef pay(order):\n    note('pay', order)\n    return uuid.uuid4().hex"
    lines = """
        answer = pay(1)
        note(answer)
        if first_time("run"):
            return {"only": {"confidence": 7}}
        pay(2)
    """

    result = hosted.run(marked(book, definitions, lines, QUICK_RETRY))

    assert noted(book) == ["pay 1", answer_of(result), answer_of(result), "pay 2"]


def test_a_secret_in_a_value_is_not_stored_and_comes_back(hosted, book):
    definitions = "@once\ndef fetch():\n    return {'token': 'the-workers-' + 'openai-key'}"

    handle = hosted.submit(marked(book, definitions, "note(fetch()['token'])\nanswer = wait()"))

    assert decided(handle).status == "complete"
    assert noted(book)[:2] == ["the-workers-openai-key"] * 2
    records = [
        json.loads(each)
        for each in hosted.server.redis.hvals(f"awp:journal:{handle.run_id}")
        if b"pickled" in each
    ]
    assert records and not any(b"openai-key" in base64.b64decode(each["pickled"]["data"]) for each in records)


def test_a_value_that_cannot_be_kept_is_returned_and_warned_of(hosted, book):
    result = hosted.run(
        marked(book, "@once\ndef lock():\n    return threading.Lock()", "answer = lock().locked()")
    )

    assert (answer_of(result), "cannot be pickled" in result.warnings[0]) == (False, True)


def test_it_works_in_a_custom_tool(hosted, book):
    tool = f"""BOOK = {str(book)!r}\n{HEAD}
from fastmcp import FastMCP

@FastMCP().tool("shop.pay")
@once
def pay(order: int):
    note("pay", order)
    return order
"""
    hosted.model.script = calling(("shop.pay", {"order": 1}), ("shop.pay", {"order": 1}))
    keys = {"model": {"name": "gpt-6-luna"}, **with_tools("shop.*")}

    result = hosted.run(graph_files({"only": []}, agents={"only": keys}, files={"tools/shop.py": tool}))

    assert ([each["data"] for each in result.state["only"]["results"]], noted(book)) == (
        [1, 1],
        ["pay 1"] * 2,
    )


CONTEXT = """
    @dataclasses.dataclass
    class RunContext:
        deps: object
        tool_call_id: str
    RunContext.__module__ = "pydantic_ai"

    @once
    def refund(ctx):
        note("refund", ctx.deps["customer"])
        return ctx.deps["customer"]
"""


@pytest.mark.parametrize("more", ["", ", 'request': uuid.uuid4()"])
def test_agents_that_work_for_different_people_get_their_own_calls_in_any_order(hosted, book, more):
    lines = f"""
        def serve(name):
            return refund(RunContext({{'customer': name{more}}}, f"call_{{name}}"))
        if first_time("run"):
            serve("ann")
            wait()
        answer = [serve("bob"), serve("ann")]
    """

    result = decided(hosted.submit(marked(book, CONTEXT, lines)))

    assert (answer_of(result), noted(book)) == (["bob", "ann"], ["refund ann", "refund bob"])


def test_a_random_id_in_a_context_does_not_make_a_call_new_when_the_step_starts_afresh(hosted, book):
    lines = """
        answer = refund(RunContext({"customer": "ann", "request": uuid.uuid4()}, uuid.uuid4().hex))
        if first_time("run"):
            return {"only": {"confidence": 7}}
    """

    result = hosted.run(marked(book, CONTEXT, lines, QUICK_RETRY))

    assert (answer_of(result), noted(book)) == ("ann", ["refund ann"])


def test_who_approves_is_shown_the_arguments_and_not_the_context(hosted, book):
    definitions = textwrap.dedent(CONTEXT) + "@once(approval=True)\ndef pay(ctx, cents): pass"

    handle = hosted.submit(marked(book, definitions, "pay(RunContext('private', 'call'), 5)"))

    waiting = wait_for_event(handle, "step.waiting", reason="approval")
    assert json.loads(waiting.data["details"])["arguments"] == {"cents": 5}


def test_above_a_decorator_that_registers_a_tool_it_is_an_error():
    agent = SimpleNamespace(tool_plain=lambda function: function)

    @agent.tool_plain
    @once
    def below():
        return "called"

    with pytest.raises(TypeError, match=r"below `@agent\.tool_plain`"):

        @once(approval=True)
        @agent.tool_plain
        def above():
            pass

    assert once(below.__wrapped__)() == "called"


def test_a_repeatable_call_that_hid_a_caps_refusal_is_made_again_under_a_higher_cap(hosted, book):
    hosted.model.script = Answer("Fine.", output_tokens=1500)
    definitions = """
        @once(repeatable=True)
        def research(topic):
            try:
                return ask(topic)
            except RuntimeError:
                return "Sorry."
    """
    handle = hosted.submit(
        marked(book, definitions, "answer = [research(x) for x in 'abc']"), max_tokens=4000
    )
    assert handle.result(60).reason == "budget_exhausted"

    assert answer_of(handle.retry(max_tokens=50_000).result(60)) == ["Fine."] * 3


def test_a_call_that_a_cap_made_fail_for_good_is_warned_of(hosted, book):
    result = hosted.run(marked(book, "@once\ndef research():\n    ask('Why?')", "research()"), max_tokens=100)

    assert (result.reason, "`retry` gets the same error" in result.warnings[0]) == ("budget_exhausted", True)


def test_an_approval_inside_another_marked_function_is_refused_with_a_warning(hosted, book):
    definitions = """
        @once
        def sub_agent():
            try:
                wait()
            except ToolRefused as refused:
                return refused.status
    """

    result = hosted.run(marked(book, definitions, "answer = sub_agent()"))

    assert (answer_of(result), noted(book)) == (409, [])
    assert "wait needs a person's approval" in result.warnings[0]
