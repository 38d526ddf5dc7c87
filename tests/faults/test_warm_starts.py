"""Steps that are forked from a warm process, on a real worker."""

import psutil
import pytest

from tests.faults.support import agent, graph
from tests.support.fleet import statuses
from tests.support.processes import until

TELLS_PARENT = agent("return {'parent': os.getppid(), 'confidence': 1}")


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_forks_crash_time_out_and_die_with_the_worker(own, tmp_path):
    worker = own.start(slots=1)
    pid_file = tmp_path / "pid"
    code = {
        "first": TELLS_PARENT,
        "second": TELLS_PARENT,
        "exits": agent("os._exit(7)"),
        "late": agent("time.sleep(600)"),
    }
    nodes = {"first": [], "second": ["first"], "exits": ["second"]}
    nodes["late"] = {"depends_on": ["second"], "timeout": 1}
    result = own.run(graph(nodes, code=code))
    warm = psutil.Process(result.state["second"]["parent"])

    assert warm.ppid() == result.state["first"]["parent"]
    assert statuses(result) == {
        "first": "complete",
        "second": "complete",
        "exits": "crashed",
        "late": "timeout",
    }
    assert "exited with code 7" in next(step.message for step in result.steps if step.name == "exits")

    stays = agent(f"os.symlink(str(os.getpid()), {str(pid_file)!r})", "time.sleep(600)")
    own.submit(graph({"first": [], "stays": ["first"]}, code={"first": TELLS_PARENT, "stays": stays}))
    until(pid_file.is_symlink, "the step")
    fork = psutil.Process(int(str(pid_file.readlink())))
    assert fork.ppid() == warm.pid
    worker.kill()
    until(lambda: is_gone(fork) and is_gone(warm), "both to die")


@pytest.mark.slow
def test_a_burst_of_200_steps_shares_one_warm_process(fleet):
    names = [f"n{number}" for number in range(200)]
    nodes = {name: {"agent": "n0"} for name in names}
    result = fleet.run(graph(nodes, code={"n0": TELLS_PARENT}))
    parents = {result.state[name]["parent"] for name in names}

    assert result.status == "complete"
    assert len(parents) <= 2 * len(fleet.workers)  # Each worker, and its warm process.
