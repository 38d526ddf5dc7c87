"""Deleted and expired runs leave nothing behind in Redis."""

import pytest
import redis

from awp_celery import Client, InvalidInput, UnknownRun
from awp_celery.definition.files.bundle import Bundle
from awp_celery.runlog.events import Draft, Kind
from awp_celery.store import keys
from tests.runs.agents.test_generated_tools import DOUBLE, USE, making
from tests.runs.agents.test_generated_tools import workflow as with_makers
from tests.runs.agents.test_inboxes import sending, team
from tests.runs.graph.test_growing import add, growing, node, seeding
from tests.runs.graph.test_waiting import gated, suspended
from tests.store.support import RUN, Bench, pass_time
from tests.support.folders import OK, complete, delegate, graph_files, loop_files, managed, write
from tests.support.processes import until
from tests.support.tools import by_agent, calling
from tests.support.trees import lead, led_by, tree

DAY = 86_400
POST = ("board.post", {"topic": "found", "payload": {"clue": 1}})
# Whose the other keys are. A key with a new kind of owner needs a way to go, and then a place here.
OTHER_OWNERS = {
    "suite",
    "bundle",
    "workflow",
    "limiter",
    "address",
    "upload",
    "tenant",
    "step",
    "day",
    "queue",
    "process",
}


def test_every_key_says_whose_it_is():
    others = {name: each for name, each in keys.BY_ID.items() if name not in keys.OF_A_RUN}
    assert [name for name, each in others.items() if each.owner not in OTHER_OWNERS] == []


@pytest.mark.needs("sandbox")
def test_deleting_runs_that_used_every_feature_leaves_nothing_of_them(fleet):
    server, handles = fleet.server.redis, []
    before = set(server.keys())
    for script, files in [
        (led_by(calling(POST), root=lead("sub"), sub=delegate("w")), tree()),
        (managed(delegate("a", "b"), complete(), worker=calling(POST)), loop_files()),
        (by_agent(a=calling(sending("b", "hello")), b=OK), team({"a": [], "b": ["a"]})),
        (seeding(calling(add(node("a")))), growing()),
        (by_agent(maker=making(DOUBLE), user=calling(USE)), with_makers({"maker": [], "user": ["maker"]})),
    ]:
        fleet.model.script = script
        handles.append(fleet.submit(files, inputs={"in.txt": "given"}, tenant="leaky"))
        assert handles[-1].result(60).status == "complete"
    handles.append(handles[-1].fork("user"))
    handles[-1].result(60)
    fleet.model.script = OK
    handles.append(fleet.submit(gated()))
    suspended(handles[-1])
    handles[-1].signal("never_awaited")
    with pytest.raises(InvalidInput, match="has not ended"):
        handles[-1].delete()
    handles[-1].cancel()
    with pytest.raises(InvalidInput, match="is part of"):
        fleet.client.get(handles[0].status().steps[0].child_runs[0]).delete()
    made = {name.decode().split(":")[1] for name in server.keys("awp:*:*") if name not in before}
    assert made >= {"tree", "board", "digests", "inboxes", "messages", "wakeups", "tools", "added", "blobs"}

    assert fleet.command("delete", handles[0].run_id).returncode == 0
    for handle in handles[1:]:
        handle.delete()
    server.zadd("awp:bundles_due", dict.fromkeys(server.zrange("awp:bundles_due", 0, -1), 0))  # an hour on
    until(lambda: not server.exists("awp:bundles_due"))

    lasting = {name.decode() for name in set(server.keys()) - before if server.ttl(name) == -1}
    shared = {*map(keys.key, keys.GLOBAL), "unacked.awp", "unacked_index.awp"}
    outliving = ("awp:curated", "awp:spend:", "_kombu.")
    assert {name for name in lasting - shared if not name.startswith(outliving)} == set()
    for name in map(keys.key, keys.GLOBAL):
        listed = {b"zset": server.zscan_iter, b"hash": server.hscan_iter}.get(server.type(name))
        assert not [each for each in handles if listed and each.run_id in str(list(listed(name)))]
    with pytest.raises(UnknownRun):
        handles[0].status()


def test_a_run_expires_only_once_it_has_ended_and_retry_rescues_it(server):
    bench = Bench(server)

    def kept_after(days):
        pass_time(server, days * DAY)
        bench.store.due.sweep()
        return bool(server.redis.keys(f"awp:*{RUN}"))

    assert kept_after(100)
    bench.append(Draft(Kind.RUN_ENDED, {"status": "failed"}))
    assert kept_after(13)
    bench.store.log.reopen(RUN, {})
    assert kept_after(100)
    bench.append(Draft(Kind.RUN_ENDED, {"status": "failed"}))
    assert kept_after(13) and not kept_after(1)
    assert not server.redis.keys("awp:bundle*")


def test_a_bundle_stays_while_deployed_or_about_to_be_run(server):
    bench = Bench(server)
    bundles, (old, new, submitted) = bench.store.bundles, [Bundle({"file": bytes([n])}) for n in range(3)]

    def stored(seconds):
        pass_time(server, seconds)
        bench.store.due.sweep()
        return [each for each in (old, new, submitted) if server.redis.exists(f"awp:bundle:{each.digest}")]

    bundles.deploy("flow", old)
    bundles.put(submitted)
    assert stored(3000) == [old, submitted]
    bundles.put(submitted)
    assert stored(3000) == [old, submitted]
    bundles.deploy("flow", new)
    assert stored(3000) == [old, new]
    assert stored(DAY) == [new]


def test_an_embedded_command_leaves_no_binding_behind(model, tmp_path):
    with Client() as staying:
        with Client() as client:
            client.submit(write(tmp_path / "flow", graph_files({"a": []})), "Work").result(60)
        with redis.Redis.from_url(staying._link.settings.redis_url.get_secret_value()) as server:
            assert (
                server.keys("_kombu.binding*.*") + server.keys("awp:queues") + server.hkeys("awp:claimed")
                == []
            )
