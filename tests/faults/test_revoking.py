"""Revoke and Terminate stop one step, and `retry` undoes that."""

import os
import signal

import pytest

from awp_celery.fleet.celery_app.dispatch import step_task_id
from tests.faults.support import graph, loop, talker, turn
from tests.support.fleet import statuses, wait_for_event
from tests.support.folders import OK, asker, complete, delegate, managed
from tests.support.processes import until

pytestmark = pytest.mark.slow

GATE = {"type": "wait", "agent": "", "signal": "go"}


def revoke(fleet, task_id, **options):
    """Gives the replies of the first worker to answer."""
    control = fleet.client._link.dispatcher._app.control
    [reply] = control.revoke(task_id, reply=True, limit=1, timeout=60, **options)
    [answer] = reply.values()
    return answer


def test_a_running_step_stops_and_goes_on_from_its_journal(steady, hold):
    gate = hold(steady.model, lambda call: asker(call) == "sibling" or turn(call) == 2)
    files = graph({"talking": [], "sibling": [], "after": ["talking"]})
    handle = steady.submit(files | {"agents/talking/agent.py": talker("talking", 2)})
    gate.wait_for(2)

    answer = revoke(steady, step_task_id(handle.run_id, "talking"), terminate=True, signal="SIGKILL")
    gate.open()
    result = handle.result(60)

    assert answer == {"ok": f"stopped step talking of run {handle.run_id}"}
    assert statuses(result) == {"talking": "revoked", "sibling": "complete", "after": "dependency_failed"}
    assert (result.status, result.reason, "`retry`" in result.message) == ("partial", "revoked", True)

    handle.retry()
    assert handle.result(60).status == "complete"
    assert [turn(call) for call in steady.model.calls if asker(call) == "talking"] == [1, 2, 2]
    assert steady.askers()["sibling"] == 1


def test_a_waiting_and_a_queued_step_stop(steady):
    handle = steady.submit(graph({"gate": GATE, "far": {"queue": "unserved"}}))
    wait_for_event(handle, "step.waiting", step="gate")

    revoke(steady, [step_task_id(handle.run_id, step) for step in ("gate", "far")])

    assert statuses(handle.result(60)) == {"gate": "revoked", "far": "revoked"}
    assert not steady.server.redis.zcard("awp:waits")


def test_a_managers_turn_stops_with_the_task_that_advanced_its_run(steady, hold):
    done = {"decision": "complete", "final_result": OK, "confidence": 0.9}
    gate = hold(steady.model, answer=done)
    handle = steady.submit(loop())
    gate.wait_for()
    control = steady.client._link.dispatcher._app.control
    [tasks] = control.inspect(limit=1, timeout=60).active().values()
    [task] = [each for each in tasks if each["kwargs"]["run"] == handle.run_id]

    revoke(steady, task["id"], terminate=True)

    assert handle.result(60).reason == "revoked"
    gate.open()
    handle.retry()
    assert wait_for_event(handle, "step.settled", status="complete")


@pytest.mark.parametrize("pool", ["threads"])
def test_neither_a_late_listener_nor_its_saved_ids_undo_a_retry(own):
    flags = ("--statedb", str(own.folder / "state"))
    prompt, late = own.start(), own.add_worker("-Q", "other", *flags).ready()
    control = own.client._link.dispatcher._app.control
    assert len(control.ping(limit=2, timeout=60)) == 2
    handle = own.submit(graph({"gate": GATE}))
    task_id = step_task_id(handle.run_id, "gate")
    wait_for_event(handle, "step.waiting")

    os.kill(late.pid, signal.SIGSTOP)
    revoke(own, task_id)
    assert handle.result(60).reason == "revoked"
    handle.retry()
    wait_for_event(handle, "step.waiting", times=2)
    os.kill(late.pid, signal.SIGCONT)
    until(lambda: "flagged as revoked" in late.log)
    prompt.kill()
    os.kill(late.pid, signal.SIGTERM)
    until(lambda: late.process.exit_code() is not None)

    restarted = own.add_worker(*flags).ready()
    name = f"{restarted.folder.name}@test"
    assert control.inspect([name], timeout=60).revoked() == {name: [task_id]}
    handle.signal("go")
    assert handle.result(60).status == "complete"


@pytest.mark.parametrize("pool", ["threads"])
def test_stamped_headers_revoke_a_submit_and_no_step(own):
    own.start()
    app = own.client._link.dispatcher._app
    name = own.client.deploy(own.write(graph({"only": []})))
    app.control.broadcast(
        "revoke_by_stamped_headers", {"headers": {"batch": "bad"}}, reply=True, limit=1, timeout=60
    )

    for batch in ("bad", "good"):
        submit = app.signature("awp.submit", kwargs={"workflow": name, "task": "Go", "run_id": batch})
        submit.stamp(batch=batch).apply_async(ignore_result=True)

    assert [run.run_id for run in until(own.client.runs)] == ["good"]
    assert own.client.get("good").result(60).status == "complete"


@pytest.mark.parametrize("pool", ["threads"])
def test_a_step_that_was_handed_on_stops_and_frees_its_slot(steady, hold):
    gate = hold(steady.model, lambda call: asker(call) == "second")
    handle = steady.submit(graph({"first": [], "second": ["first"]}))
    gate.wait_for()
    task_id = step_task_id(handle.run_id, "second")

    revoke(steady, task_id, terminate=True)

    assert statuses(handle.result(60)) == {"first": "complete", "second": "revoked"}
    inspect = steady.client._link.dispatcher._app.control.inspect(limit=1, timeout=60)
    until(lambda: not any(inspect.query_task(task_id).values()), "the task to end")
    gate.open()
    handle.retry()
    assert (handle.result(60).status, steady.askers()) == ("complete", {"first": 1, "second": 2})


@pytest.mark.parametrize("pool", ["threads"])
def test_a_subworkflow_stops_with_its_child_run_and_both_go_on(steady, hold):
    gate = hold(steady.model, lambda call: asker(call) == "second")
    inner = {f"inner/{name}": text for name, text in graph({"first": [], "second": ["first"]}).items()}
    handle = steady.submit(graph({"sub": {"agent": "", "subworkflow": "inner"}}, files=inner))
    gate.wait_for()

    revoke(steady, step_task_id(handle.run_id, "sub"))

    assert statuses(handle.result(60)) == {"sub": "revoked"}
    handle.retry()
    gate.open()
    assert (handle.result(60).status, steady.askers()["first"]) == ("complete", 1)


@pytest.mark.parametrize("pool", ["threads"])
def test_a_step_in_a_child_run_is_taken_up_by_a_retry_of_the_root(steady, hold):
    gate = hold(steady.model, lambda call: asker(call) == "second")
    inner = {f"inner/{name}": text for name, text in graph({"first": [], "second": ["first"]}).items()}
    handle = steady.submit(graph({"sub": {"agent": "", "subworkflow": "inner"}}, files=inner))
    gate.wait_for()
    [child] = handle.status().steps[0].child_runs

    revoke(steady, step_task_id(child, "second"))

    assert handle.result(60).status != "complete"
    gate.open()
    handle.retry()
    assert (handle.result(60).status, steady.askers()) == ("complete", {"first": 1, "second": 2})


@pytest.mark.parametrize("pool", ["threads"])
def test_a_delegate_stops_its_loop_and_a_retry_runs_it_alone_again(steady, hold):
    script = managed(delegate("slow", "quick"), complete())
    gate = hold(steady.model, lambda call: asker(call) == "slow", answer=script)
    handle = steady.submit(loop())
    gate.wait_for()
    scheduled = [event.data["spec"]["id"] for event in handle.events() if event.kind == "step.scheduled"]
    [slow] = [step for step in scheduled if "slow" in step]

    revoke(steady, step_task_id(handle.run_id, slow), terminate=True)

    assert statuses(handle.result(60)) == {"slow": "revoked", "quick": "complete"}
    assert steady.askers()["manager"] == 1
    gate.open()
    handle.retry()
    assert (handle.result(60).status, steady.askers()) == ("complete", {"manager": 2, "slow": 2, "quick": 1})


@pytest.mark.parametrize("pool", ["threads"])
def test_a_search_among_many_steps_goes_on_after_the_answer(own):
    own.start()
    handle = own.submit(graph({"gate": GATE}))
    wait_for_event(handle, "step.waiting")
    own.server.redis.zadd("awp:due", {f"other|{number}": 2**50 for number in range(20_000)})

    # A step that does not exist keeps the search going, wherever the other is found.
    answer = revoke(own, [step_task_id(handle.run_id, step) for step in ("gate", "absent")])

    assert "the search goes on" in answer["ok"]
    assert statuses(handle.result(60)) == {"gate": "revoked"}
