"""The versions of a suite's prompts, and the records of its epochs."""

import pytest

from awp_celery.runlog.artifacts import built_in
from awp_celery.store.artifacts import MOST_EPOCHS, SuiteId
from awp_celery.store.leases import LeaseGone
from tests.store.support import Bench
from tests.support.prompt_versions import epoch

SUITE = SuiteId("reports", None)
NAME = "worker_pitfalls"


@pytest.fixture
def bench(server):
    """Every script runs twice, as after a lost reply."""
    bench = Bench(server)
    bench.repeats = 2
    return bench


def test_a_version_is_written_once_and_is_not_active_by_itself(bench):
    (lease,) = bench.start("a")
    stored = bench.store.artifacts
    texts = ['{braces} "é" \0 \ud83d', "second", '{braces} "é" \0 \ud83d']

    assert stored.active(SUITE) is None
    assert [stored.add(lease, SUITE, NAME, text, 0) for text in texts] == [1, 2, 1]
    assert [each.text for each in stored.versions(SUITE, NAME)] == texts[:2]
    assert stored.active(SUITE) == built_in()
    assert stored.activate(lease, "a|1", SUITE, NAME, 1, 0)
    assert stored.active(SUITE)[NAME] == {"version": 1, "text": texts[0]}


def test_activating_undoes_neither_a_rollback_nor_another_runs_choice(bench):
    ours, theirs = bench.start("a", "b")
    stored = bench.store.artifacts
    stored.add(ours, SUITE, NAME, "ours", 0)
    stored.add(theirs, SUITE, NAME, "theirs", 0)

    assert stored.activate(ours, "a|1", SUITE, NAME, 1, 0)
    assert not stored.activate(theirs, "b|1", SUITE, NAME, 2, 0)
    assert not stored.activate(theirs, "b|2", SUITE, NAME, 3, 1)
    assert stored.active(SUITE)[NAME]["text"] == "ours"

    stored.roll_back(SUITE, NAME, 0)
    assert stored.activate(ours, "a|1", SUITE, NAME, 1, 0)
    assert not stored.activate(ours, "a|2", SUITE, NAME, 2, 1)
    assert stored.active(SUITE) == built_in()


def test_only_the_latest_epochs_are_kept_and_one_noted_again_keeps_its_place(bench):
    (lease,) = bench.start("a")
    stored = bench.store.artifacts
    for number in range(MOST_EPOCHS + 2):
        stored.note_epoch(lease, SUITE, epoch(number))
    stored.note_epoch(lease, SUITE, epoch(2, mean_loss=None))

    records = [record for _, record in stored.epochs(SUITE)]
    assert records == [epoch(2, mean_loss=None), *map(epoch, range(3, MOST_EPOCHS + 2))]
    assert bench.server.redis.hlen("awp:epochs:|reports") == MOST_EPOCHS


def test_a_step_that_was_taken_over_writes_nothing(bench):
    (lease,) = bench.start("a")
    stored = bench.store.artifacts
    bench.repeats = 1
    bench.store.leases.abandon(lease)

    with pytest.raises(LeaseGone):
        stored.add(lease, SUITE, NAME, "late", 0)
    with pytest.raises(LeaseGone):
        stored.activate(lease, "a|1", SUITE, NAME, 0, 0)
    with pytest.raises(LeaseGone):
        stored.note_epoch(lease, SUITE, epoch(1))
    assert stored.suites(None) == []
