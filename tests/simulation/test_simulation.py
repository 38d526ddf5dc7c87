"""Random workflows on the real engine, runner, reaper and Lua, under random faults.

SIMULATION_EXAMPLES=2000 makes it long. `--hypothesis-show-statistics` shows what the runs met.
"""

import os

import pytest
from hypothesis import HealthCheck, event, given, note, settings
from hypothesis import strategies as st

from tests.simulation.checks import check_tree
from tests.simulation.composites import composites, trees
from tests.simulation.payers import payers
from tests.simulation.teams import teams
from tests.simulation.workflows import crowds, graphs, loops
from tests.simulation.world import Weather, World

EXAMPLES = int(os.environ.get("SIMULATION_EXAMPLES", 24))
QUICK_EXAMPLES = 3
FAMILIES = {"plain": graphs() | loops() | crowds(), "composites": composites(), "trees": trees()}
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
    outage=st.sampled_from([0, 100]),
    no_credit=st.sampled_from([0, 0, 50]),
)
# The provider always has trouble, and there is no failover, after which repeats are not judged.
BAD_DAYS = st.builds(
    Weather,
    crash=st.sampled_from([10, 0, 40]),
    freeze=st.sampled_from([0, 30]),
    cancel=st.sampled_from([0, 0, 3]),
    lost_reply=st.sampled_from([0, 100]),
    bad_answer=st.sampled_from([200, 0, 600]),
    prose=st.sampled_from([600, 850, 300]),
    outage=st.sampled_from([60, 20, 200]),
    no_credit=st.sampled_from([30, 0, 100]),
)
# For each retry, what its caps are multiplied by.
RETRIES = st.lists(st.sampled_from([2, 1]), min_size=1, max_size=3)

pytestmark = pytest.mark.timeout(180 + 2 * EXAMPLES)


def seeded(examples):
    return settings(
        max_examples=examples, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck)
    )


def check(world):
    try:
        check_tree(world)
    except Exception:
        for run in world.tree():
            note("\n".join([run.id, *(f"{each.seq} {each.kind} {each.data}"[:300] for each in run.events)]))
        raise


def report(world):
    met = {name for name, times in world.seen.items() if times}
    for logged in (each for run in world.tree() for each in run.events):
        met.add(f"{logged.kind} {logged.data.get('reason') or ''}")
    for name in met:
        event(name)


def run_and_retry(server, scenario, weather, retries, seed):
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


@pytest.mark.parametrize("family", [*FAMILIES, "teams", "payers"])
@seeded(QUICK_EXAMPLES)
@given(st.data(), RETRIES, SEEDS)
def test_a_few_runs_of_each_family(server, family, data, retries, seed):
    """The sample that `make test` takes of the slow tests below."""
    scenarios = {**FAMILIES, "teams": teams(), "payers": payers()}[family]
    weathers = BAD_DAYS if family == "payers" else WEATHERS
    run_and_retry(server, data.draw(scenarios), data.draw(weathers), retries, seed)


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
@seeded(EXAMPLES)
@given(st.data(), WEATHERS, RETRIES, SEEDS)
def test_the_promises_hold_in_any_weather(server, family, data, weather, retries, seed):
    run_and_retry(server, data.draw(FAMILIES[family]), weather, retries, seed)


@pytest.mark.slow
@seeded(EXAMPLES // 3)  # each is several times as long as the others
@given(teams(), WEATHERS, RETRIES, SEEDS)
def test_they_hold_for_agents_that_start_agents(server, scenario, weather, retries, seed):
    run_and_retry(server, scenario, weather, retries, seed)


@pytest.mark.slow
@seeded(EXAMPLES)
@given(payers(), BAD_DAYS, RETRIES, SEEDS)
def test_nothing_is_paid_or_bought_twice_on_a_bad_day(server, scenario, weather, retries, seed):
    run_and_retry(server, scenario, weather, retries, seed)


@pytest.mark.slow
@seeded(EXAMPLES // 6)
@given(payers(), SEEDS)
def test_with_no_fault_every_payment_that_was_meant_is_made(server, scenario, seed):
    """Otherwise a runtime that made too few would pass for one that makes none twice."""
    with World(server, scenario, Weather(), seed) as world:
        world.submit()
        world.run_to_end()
        check(world)
        assert world.bank.paid
        assert world.facts().status != "complete" or world.bank.paid == world.bank.meant


@pytest.mark.slow
@pytest.mark.parametrize("family", [*FAMILIES, "teams"])
@seeded(EXAMPLES // 2)
@given(st.data(), SEEDS)
def test_with_no_fault_a_run_needs_no_repair_and_no_estimate(server, family, data, seed):
    """Otherwise the backstop would hide a chord that never fires, or a waiter that nobody wakes."""
    with World(server, data.draw(FAMILIES.get(family, teams())), Weather(), seed) as world:
        world.submit()
        world.run_to_end()
        check(world)
        assert not world.seen["idle"]
        used = world.facts().used
        # The losers of a race are cut off in mid-call, and so are the steps of a run that is out of time.
        cut_off = any(step.status == "cancelled" for run in world.tree() for step in run.facts.steps.values())
        assert cut_off or world.provider.bill["tokens"] == used["tokens"]
