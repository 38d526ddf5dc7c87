"""Cancel stops what is in flight, admits nothing new, and needs no worker."""

import json
import os
import signal
import subprocess

import pytest

from tests.faults.support import agent, graph, kinds, loop
from tests.support.fleet import statuses, wait_for_event
from tests.support.folders import OK, asker, complete, delegate, managed, write
from tests.support.processes import COMMAND, processes_with, until

CHAIN = {"first": [], "second": ["first"], "third": ["second"]}


def test_cancel_stops_calls_and_code_in_flight(steady, hold):
    gate = hold(steady.model, lambda call: asker(call) == "calling")
    stubborn = agent("signal.signal(signal.SIGTERM, signal.SIG_IGN)", "subprocess.run(['sleep', '600'])")
    nodes = {"done": [], "calling": [], "busy": [], "after": ["calling"]}
    handle = steady.submit(graph(nodes, code={"busy": stubborn}))
    scratch = steady.workers[0].folder / "scratch" / "awp-step"
    gate.wait_for()
    wait_for_event(handle, "step.settled", step="done")
    until(lambda: ["sleep", "600"] in processes_with(scratch))

    result = handle.cancel()
    assert result.status == "cancelled"
    assert [step.status for step in result.steps] == ["complete", "cancelled", "cancelled", "skipped"]
    assert result.state["done"] == OK
    until(lambda: gate.held[0].abandoned and not processes_with(scratch), "the work to stop", timeout=10)
    assert steady.askers() == {"done": 1, "calling": 1}
    assert steady.balances(handle.run_id)["tokens"].reserved == 0
    assert handle.status() == result


def test_cancel_reaches_delegated_workers_running_and_queued(steady, hold):
    names = [f"part_{number}" for number in range(9)]
    gate = hold(steady.model, lambda call: asker(call) != "manager", managed(delegate(*names), complete()))
    handle = steady.submit(loop(budget={"max_workers_per_iteration": 9}))
    gate.wait_for(6)

    assert steady.command("cancel", handle.run_id).returncode == 0
    assert statuses(handle.status()) == dict.fromkeys(names, "cancelled")
    until(lambda: all(call.abandoned for call in gate.held), "the calls to stop", timeout=10)
    until(lambda: not steady.server.redis.exists("awp", "unacked.awp"), "the queue to drain")
    assert len(steady.model.calls) == 1 + 6


def test_cancel_with_no_worker_up_holds_when_one_returns(own, hold):
    gate = hold(own.model, lambda call: asker(call) == "second")
    worker = own.start()
    begun = own.submit(graph(CHAIN))
    gate.wait_for()
    worker.kill()
    pending = own.submit(graph(CHAIN))
    results = [begun.cancel(), pending.cancel()]
    assert [result.status for result in results] == ["cancelled", "cancelled"]
    assert results[0].state["first"] == OK

    own.start()
    assert own.run(graph({"later": []})).status == "complete"
    assert own.askers() == {"first": 1, "second": 1, "later": 1}
    assert [begun.status(), pending.status()] == results
    assert kinds(pending)["step.started"] == 0


def run_until_ctrl_c(folder, env, wait):
    """Sends SIGINT to `run` once `wait(process)` returns. Gives its exit code and the result that it printed."""
    argv = [*COMMAND, "run", str(folder), "-t", "a task", "--json"]
    with subprocess.Popen(
        argv,
        env=env,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background job ignores it
    ) as process:
        try:
            wait(process)
            process.send_signal(signal.SIGINT)
            printed, said = process.communicate(timeout=30)
        finally:
            process.kill()
    assert printed, said
    return process.returncode, json.loads(printed)


def interrupt_run(folder, env, gate):
    code, printed = run_until_ctrl_c(folder, env, lambda _: gate.wait_for())
    assert (code, printed["status"], printed["state"]["first"]) == (1, "cancelled", OK)
    until(lambda: gate.held[0].abandoned, "the call to stop", timeout=10)


def test_ctrl_c_cancels_and_prints_what_was_finished(steady, hold):
    gate = hold(steady.model, lambda call: asker(call) == "second")
    interrupt_run(steady.write(graph(CHAIN)), {**os.environ, "AWP_REDIS_URL": steady.server.url}, gate)
    assert steady.askers() == {"first": 1, "second": 1}


@pytest.mark.slow
def test_ctrl_c_in_an_embedded_run_leaves_no_process(model, hold, tmp_path, home):
    gate = hold(model, lambda call: asker(call) == "second")
    interrupt_run(write(tmp_path / "workflow", graph(CHAIN)), os.environ, gate)
    until(lambda: not processes_with(home), "the server and worker to end", timeout=10)


def test_ctrl_c_as_soon_as_the_run_is_named_cancels_it_too(steady, hold):
    def until_named(process):
        assert process.stderr.readline().startswith("Run ")

    hold(steady.model)
    env = {**os.environ, "AWP_REDIS_URL": steady.server.url}
    code, printed = run_until_ctrl_c(steady.write(graph(CHAIN)), env, until_named)
    assert (code, printed["status"]) == (1, "cancelled")
