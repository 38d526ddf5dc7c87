"""Appending to a log and reading it, also after a failover or a lost reply."""

import pytest

from awp_celery.errors import NewerFormat, UnknownRun
from awp_celery.runlog.events import FORMAT, Draft, Ending, Kind, Outcome
from awp_celery.store.log import RolledBack
from tests.store.support import RUN, Bench, roll_back, scheduling, snapshot

FAILED = Draft(Kind.RUN_ENDED, {"status": "failed"})


def setting(value):
    return Draft(Kind.STATE_SET, {"name": "x", "value": value})


def test_of_two_decisions_from_one_position_the_second_gets_the_first_s_events(server):
    bench = Bench(server)
    [created] = bench.events()
    first, second = (bench.append(scheduling(step), after=created) for step in "ab")
    assert (first.accepted, [message.step for message in first.messages]) == (True, ["a"])
    assert (second.accepted, second.messages, second.tail.events) == (False, [], first.tail.events)


def test_a_cancel_refuses_a_decision_made_before_it(server):
    bench = Bench(server)
    [created] = bench.events()
    bench.store.log.cancel(RUN, Ending("cancelled"))
    assert not bench.append(scheduling("a"), after=created).accepted


def test_a_settle_that_a_decision_has_not_seen_keeps_the_run_due(server):
    bench = Bench(server)
    [a] = bench.start("a")
    seen = bench.events()[-1]
    bench.store.leases.settle(a, Outcome("complete"))
    assert bench.append(setting(1), after=seen).accepted
    assert bench.sweep_for(4) == {RUN}
    bench.append()
    assert bench.sweep_for(4) == set()


@pytest.mark.parametrize("overwritten", [False, True])
def test_a_rollback_is_noticed_even_when_the_log_has_grown_back(server, overwritten):
    bench = Bench(server)
    saved = snapshot(server)
    [lost] = bench.append(setting(1)).tail.events
    roll_back(server, saved)
    if overwritten:
        bench.append(setting(2), setting(3))
    with pytest.raises(RolledBack):
        bench.store.log.read(RUN, lost)
    with pytest.raises(RolledBack):
        bench.append(setting(4), after=lost)


def test_a_large_value_is_stored_once_outside_the_log(server):
    bench, value = Bench(server), {"text": "长\ud800" * 20_000, "big": 2**70, "empty": [[], {}, None]}
    bench.append(setting(value), setting(value))
    assert [event.data["value"] for event in bench.events(Kind.STATE_SET)] == [value, value]
    assert server.redis.hlen(f"awp:blobs:{RUN}") == 1
    assert len(str(server.redis.xrange(f"awp:log:{RUN}"))) < 2000


def test_a_long_log_is_read_in_pages(server):
    bench = Bench(server)
    appended = bench.append(*map(setting, range(4500))).tail.events
    assert [(event.seq, event.data["value"]) for event in appended] == [(n + 2, n) for n in range(4500)]
    assert bench.events()[1:] == appended
    assert bench.store.log.read(RUN, appended[499]).events == appended[500:]


def test_a_rollback_between_pages_makes_a_read_from_the_start_begin_again(server):
    bench = Bench(server)
    saved = snapshot(server)
    bench.append(*map(setting, range(2500)))
    script = bench.store.connection.script

    def then_roll_back(*arguments, **options):
        reply = script(*arguments, **options)
        roll_back(server, saved)
        return reply

    bench.store.connection.script = then_roll_back
    assert [event.kind for event in bench.events()] == [Kind.RUN_CREATED]


def test_a_request_repeated_after_a_lost_reply_gets_the_answer_it_missed(server):
    bench = Bench(server)
    bench.append(FAILED)
    bench.repeats = 2
    assert [bench.store.log.create("other", bench.spec) for _ in range(2)] == [True, False]
    assert [bench.store.log.reopen(RUN, {"tokens": 9}) for _ in range(2)] == ["reopened", "open"]
    assert (len(bench.events(Kind.RUN_REOPENED)), bench.balance()) == (1, (9, 0, 0))


def test_unknown_and_newer_runs_are_refused(server):
    bench = Bench(server)
    bench.append(scheduling("a"))
    with pytest.raises(UnknownRun):
        bench.store.log.read("other")
    server.redis.hset(f"awp:run:{RUN}", "format", FORMAT + 1)
    for touch in (bench.events, lambda: bench.claim("a"), lambda: bench.store.log.reopen(RUN, {})):
        with pytest.raises(NewerFormat):
            touch()
    assert (bench.sweep_for(10), bench.sent()) == (set(), [])
