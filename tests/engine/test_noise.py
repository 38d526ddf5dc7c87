"""The rule by which `optimize` keeps a change."""

from itertools import combinations, product
from random import Random

import pytest

from awp_celery.engine.improve import noise
from awp_celery.engine.improve.noise import Losses, compare

NOISES = {
    "bell": lambda random: random.gauss(0, 0.1),
    "pass or fail": lambda random: random.choice([0, 0.5]),
    "rare crash": lambda random: 0.8 * (random.random() < 0.1) + random.gauss(0, 0.01),
}


def share_kept(task_count, repeats, draw, gain=0.0, rounds=400):
    random = Random(7)
    kept = 0
    for _ in range(rounds):
        tasks = []
        for _ in range(task_count):
            difficulty = random.uniform(0.3, 0.6)
            before = [difficulty + draw(random) for _ in range(repeats)]
            after = [difficulty - gain + draw(random) for _ in range(repeats)]
            tasks.append(Losses(before, after))
        kept += compare(tasks).beats_noise
    return kept / rounds


@pytest.mark.parametrize("shape", NOISES)
@pytest.mark.parametrize(("task_count", "repeats"), [(1, 3), (3, 2), (5, 1), (8, 1)])
def test_noise_alone_is_kept_about_once_in_twenty_at_most(task_count, repeats, shape):
    # Three standard errors of 400 rounds.
    assert share_kept(task_count, repeats, NOISES[shape]) <= noise.MOST_CHANCE + 0.033


@pytest.mark.parametrize(("task_count", "repeats"), [(3, 2), (8, 1)])
def test_a_gain_well_above_the_noise_is_kept_and_a_harm_is_not(task_count, repeats):
    assert share_kept(task_count, repeats, NOISES["bell"], gain=0.25, rounds=100) > 0.85
    assert share_kept(task_count, repeats, NOISES["bell"], gain=-0.25, rounds=100) == 0


@pytest.mark.parametrize("task_count", range(1, 14))
def test_least_repeats_is_where_a_flawless_change_is_first_kept(task_count):
    def is_kept(repeats):
        return compare([Losses([1] * repeats, [0] * repeats) for _ in noise.judges(task_count)]).beats_noise

    least = noise.least_repeats(task_count)
    assert is_kept(least)
    assert not any(map(is_kept, range(1, least)))


def test_the_chance_is_that_of_counting_every_deal():
    tasks = [Losses([0.5, 0.75], [0.25, 0.5]), Losses([0.25, 1], [0, 0.5]), Losses([0.5, 0.5], [0.75, 0])]
    observed = sum(sum(task.after) for task in tasks)
    deals = list(product(*(combinations([*task.before, *task.after], 2) for task in tasks)))
    as_good = [deal for deal in deals if sum(map(sum, deal)) <= observed]
    assert compare(tasks).chance == pytest.approx(len(as_good) / len(deals))


def test_a_sure_trifle_and_no_change_at_all_are_not_kept():
    trifle = compare([Losses([0.4] * 3, [0.399] * 3)] * 4)
    assert trifle.chance < noise.MOST_CHANCE
    assert not trifle.beats_noise
    assert compare([Losses([0.4], [0.4])] * 9) == noise.Comparison(0, 1)


def test_a_large_suite_is_judged_on_tasks_that_are_held_out():
    assert (noise.held_out(5), noise.judges(5)) == ([], [0, 1, 2, 3, 4])
    assert noise.held_out(7) == noise.judges(7) == [1, 3, 5]
