"""Random workflows on the real engine, runner, reaper and Lua, under random faults.

SIMULATION_EXAMPLES=5000 makes it long. `--hypothesis-show-statistics` shows what the runs met.
"""

import os

import pytest
from hypothesis import HealthCheck, event, given, note, settings
from hypothesis import strategies as st

from tests.simulation.checks import CHECKS, CHECKS_WITHOUT_FAILOVER
from tests.simulation.workflows import scenarios
from tests.simulation.world import Weather, World

EXAMPLES = int(os.environ.get("SIMULATION_EXAMPLES", 80))
SEEDS = st.integers(0, 2**32)
WEATHERS = st.builds(
    Weather,
    crash=st.sampled_from([30, 0, 150]),
    freeze=st.sampled_from([30, 0, 100]),
    delay=st.sampled_from([20, 0]),
    cancel=st.sampled_from([0, 5, 30]),
    failover=st.sampled_from([0, 0, 0, 60]),
    lost_reply=st.sampled_from([100, 0]),
    bad_message=st.sampled_from([200, 0]),
    bad_answer=st.sampled_from([500, 0, 200, 800]),
)
# For each retry, what its caps are multiplied by.
RETRIES = st.lists(st.sampled_from([2, 1]), min_size=1, max_size=3)

pytestmark = pytest.mark.timeout(180 + EXAMPLES)


def seeded(examples):
    return settings(
        max_examples=examples, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck)
    )


def check(world):
    try:
        for each in CHECKS + (() if world.seen["rolled_back"] else CHECKS_WITHOUT_FAILOVER):
            each(world)
    except Exception:
        note("\n".join(f"{logged.seq} {logged.kind} {logged.data}"[:300] for logged in world.events()))
        raise


def report(world):
    met = {name for name, times in world.seen.items() if times}
    for logged in world.events():
        met.add(f"{logged.kind} {logged.data.get('reason') or ''}")
    for name in met:
        event(name)


@seeded(EXAMPLES)
@given(scenarios(), WEATHERS, RETRIES, SEEDS)
def test_the_promises_hold_in_any_weather(server, scenario, weather, retries, seed):
    with World(server, scenario, weather, seed) as world:
        world.submit()
        world.run_to_end()
        for factor in retries:
            check(world)
            facts = world.facts()
            if facts.ending.status == "complete":
                break
            world.retry({resource: cap * factor for resource, cap in facts.budget.items()})
            world.run_to_end()
        check(world)
        world.let_stragglers_finish()
        check(world)
        report(world)


@seeded(EXAMPLES // 2)
@given(scenarios(), SEEDS)
def test_with_no_fault_a_run_needs_no_reaper_and_no_estimate(server, scenario, seed):
    """Otherwise the backstop would hide a chord that never fires, or a waiter that nobody wakes."""
    with World(server, scenario, Weather(), seed) as world:
        world.submit()
        world.run_to_end()
        check(world)
        assert not world.seen["idle"]
        assert world.provider.bill["tokens"] == world.facts().used["tokens"]
