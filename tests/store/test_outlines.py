"""A log read in outline folds to the same run, and gives the same events once their values are read."""

from dataclasses import replace

from awp_celery.results import describe_run
from awp_celery.runlog.events import Draft, Kind, Outcome
from awp_celery.runlog.fold import fold
from awp_celery.runlog.masking import Mask
from awp_celery.runlog.outlines import Unread, whole
from tests.store.support import RUN, Bench

LONG = "word " * 500


def outlined(bench, run_id=RUN):
    return bench.store.log.read(run_id, outlines=True).events


def test_outlines_hold_no_value_and_lose_none(server):
    bench = Bench(server)
    good, bad = bench.start("good", "bad")
    bench.store.leases.settle(good, Outcome("complete", output={"text": LONG}, extra_state={"more": [LONG]}))
    bench.store.leases.settle(bad, Outcome("failed", "invalid_output", "No.", {"part": LONG}, raw=LONG))
    bench.append(
        Draft(Kind.STATE_SET, {"name": "good", "from_step": "good"}),
        Draft(Kind.STATE_SET, {"name": "more", "from_step": "good", "extra": True}),
        Draft(Kind.STATE_SET, {"name": "bad", "from_step": "bad"}),
        Draft(Kind.STATE_SET, {"name": "set", "value": {"unread": [["data"]], "data": LONG}}),
    )
    bench.store.log.signal(RUN, "go", LONG, None)

    events = outlined(bench)
    assert LONG not in repr(events)
    assert describe_run(fold(RUN, events)) == describe_run(fold(RUN, bench.events()))
    assert fold(RUN, events).state()["bad"] == {"error": "No.", "confidence": 0.0, "part": LONG}
    assert whole(outlined(bench)) == bench.events()


def test_an_outline_that_is_large_itself_is_read_too(server):
    bench = Bench(server)
    state = {f"entry {number}": {"text": LONG} for number in range(1000)}
    bench.store.log.create("wide", replace(bench.spec, state=state))
    facts = fold("wide", outlined(bench, "wide"))
    assert isinstance(facts.spec.state["entry 7"], Unread)
    assert facts.state() == state


def test_a_private_value_in_an_unread_result_is_masked_where_it_is_quoted(server):
    bench = Bench(server)
    [lease] = bench.start("a")
    bench.append(Draft(Kind.RUN_WARNING, {"message": "It said 4711-0815."}))
    bench.store.leases.settle(lease, Outcome("complete", output={"pin": "4711-0815", "text": LONG}))
    events, mask = outlined(bench), Mask(["a.pin"])
    mask.learn(events)
    shown = repr([mask.event(event) for event in events])
    assert ("4711" in shown, LONG in shown) == (False, True)


def test_a_large_event_without_an_outline_is_read_whole(server):
    """Format 1 stored every large event so."""
    bench, digest = Bench(server), "0" * 64
    server.redis.hset(f"awp:blobs:{RUN}", digest, '{"name":"x","value":"%s"}' % ("y" * 2_000_000))
    server.redis.xadd(f"awp:log:{RUN}", {"v": 1, "at": 1, "kind": "state.set", "data": digest}, "2-0")
    server.redis.hset(f"awp:run:{RUN}", "seq", 2)
    assert outlined(bench)[-1].data == {"name": "x", "value": "y" * 2_000_000}
