"""Deciding costs in proportion to what changed. The unit is a line of Python executed."""

import sys
from dataclasses import replace

import pytest

from awp_celery.definition.models.orchestration import Dependency
from tests.engine.driver import Driver, load
from tests.support.folders import graph_files
from tests.support.slow import slow


def large(size, shape, **execution):
    """Copies one loaded node, since reading thousands of agent files is not what is measured."""
    small = load(graph_files({"n0": []}, execution=execution))
    nodes = dict(small.nodes)
    for number in range(1, size):
        parent = Dependency(agent=f"n{number - 1 if shape == 'chain' else 0}")
        nodes[f"n{number}"] = nodes["n0"].model_copy(update={"id": f"n{number}", "depends_on": (parent,)})
    return Driver(replace(small, nodes=nodes, agents=dict.fromkeys(nodes, small.agents["n0"])))


def lines_to_complete(run, numbers):
    lines = 0

    def trace(frame, event, argument):
        nonlocal lines
        lines += 1
        return trace

    before = sys.gettrace()
    sys.settrace(trace)
    try:
        run.complete(*(f"n{number}" for number in numbers))
    finally:
        sys.settrace(before)
    return lines


@pytest.mark.parametrize("scheduler", [slow("levels"), "ready_queue"])
@pytest.mark.parametrize(("shape", "cap"), [slow("chain", None), slow("fan", None), ("fan", 8)])
def test_a_step_costs_the_same_in_a_graph_of_any_size(scheduler, shape, cap):
    costs = {}
    for size in (100, 5000):
        run, middle = large(size, shape, scheduler=scheduler, max_parallel_agents=cap), size // 2
        run.complete(*(f"n{number}" for number in range(middle)))
        costs[size] = lines_to_complete(run, range(middle, middle + 20))
        run.complete_all()
        assert run.ending == ("complete", None)
        assert len(run.log) == 4 * size + 2
    assert costs[5000] <= costs[100] * 1.05
