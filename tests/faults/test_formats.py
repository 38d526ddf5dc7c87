"""Runs stored by earlier releases are opened and finished. Those of later ones are left alone."""

import json
from collections import Counter

import pytest

from awp_celery import NewerFormat
from awp_celery.engine.events import FORMAT
from awp_celery.store.keys import key
from tests.faults.support import graph, turn
from tests.fixtures.dump import dump, load
from tests.fixtures.record import FOLDER, script
from tests.support.fleet import statuses
from tests.support.folders import asker
from tests.support.processes import until

FORMATS = [f"format{number}" for number in range(1, FORMAT + 1)]


def restore(fleet, version, name):
    recorded = json.loads((FOLDER / version / f"{name}.json").read_text())
    load(fleet.server.redis, recorded["keys"])
    handle = fleet.client.get(name)
    shown, expected = handle.status().to_json(), recorded["result"]
    assert (shown["status"], shown["state"]) == (expected["status"], expected["state"])
    assert expected["usage"].items() <= shown["usage"].items()
    assert statuses(handle.status()) == {
        step["name"]: step["reason"] or step["status"] for step in expected["steps"]
    }
    return handle


@pytest.mark.parametrize("version", FORMATS)
@pytest.mark.parametrize("pool", ["threads"])
def test_a_recorded_finished_run_opens(own, version):
    handle = restore(own, version, "finished")
    assert handle.result(0).status == "complete"
    assert [*handle.events()][-1].kind == "run.ended"
    assert [run.run_id for run in own.client.runs()] == ["finished"]


@pytest.mark.parametrize("version", FORMATS)
def test_a_recorded_graph_is_finished(own, version):
    own.model.script = script
    handle = restore(own, version, "graph")
    own.start()
    result = handle.result(60)

    assert result.status == "complete"
    assert result.state["talking"]["heard"] == ["reply 1", "reply 2"]
    assert sorted((asker(call), turn(call)) for call in own.model.calls) == [
        ("last", 1),
        ("queued", 1),
        ("talking", 2),
    ]
    assert own.balances("graph")["tokens"].reserved == 0


@pytest.mark.parametrize("version", FORMATS)
def test_a_recorded_loop_is_finished(own, version):
    own.model.script = script
    handle = restore(own, version, "loop")
    own.start()
    result = handle.result(60)

    assert result.status == "complete"
    assert statuses(result) == dict.fromkeys(("done", "correcting", "queued"), "complete")
    # The text of a worker's prompt may change between releases, and its first call is then a new one.
    assert own.askers() - Counter(correcting=2) == {"queued": 1, "manager": 1}
    assert own.balances("loop")["tokens"].reserved == 0


@pytest.mark.parametrize("version", FORMATS)
@pytest.mark.parametrize("pool", ["threads"])
def test_a_recorded_approval_in_a_child_run_is_given(own, version):
    own.model.script = script
    handle = restore(own, version, "tree")
    (waiting,) = handle.status().waiting
    handle.signal(waiting.signal)
    own.start()
    result = handle.result(60)

    assert (result.status, result.files) == ("complete", ("draft", "output/edited"))
    assert result.state["inner"]["editor"]["results"][1]["data"]["content"] == "a draft"
    assert own.askers() == {"editor": 2, "last": 1}
    assert own.balances("tree")["tokens"].reserved == 0


def test_a_newer_format_is_left_alone(own):
    redis = own.server.redis
    own.model.script = script
    handle = restore(own, "format1", "graph")
    redis.hset(key("run", "graph"), "format", FORMAT + 1)
    before = dump(redis, "awp:*:graph*")
    due = set(redis.zrange(key("due"), 0, -1))

    worker = own.start()
    assert own.run(graph({"other": []})).status == "complete"
    until(lambda: "Run graph is stored in a newer format" in worker.log)
    for act in (handle.status, handle.cancel, handle.retry):
        with pytest.raises(NewerFormat, match="Upgrade"):
            act()
    assert dump(redis, "awp:*:graph*") == before
    assert due <= set(redis.zrange(key("due"), 0, -1))
    assert own.askers() == {"other": 1}
