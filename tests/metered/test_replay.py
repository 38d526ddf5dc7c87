"""No call of a library is bought twice, and no token outlives its step."""

import json
import os
import signal
from itertools import count

import pytest

from awp_celery.testing import Answer
from tests.faults.support import Gate
from tests.metered import plain_client
from tests.metered.support import answer_of, calling_agent, calling_command, spoken
from tests.support.fleet import wait_for_event
from tests.support.processes import until
from tests.support.tools import with_tools

APPROVAL = {"security": {"approval": {"tools": ["arithmetic.add"]}}}
WAIT = "from awp.runtime import ToolRegistry; ToolRegistry().call('arithmetic.add', {'a': 1, 'b': 2})"


def numbered(**how):
    numbers = count(1)
    return lambda call: Answer(f"reply {next(numbers)}", **how)


def replayed(fleet, lines):
    """Run lines that hold WAIT, and approve that call, so that they run again from the top."""
    files = calling_agent(lines.replace("WAIT", WAIT), manifest=APPROVAL, agents={"only": with_tools()})
    handle = fleet.submit(files)
    waiting = wait_for_event(handle, "step.waiting", reason="approval")
    handle.signal(json.loads(waiting.data["details"])["signal"])
    return handle.result(60)


@pytest.mark.parametrize("wire", ["chat", "responses", "messages"])
def test_a_replay_gets_the_same_bytes_streamed_or_not(hosted, tmp_path, wire):
    hosted.model.script = numbered(tool_calls=[("look", {"at": "é"})], thinking_tokens=9)
    book = tmp_path / "book"

    result = replayed(
        hosted,
        f"""
        answer = [post({wire!r}, body_for({wire!r}, "Hi", stream=stream))[2] for stream in (True, False, True)]
        print(json.dumps(answer), file=open({str(book)!r}, "a"), flush=True)
        WAIT
        """,
    )

    first, again = map(json.loads, book.read_text().splitlines())
    assert (first, len(hosted.model.calls), list(result.warnings)) == (again, 3, [])
    assert [spoken(text)[:7] for text in first] == ["reply 1", "reply 2", "reply 3"]


def test_calls_in_any_order_get_their_own_replies_and_a_wait_loses_none_in_flight(hosted):
    hosted.model.script = lambda call: Answer(call.prompt.upper(), delay=0.3 if call.prompt == "slow" else 0)

    result = replayed(
        hosted,
        """
        import random, time
        from concurrent.futures import ThreadPoolExecutor
        slow = start("chat", body_for("chat", "slow"))
        words = random.SystemRandom().sample(list("abcdefgh"), 8)
        with ThreadPoolExecutor(8) as pool:
            answer = dict(zip(words, pool.map(ask, words)))
        WAIT
        answer["slow"] = json.load(slow.getresponse())["choices"][0]["message"]["content"]
        """,
    )

    assert answer_of(result) == {word: word.upper() for word in [*"abcdefgh", "slow"]}
    assert (len(hosted.model.calls), result.usage.estimated_tokens, list(result.warnings)) == (9, 0, [])


def test_a_prompt_that_changes_in_a_replay_is_a_warning(hosted):
    result = replayed(hosted, "import uuid\nanswer = ask(f'Call {uuid.uuid4()}')\nWAIT")

    assert "asked something new" in result.warnings[0]


@pytest.mark.parametrize("stream", [False, True])
def test_a_librarys_timeouts_and_retries_buy_one_call(hosted, stream):
    hosted.model.script = numbered(delay=0.5)

    result = hosted.run(
        calling_agent(f"""
            answer = []
            while not answer or answer[-1] == "late":
                connection = start("chat", body_for("chat", "Hi", stream={stream}), timeout=0.1)
                try:
                    answer.append(connection.getresponse().read().decode())
                except TimeoutError:
                    connection.close()
                    answer.append("late")
            answer.append(ask("Hi"))
        """)
    )

    first_try, *_, last_try, asked_again = answer_of(result)
    assert (first_try, spoken(last_try), asked_again) == ("late", "reply 1", "reply 2")
    assert len(hosted.model.calls) == 2


def told_credentials(folder):
    """Lines that write the step's address and token to a file named after its task."""
    path = f"{str(folder)!r} + '/' + task"
    return f"""
        json.dump([os.environ["OPENAI_BASE_URL"], os.environ["OPENAI_API_KEY"]], open({path} + ".new", "w"))
        os.rename({path} + ".new", {path})
        answer = ask("held")
    """


def status_with(address, token):
    return plain_client.post("chat", plain_client.body_for("chat", "outside"), base=address, key=token)[0]


def test_a_token_is_refused_for_another_step_and_after_its_own_has_ended(hosted, tmp_path):
    hosted.model.script = gate = Gate(lambda call: call.prompt == "held")
    handles = [hosted.submit(calling_agent(told_credentials(tmp_path)), name) for name in ("one", "two")]
    gate.wait_for(2)
    (address, token), (other_address, _) = (
        json.loads((tmp_path / name).read_text()) for name in ("one", "two")
    )

    assert (status_with(address, token), status_with(other_address, token)) == (200, 401)

    gate.open()
    assert [handle.result(60).status for handle in handles] == ["complete"] * 2
    assert (status_with(address, token), status_with(address, "a-key-of-its-own")) == (401, 401)
    assert len(hosted.model.calls) == 3


@pytest.mark.slow
def test_a_token_is_refused_once_its_lease_is_lost(own, tmp_path):
    own.model.script = gate = Gate(lambda call: call.prompt == "held")
    [frozen] = own.add_workers(1)
    handle = own.submit(calling_agent(told_credentials(tmp_path)), "one")
    gate.wait_for(1)
    address, token = json.loads((tmp_path / "one").read_text())

    os.kill(frozen.pid, signal.SIGSTOP)
    own.add_workers(1)
    gate.wait_for(2)
    os.kill(frozen.pid, signal.SIGCONT)

    assert status_with(address, token) == 401
    gate.open()
    assert handle.result(60).status == "complete"
    assert [call.prompt for call in own.model.calls] == ["held", "held"]


def test_a_cancel_ends_the_calls_in_flight(hosted):
    hosted.model.script = Answer("Never.", delay=60)
    handle = hosted.submit(calling_agent("answer = ask('Hi')"))
    hosted.model.wait_for(1)

    handle.cancel()

    assert handle.result(60).status == "cancelled"
    until(lambda: hosted.model.calls[0].abandoned, "the call is dropped")


@pytest.mark.slow
def test_a_repeatable_command_is_replayed_after_a_kill_within_its_ceiling(own):
    own.model.script = gate = Gate(lambda call: len(own.model.calls) == 3, numbered())
    [first] = own.add_workers(1)
    handle = own.submit(
        calling_command("answer = [ask('Hi', max_tokens=99) for _ in range(3)]", repeatable=True)
    )
    gate.wait_for(1)

    first.kill()
    own.add_workers(1)

    result = handle.result(60)
    gate.open()
    assert (answer_of(result), len(own.model.calls)) == (["reply 1", "reply 2", "reply 3"], 4)
    assert result.usage.estimated_tokens < 1000
