"""However many notices are due for one receiver, those of others are taken."""

import json
from collections import Counter
from contextlib import closing

import pytest

from awp_celery.settings import Settings
from awp_celery.store.keys import key
from awp_celery.store.store import Store
from tests.support.processes import Server

MOST, MOST_FOR_ONE = 16, 4


@pytest.fixture
def store(tmp_path):
    server = Server(tmp_path)
    with closing(Store(Settings().with_redis(server.url), lambda _: None, patient=False)) as store:
        yield store
    server.kill()


def queue(store, host, count):
    pipeline = store.connection.redis.pipeline()
    for number in range(count):
        name = f"{host}-{number}"
        about = {
            "url": f"https://{host}.invalid/{number}",
            "run": name,
            "workflow": "w",
            "status": "complete",
        }
        pipeline.hset(
            key("webhooks"), name, json.dumps({"id": name, "ended_ms": number, "attempt": 0, **about})
        )
        pipeline.zadd(key("webhooks_due"), {name: number})
    pipeline.execute()


def take_all(store, sending):
    notices = []
    while True:
        taken = store.webhooks.take(sending, MOST, MOST_FOR_ONE, hold_seconds=600)
        sending.update(receiver for receiver, _ in taken.notices)
        notices += [notice for _, notice in taken.notices]
        if not taken.has_more:
            return notices


def test_a_backlog_waits_in_its_own_line_and_goes_on_in_order(store):
    sending = Counter()
    queue(store, "hung", 2000)
    assert [notice.id for notice in take_all(store, sending)] == [f"hung-{n}" for n in range(4)]
    queue(store, "sound", 1)
    assert [notice.id for notice in take_all(store, sending)] == ["sound-0"]

    store.connection.redis.hdel(key("webhooks"), "hung-4")  # An earlier release has delivered it.
    later = take_all(store, Counter())
    assert [(notice.id, notice.attempt) for notice in later] == [(f"hung-{n}", 1) for n in range(5, 9)]


def test_half_of_the_posts_are_kept_for_idle_receivers(store):
    sending = Counter()
    for number in range(12):
        queue(store, f"host{number}", 6)
        take_all(store, sending)

    assert list(sending.values()) == [4, 4, *[1] * 8]
