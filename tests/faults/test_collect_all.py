"""A round collects every member, whatever becomes of the others."""

import os
import signal

from awp_celery import Client
from awp_celery.testing import Drip, Failure
from tests.faults.support import agent, graph, loop
from tests.support.fleet import statuses
from tests.support.folders import OK, asker, complete, delegate, managed, turn_of
from tests.support.processes import processes_with, until

# Neither sorted nor in the order they finish.
NAMES = [f"part_{number:02}" for number in range(16, 0, -1)]


def hangs(marks):
    """It outlives SIGTERM, and so does the child it starts."""
    return agent(
        "signal.signal(signal.SIGTERM, signal.SIG_IGN)",
        "subprocess.Popen(['sleep', '600'])",
        f"signal.signal(signal.SIGTERM, lambda *_: open({str(marks / 'sigterm')!r}, 'w').close())",
        "time.sleep(600)",
    )


def assert_collected(fleet, result, faults):
    assert list(statuses(result).items()) == [(name, faults.get(name, "complete")) for name in NAMES]
    assert all(step.message for step in result.steps if step.name in faults)
    assert {name: fleet.askers()[name] for name in NAMES if name not in faults} == {
        name: 1 for name in NAMES if name not in faults
    }
    assert [name for name in NAMES if result.state[name] == OK] == [
        name for name in NAMES if name not in faults
    ]
    assert processes_with(fleet.workers[0].folder / "scratch" / "awp-step") == []
    with Client(fleet.server.url) as fresh:
        assert fresh.get(result.run_id).status() == result


def test_sixteen_agents_with_a_hang_an_exit_and_garbage(steady, tmp_path):
    hanging, exiting, garbling = NAMES[0], NAMES[5], NAMES[10]
    steady.model.script = lambda call: "<<garbage>>" if asker(call) == garbling else OK
    code = {hanging: hangs(tmp_path), exiting: agent("subprocess.Popen(['sleep', '600'])", "os._exit(7)")}
    handle = steady.submit(
        graph({name: {"timeout": 2} if name == hanging else [] for name in NAMES}, code=code)
    )
    result = handle.result(60)

    assert result.status == "partial"
    assert_collected(steady, result, {hanging: "timeout", exiting: "crashed", garbling: "invalid_output"})
    assert (tmp_path / "sigterm").exists()
    seats = [event.data["spec"]["seat"] for event in handle.events() if event.kind == "step.scheduled"]
    assert len({seat["round"] for seat in seats}) == 1


def test_sixteen_workers_with_an_endless_reply_a_provider_error_and_garbage(steady):
    answers = {NAMES[0]: Drip(), NAMES[5]: Failure(500), NAMES[10]: "<<garbage>>"}
    steady.model.script = managed(
        delegate(*NAMES), complete(), worker=lambda call: answers.get(asker(call), OK)
    )
    result = steady.run(loop({"timeout": {"per_agent": 3}}, budget={"max_workers_per_iteration": 16}))

    faults = dict(zip(answers, ("timeout", "provider_error", "invalid_output"), strict=True))
    assert result.status == "complete"
    assert_collected(steady, result, faults)
    _, told = [call for call in steady.model.calls if asker(call) == "manager"]
    assert turn_of(told) == 2
    assert all(f"{name} failed ({reason})" in told.prompt for name, reason in faults.items())


def test_a_wedged_step_is_failed_and_its_round_closes(own):
    own.start(app="tests.faults.apps.wedging", env={"AWP_WEDGE_GRACE_SECONDS": "0.3"})
    result = own.run(graph({"wedged": {"timeout": 0.3}, "sibling": [], "after": ["sibling"]}))

    assert statuses(result) == {"wedged": "timeout", "sibling": "complete", "after": "complete"}
    assert own.askers() == {"sibling": 1, "after": 1}


def test_children_die_with_a_killed_worker(own, tmp_path):
    worker = own.start()
    own.submit(graph({"hanging": []}, code={"hanging": hangs(tmp_path)}))
    until(
        lambda: ["sleep", "600"] in processes_with(worker.folder / "scratch" / "awp-step"), "the grandchild"
    )

    os.kill(worker.pid, signal.SIGKILL)  # the main process alone, as the OOM killer would
    until(lambda: not processes_with(worker.folder), "every process of the worker to end", timeout=10)
