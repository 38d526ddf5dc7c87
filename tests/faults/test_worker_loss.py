"""Workers that are killed, frozen or shut down."""

import os
import signal
import time
from collections import Counter
from itertools import count

import pytest

from awp_celery.testing import Answer
from tests.faults.support import PoolFleet, agent, graph, kinds, loop, talker, turn
from tests.support.fleet import statuses, wait_for_event
from tests.support.folders import OK, asker, complete, delegate, managed, turn_of, write
from tests.support.processes import processes_with, until


def numbered():
    """Answers that differ each time, so that a result shows which of two equal calls it came from."""
    numbers = count(1)
    return lambda call: f"reply {next(numbers)}"


def sent(fleet):
    return Counter((asker(call), turn(call)) for call in fleet.model.calls)


def test_repeated_kills_repeat_only_the_calls_in_flight(own, hold):
    kills = [("left", 2), ("left", 3), ("last", 2)]
    reply, doomed = numbered(), list(kills)

    def first_time(call):
        return doomed and doomed[0] == (asker(call), turn(call)) and doomed.pop(0)

    gate = hold(own.model, first_time, reply)
    own.start_many(2)
    code = {name: talker(name, 3) for name in ("first", "left", "last")}
    handle = own.submit(graph({"first": [], "left": ["first"], "last": ["left"]}, code=code))
    for number, (name, _) in enumerate(kills, 1):
        gate.wait_for(number)
        starts = [event for event in handle.events() if event.kind == "step.started"]
        assert starts[-1].data["step"] == name
        own.holder(starts[-1]).kill()
        if number < len(kills):
            own.start()
    result = handle.result(60)

    assert result.status == "complete"
    assert sent(own) == {(name, n): 1 + ((name, n) in kills) for name in code for n in (1, 2, 3)}
    assert [each for name in code for each in result.state[name]["heard"]] == [
        f"reply {n}" for n in range(1, 10)
    ]
    assert [step.attempts for step in result.steps] == [1, 1, 1]
    assert own.balances(handle.run_id)["tokens"].reserved == 0
    assert result.usage.tokens - result.usage.estimated_tokens == own.model.billed_tokens


def test_kills_in_a_delegation_round_and_in_the_managers_turn(own, hold):
    script = managed(delegate("quick", "slow"), complete())
    seen = Counter()

    def first_time(call):
        who = (asker(call), asker(call) == "manager" and turn_of(call))
        seen[who] += 1
        return seen[who] == 1 and who in (("slow", False), ("manager", 2))

    gate = hold(own.model, first_time, script)
    worker = own.start()
    handle = own.submit(loop())
    wait_for_event(handle, "step.settled", step="turn-1/quick")
    for number in (1, 2):
        gate.wait_for(number)
        worker.kill()
        worker = own.start()

    assert handle.result(60).status == "complete"
    assert seen == {("manager", 1): 1, ("quick", False): 1, ("slow", False): 2, ("manager", 2): 2}


@pytest.mark.slow
def test_a_manager_that_is_killed_while_it_reads_goes_on_from_its_last_page(own, hold):
    long = {"findings": "Cedar grows slowly. " * 1000 + "THE-END", "confidence": 0.9}
    before = managed(delegate(*"abcde"), worker=long)
    pages_read = []

    def script(call):
        if asker(call) != "manager" or turn_of(call) == 1:
            return before(call)
        pages_read.append(len(call.tool_results))
        if len(call.tool_results) == 2:
            return complete()
        path = f"workspace/context/{'ab'[len(call.tool_results)]}.json"
        return Answer(tool_calls=[("file.read", {"path": path, "offset": 19_000})])

    first_time = iter([True])
    gate = hold(own.model, lambda call: len(call.tool_results) == 1 and next(first_time, False), script)
    worker = own.start()
    handle = own.submit(loop())
    gate.wait_for(1)
    worker.kill()
    own.start()

    assert handle.result(60).status == "complete"
    assert pages_read == [0, 1, 2]
    assert ["THE-END" in page["data"]["content"] for page in own.model.calls[-1].tool_results] == [True, True]
    assert own.balances(handle.run_id)["tool_calls"].committed == 2


def test_a_thawed_worker_has_its_write_refused(own, hold):
    stale = hold(own.model, answer={"answer": "stale", "confidence": 1})
    own.start_many(2)
    handle = own.submit(graph({"only": []}))
    stale.wait_for()
    frozen = own.holder(wait_for_event(handle, "step.started"))
    os.killpg(frozen.pid, signal.SIGSTOP)
    fresh = hold(own.model, answer={"answer": "fresh", "confidence": 1})
    stale.open()  # its reply waits in the frozen worker's socket
    fresh.wait_for()

    before = list(handle.events())
    os.killpg(frozen.pid, signal.SIGCONT)
    until(lambda: "ignored" in frozen.log, "the thawed worker to give the step up")
    assert list(handle.events()) == before
    fresh.open()
    result = handle.result(60)

    assert result.state["only"]["answer"] == "fresh"
    assert (len(own.model.calls), kinds(handle)["step.settled"]) == (2, 1)
    assert result.usage.tokens >= own.model.billed_tokens


@pytest.mark.slow
def test_default_settings_take_a_step_over_within_4_seconds(tmp_path, hold):
    with PoolFleet(tmp_path, "threads") as fleet:
        gate = hold(fleet.model)
        fleet.start_many(2)
        handle = fleet.submit(graph({"only": []}))
        gate.wait_for()
        started = wait_for_event(handle, "step.started")
        killed_at = time.time()
        fleet.holder(started).kill()
        again = wait_for_event(handle, "step.started", times=2)
        gate.open()

        assert again.data["worker"] != started.data["worker"]
        assert again.at.timestamp() - killed_at < 4
        assert handle.result(60).status == "complete"


SLOW_START = "import sys, time\nif 'awp_celery.fleet.last_try' in sys.orig_argv: time.sleep(4)"


def supervise(fleet, handle):
    """Replace each worker that dies, as a process manager would, until the run has ended."""
    while True:
        until(lambda: handle.status().ended or fleet.workers[-1].process.exit_code() is not None)
        if handle.status().ended:
            return
        fleet.add_worker("-P", fleet.pool, "-c", "4")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("last_blow", "reason"),
    [("SIGKILL", "worker_lost"), ("SIGSTOP", "timeout")],
    ids=["killing", "then_freezing"],
)
def test_a_step_that_keeps_killing_its_worker_fails_alone(own, hold, tmp_path, last_blow, reason):
    own.env["AWP_WEDGE_GRACE_SECONDS"] = "0.3"
    if reason == "timeout":  # which must not count the time that the last try's process takes to start
        own.env["PYTHONPATH"] += os.pathsep + str(write(tmp_path / "site", {"sitecustomize.py": SLOW_START}))
    tries = tmp_path / "tries"
    poison = agent(
        f"with open({str(tries)!r}, 'a') as file: file.write('x')",
        f"os.kill(os.getppid(), signal.{last_blow} if os.path.getsize({str(tries)!r}) == 3 else signal.SIGKILL)",
        "time.sleep(600)",
    )
    gate = hold(own.model)
    own.start()
    innocent = own.submit(graph({"innocent": []}))
    gate.wait_for()
    handle = own.submit(
        graph({"poison": {"timeout": 600 if last_blow == "SIGKILL" else 3}}, code={"poison": poison})
    )
    supervise(own, handle)
    gate.open()

    assert statuses(handle.status()) == {"poison": reason}
    assert tries.read_text() == "xxx"
    assert innocent.result(60).state["innocent"] == OK
    assert innocent.status().steps[0].attempts == 1
    until(
        lambda: not [argv for argv in processes_with(own.folder) if "awp_celery.fleet.last_try" in argv],
        timeout=10,
    )


def test_warm_shutdown_records_the_call_in_flight_and_hands_the_step_on(own, hold):
    gate = hold(own.model, lambda call: turn(call) == 2, numbered())
    leaving = own.start(slots=1)
    handle = own.submit(
        graph({"long": [], "queued": []}, code={name: talker(name, 4) for name in ("long", "queued")})
    )
    gate.wait_for()
    os.kill(leaving.pid, signal.SIGTERM)
    until(lambda: "Draining" in leaving.log)
    gate.open()

    assert leaving.process.wait(30) == 0
    assert sent(own) == {("long", 1): 1, ("long", 2): 1}
    own.start()
    result = handle.result(60)
    assert result.status == "complete"
    assert sent(own) == {(name, n): 1 for name in ("long", "queued") for n in (1, 2, 3, 4)}
    assert kinds(handle)["step.lost"] == 0
    own.assert_ledger_equals_bill(result)
