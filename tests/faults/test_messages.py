"""Broker messages that are lost, repeated or long in the queue."""

import json
import re
import time
import uuid

import pytest

from tests.faults.support import REPAIR_SECONDS, graph, kinds, loop
from tests.support.fleet import statuses
from tests.support.folders import OK, asker, complete, delegate, managed
from tests.support.processes import until

QUEUE = "awp\x06\x163"  # the broker's list for normal priority
PARTS = ("one", "two", "three")
WORKFLOWS = {
    "graph": (graph({**dict.fromkeys(PARTS, ()), "after": PARTS}), {"after": 1}),
    "loop": (loop(), {"manager": 2}),
}


def copy_of(message):
    parsed = json.loads(message)
    parsed["properties"]["delivery_tag"] = str(uuid.uuid4())
    return json.dumps(parsed)


def delete_one(redis):
    redis.lrem(QUEUE, 1, redis.lindex(QUEUE, 0))


def delete_all(redis):
    redis.delete(QUEUE)


def duplicate_all(redis):
    messages = redis.lrange(QUEUE, 0, -1)
    redis.lpush(QUEUE, *messages)
    redis.rpush(QUEUE, *map(copy_of, messages))


def delete_chord_keys(redis):
    assert redis.delete(*redis.keys("celery-taskset-meta-*"))


@pytest.fixture
def narrow(own):
    own.start(slots=1)
    return own


def test_lost_and_repeated_messages_and_lost_chords_change_no_result(narrow, hold):
    redis, script = narrow.server.redis, managed(delegate(*PARTS), complete())
    for files, other_calls in WORKFLOWS.values():
        results = []
        for harm in (lambda _: None, delete_one, delete_all, duplicate_all, delete_chord_keys):
            narrow.model.calls.clear()
            gate = hold(narrow.model, lambda call: asker(call) == "two", script)
            handle = narrow.submit(files)
            gate.wait_for()  # one member is done, one is in flight and one is in the queue
            until(lambda: redis.llen(QUEUE))
            harm(redis)
            gate.open()
            result = handle.result(60)

            assert narrow.askers() == {**dict.fromkeys(PARTS, 1), **other_calls}, harm
            # A digest names its run, so its hash differs from run to run.
            state = re.sub(r'"_digest_sha": "\w+"', "", json.dumps(result.state))
            results.append((result.status, state, result.steps))
            until(lambda: not redis.exists(QUEUE, "unacked.awp"), "the queue to drain")
        assert results == [results[0]] * 5
        assert results[0][0] == "complete"


def test_a_run_whose_first_message_is_lost_starts(own):
    handle = own.submit(graph({"only": []}))
    assert own.server.redis.delete(QUEUE)
    own.start()
    assert handle.result(60).state["only"] == OK


def test_a_round_closes_by_its_chord_without_waiting_for_repair(own):
    own.start(env={"AWP_REPAIR_SECONDS": "600"})
    own.model.script = managed(delegate(*PARTS), complete())
    for files, _ in WORKFLOWS.values():
        assert own.submit(files).result(30).status == "complete"


@pytest.mark.slow
def test_a_long_backlog_is_not_multiplied(narrow, hold):
    names = [f"part_{number}" for number in range(60)]
    gate = hold(narrow.model)
    handle = narrow.submit(graph(dict.fromkeys(names, ())))
    gate.wait_for()
    until(lambda: narrow.server.redis.llen(QUEUE) >= 59)
    time.sleep(4 * REPAIR_SECONDS)  # the time in which it would be
    assert narrow.server.redis.llen(QUEUE) == 59

    gate.open()
    assert statuses(handle.result(60)) == dict.fromkeys(names, "complete")
    assert narrow.askers() == dict.fromkeys(names, 1)
    assert "ignored" not in narrow.workers[0].log


@pytest.mark.slow
def test_a_stale_message_does_not_make_a_backlog_look_lost(own, hold):
    """A dead worker's message comes back at the head of the queue, and claims a step sent again much later."""
    redis, names = own.server.redis, [f"part_{number}" for number in range(20)]
    gate = hold(own.model)
    # One whose broker keeps the message, as that of a mounted app does.
    dying = own.start(
        slots=1, app="tests.faults.apps.unpatched", env={"WITHOUT_PATCH": "skip_ack_bookkeeping"}
    )
    handle = own.submit(graph(dict.fromkeys(names, ())))
    gate.wait_for()
    until(lambda: redis.llen(QUEUE) == 19)
    (unacknowledged,) = redis.hvals("unacked.awp")
    dying.kill()
    own.add_worker("-Q", "elsewhere")  # for its reaper
    until(lambda: kinds(handle)["step.lost"] and redis.llen(QUEUE) == 20)

    redis.rpush(QUEUE, json.dumps(json.loads(unacknowledged)[0]))
    own.start(slots=1)
    gate.wait_for(2)
    time.sleep(4 * REPAIR_SECONDS)  # the time in which it would be
    assert redis.llen(QUEUE) == 20
    gate.open()
    assert handle.result(60).status == "complete"
