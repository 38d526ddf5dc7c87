"""Moves and restores lose nothing and leave nothing behind, whatever comes between their steps."""

import json
from contextlib import suppress
from itertools import count
from pathlib import Path

import pytest

from awp_celery.errors import ArchiveUnavailable, InvalidInput, StoreUnavailable
from awp_celery.settings import load_settings
from awp_celery.store.archive import restoring, storage
from awp_celery.store.archive.storage import Folder
from awp_celery.store.keys import key
from tests.archive.support import (
    delete_strays,
    ended_graph,
    ended_tree,
    keys_of,
    let_time_pass,
    move_all,
    mover_for,
    objects,
)
from tests.fixtures.dump import load
from tests.support.folders import NO_RETRIES, OK, graph_files
from tests.support.processes import until
from tests.support.till import NO_CREDIT


class Killed(BaseException):
    """Stands for the death of the process: nothing of ours catches it."""


def dying_after(connection, scripts):
    """Make a connection die once it has run so many scripts, before the reply to the last is read."""
    run, numbers = connection._scripts.run, count(1)

    def run_and_die(name, argv):
        answer = run(name, argv)
        if next(numbers) == scripts:
            raise Killed
        return answer

    connection._scripts.run = run_and_die


def restore(connection, run_id):
    restoring.restore(connection, connection.archive.find(run_id))


def test_a_kill_after_any_script_of_a_move_loses_nothing_and_leaves_no_orphan(fleet, mover, folder):
    redis = fleet.server.redis
    ended_tree(fleet)
    before = keys_of(redis, "tree")
    mover.check_archive()

    for scripts in count(1):
        doomed = mover_for(fleet.server.url)
        doomed.check_archive()
        dying_after(doomed._connection, scripts)
        has_survived = False
        with suppress(Killed):
            has_survived = move_all(doomed) == ["tree"]
        delete_strays(mover, redis)
        move_all(mover)
        assert (len(objects(folder, "runs")), len(objects(folder, "bundles"))) == (1, 1)
        restore(mover._connection, "tree")
        assert keys_of(redis, "tree") == before
        delete_strays(mover, redis)
        assert objects(folder, "runs") == objects(folder, "bundles") == []
        if has_survived:
            break
    assert scripts > 4


def test_an_object_whose_writer_died_is_deleted(fleet, mover, folder, monkeypatch):
    ended_graph(fleet, "run")
    [move], _ = mover.take(1)
    with monkeypatch.context() as patch, pytest.raises(Killed):
        patch.setattr(mover, "_commit", lambda *_: _die())
        mover.move(move)
    assert objects(folder, "runs")

    delete_strays(mover, fleet.server.redis)

    assert objects(folder, "runs") == objects(folder, "bundles") == []
    assert mover.move(move) is False  # A writer that was only frozen comes too late.
    assert fleet.client.get("run").status().status == "complete"


def _die():
    raise Killed


def test_a_restore_never_gives_up_the_last_copy_of_a_bundle(fleet, mover, monkeypatch):
    redis = fleet.server.redis
    fleet.model.script = NO_CREDIT
    handle = fleet.submit(graph_files({"one": []}, execution=NO_RETRIES), run_id="failed")
    assert handle.result(120).status == "failed"
    move_all(mover)
    put, puts = restoring.Bundles.put, count()

    def put_and_lose_once(bundles, bundle):
        put(bundles, bundle)
        if next(puts) == 0:  # A failover can do this.
            redis.delete(key("bundle", bundle.digest))

    monkeypatch.setattr(restoring.Bundles, "put", put_and_lose_once)
    fleet.model.script = OK
    handle.retry()

    assert len(redis.keys("awp:bundle:*")) == 1
    assert handle.result(120).status == "complete"


@pytest.mark.parametrize("is_cleared", [False, True])
def test_a_restore_that_died_is_finished_or_cleared(fleet, mover, monkeypatch, is_cleared):
    redis = fleet.server.redis
    run_ids = ended_tree(fleet)
    before = keys_of(redis, "tree")
    events = list(fleet.client.get(run_ids[1]).events())
    move_all(mover)
    monkeypatch.setattr(restoring, "_WRITES_AT_ONCE", 10)
    doomed = mover_for(fleet.server.url)._connection
    dying_after(doomed, 12)
    with pytest.raises(Killed):
        restore(doomed, "tree")
    assert len(keys_of(redis, "tree")) > 1
    assert list(fleet.client.get(run_ids[1]).events()) == events

    if is_cleared:
        let_time_pass(redis)
        until(lambda: len(redis.keys("awp:*:tree*")) == 1, "the reaper")
    restore(mover._connection, "tree")

    assert keys_of(redis, "tree") == before


@pytest.mark.parametrize("change", ["retry", "delete", "second mover"])
def test_a_run_that_changes_while_it_is_written_is_not_replaced(fleet, mover, folder, monkeypatch, change):
    fleet.model.script = NO_CREDIT
    handle = fleet.submit(graph_files({"one": []}, execution=NO_RETRIES))
    handle.result(120)
    fleet.model.script = OK
    [move], _ = mover.take(1)
    commit = mover._commit

    def change_and_commit(*given):
        if change == "retry":
            handle.retry().result(120)
        elif change == "delete":
            handle.delete()
        else:
            fleet.server.redis.delete(key("archive_holds"))
            move_all(mover_for(fleet.server.url))
        return commit(*given)

    monkeypatch.setattr(mover, "_commit", change_and_commit)

    assert mover.move(move) is False
    delete_strays(mover, fleet.server.redis)
    assert len(objects(folder, "runs")) == (change == "second mover")
    statuses = [fleet.client.get(run.run_id).status().status for run in fleet.client.runs()]
    assert statuses == {"retry": ["complete"], "delete": [], "second mover": ["failed"]}[change]


def test_a_run_waits_for_its_time_and_its_webhook_and_holds_up_no_other(fleet, mover):
    redis = fleet.server.redis
    ended_graph(fleet, "told")
    ended_graph(fleet, "later")
    redis.hset(key("run", "told"), "webhook_id", "notice")
    redis.hset(key("webhooks"), "notice", "{}")

    assert move_all(mover_for(fleet.server.url, archive_after_seconds=3600)) == []
    assert move_all(mover) == ["later"]
    redis.hdel(key("webhooks"), "notice")
    assert move_all(mover) == ["told"]


def test_nothing_is_deleted_unless_it_reads_back(fleet, mover, monkeypatch):
    ended_graph(fleet, "run")
    before = keys_of(fleet.server.redis, "run")
    monkeypatch.setattr(Folder, "read", lambda self, name, start, length: bytes(length))

    with pytest.raises(ArchiveUnavailable, match="gave back other bytes"):
        move_all(mover)

    assert keys_of(fleet.server.redis, "run") == before


def test_a_worker_with_another_folder_moves_nothing(fleet, mover, tmp_path):
    ended_graph(fleet, "first")
    move_all(mover)
    ended_graph(fleet, "second")

    with pytest.raises(ArchiveUnavailable, match="is not the one that holds this fleet's runs"):
        move_all(mover_for(fleet.server.url, archive_url=f"file://{tmp_path}/not-shared"))

    assert move_all(mover) == ["second"]


def test_runs_move_and_are_read_and_deleted_while_redis_is_full(fleet, mover, folder):
    state = ended_graph(fleet, "run").result().state
    fleet.server.redis.config_set("maxmemory", 1)
    try:
        assert move_all(mover) == ["run"]
        assert fleet.client.get("run").result(1).state == state
        with pytest.raises(StoreUnavailable, match="full"):
            restore(mover._connection, "run")
        fleet.client.get("run").delete()
    finally:
        fleet.server.redis.config_set("maxmemory", 0)
    assert objects(folder, "runs") == []


def test_a_restore_that_runs_out_of_room_gives_back_what_it_took(fleet, mover, monkeypatch):
    redis = fleet.server.redis
    ended_graph(fleet, "large")
    move_all(mover)
    send = restoring._send

    def fill_before_the_last(*given, is_last=False):
        if is_last:
            assert len(redis.keys("awp:*:large")) > 1
            redis.config_set("maxmemory", 1)
        return send(*given, is_last=is_last)

    monkeypatch.setattr(restoring, "_send", fill_before_the_last)
    try:
        with pytest.raises(StoreUnavailable, match="full"):
            restore(mover._connection, "large")
        assert (redis.zscore(key("archive_leftovers"), "large") or 0) <= (redis.time()[0] + 1) * 1000
        until(lambda: len(redis.keys("awp:*:large")) == 1, "the reaper")
    finally:
        redis.config_set("maxmemory", 0)
    assert fleet.client.get("large").result(1).status == "complete"


def test_a_wide_tree_moves_and_returns_in_batches(fleet, mover):
    redis = fleet.server.redis
    ended_graph(fleet, "wide")
    pipeline = redis.pipeline()
    for number in range(450):
        child = f"wide::{number:012x}"
        pipeline.sadd(key("tree", "wide"), child)
        pipeline.hset(key("run", child), mapping={"root": "wide", "seq": 1})
        pipeline.hset(key("journal", "wide"), f"call {number}", "x" * 5000)
        pipeline.xadd(key("log", "wide"), {"data": "{}"}, id=f"{1000 + number}-0")
        pipeline.zadd(key("inboxes", "wide"), {f"box\0{number}": number / 3})
    pipeline.execute()
    before = keys_of(redis, "wide")

    move_all(mover)
    assert len(keys_of(redis, "wide")) == 1
    restore(mover._connection, "wide")

    assert keys_of(redis, "wide") == before


def test_a_run_of_format_1_moves_and_its_bookmark_is_no_run_to_that_release(fleet, mover):
    redis = fleet.server.redis
    fixture = json.loads((Path(__file__).parents[1] / "fixtures/format1/finished.json").read_text())
    load(redis, {name: stored for name, stored in fixture["keys"].items() if name != key("ended")})
    [run_id] = [run.run_id for run in fleet.client.runs()]
    redis.zadd(key("ended"), {run_id: redis.time()[0] * 1000})
    redis.hset(key("run", run_id), "ended", redis.time()[0] * 1000)
    before = fleet.client.get(run_id).result(1)

    assert move_all(mover) == [run_id]

    assert fleet.client.get(run_id).result(1) == before
    # That release deletes and reopens only what has a `seq` and its own format, and expires only what is in `ended`.
    assert redis.hmget(key("run", run_id), "seq", "format") == [None, b"2"]
    assert not redis.exists(key("ended"))


@pytest.mark.parametrize("url", ["/a/path", "file://relative", "gs://bucket", "s3://id:hunter2@bucket/x"])
def test_an_unusable_url_is_refused_without_being_shown(monkeypatch, url):
    monkeypatch.setenv("AWP_ARCHIVE_URL", url)

    with pytest.raises(InvalidInput, match=r"AWP_ARCHIVE_URL.*write it like") as refusal:
        load_settings()

    assert "hunter2" not in str(refusal.value)


def test_a_bucket_without_the_extra_says_what_to_install(monkeypatch):
    monkeypatch.setenv("AWP_ARCHIVE_URL", "s3://bucket")
    monkeypatch.setattr(storage, "find_spec", lambda name: None)

    with pytest.raises(InvalidInput, match=r"awp-celery\[s3\]"):
        storage.check_archive_extra(load_settings())
