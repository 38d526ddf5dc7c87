"""Managers of many shapes on the real engine, runner, tools and gates."""

import pytest

from tests.simulation.checks import check_tree
from tests.simulation.managers import HONEST, STALLING
from tests.simulation.workflows import Scenario
from tests.simulation.world import Weather, World
from tests.support.folders import NO_RETRIES, loop_files

QUICK = {"writing", "repairing after a gate", "flipping a file"}
# These faults may repeat a step or a decision, but change no answer.
ROUGH = Weather(lost_reply=50, bad_message=100, delay=5)


def shapes(managers):
    return [pytest.param(name, marks=() if name in QUICK else pytest.mark.slow) for name in managers]


def facts_after(server, manager):
    files = loop_files(execution=NO_RETRIES, **manager.keys)
    decisions = tuple(move.decision for move in manager.moves)
    with World(server, Scenario(files, decisions, moves=tuple(manager.moves)), ROUGH, seed=1) as world:
        world.submit()
        world.run_to_end()
        check_tree(world)
        return world.facts()


@pytest.mark.parametrize("name", shapes(HONEST))
def test_an_honest_manager_completes(server, name):
    facts = facts_after(server, HONEST[name])
    assert (facts.status, facts.used["loops"]) == ("complete", len(HONEST[name].moves))


@pytest.mark.parametrize("name", shapes(STALLING))
def test_a_stalling_manager_is_stopped_by_a_guard(server, name):
    facts = facts_after(server, STALLING[name])
    assert facts.ending.reason.startswith(("stall_detected", "max_rejected_completions"))
    assert facts.used["loops"] <= 7
