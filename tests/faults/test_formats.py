"""Runs stored by earlier releases are opened and finished. Those of later ones are left alone."""

import json

import pytest

from awp_celery import NewerFormat
from awp_celery.open_waits import open_waits
from awp_celery.runlog.events import FORMAT, Outcome
from awp_celery.store.keys import key
from tests.faults.support import graph, turn
from tests.fixtures.dump import dump, load
from tests.fixtures.record import FOLDER, SHOPS, script, shopping
from tests.support.fleet import statuses, wait_for_event
from tests.support.folders import OK, agent_files, asker
from tests.support.processes import until
from tests.support.slow import quick_then_slow
from tests.support.till import bought
from tests.support.tools import by_agent, calling, with_tools

FORMATS = [f"format{number}" for number in range(1, FORMAT + 1)]
# Later releases. Each changes a module before the others import from it, so it needs a new interpreter.
NEXT_FORMAT = {"app": "tests.faults.apps.next_format", "fresh": True}
REWORDED = {"app": "tests.faults.apps.reworded", "fresh": True}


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
    assert own.askers() == {"correcting": 1, "queued": 1, "manager": 1}
    assert own.balances("loop")["tokens"].reserved == 0


@pytest.mark.parametrize("version", FORMATS)
@pytest.mark.parametrize("pool", ["threads"])
def test_a_recorded_approval_in_a_child_run_is_given(own, version):
    own.model.script = script
    handle = restore(own, version, "tree")
    (waiting,) = handle.status().waiting
    (listed,) = open_waits(own.client._link.store, 10, workflow=None, tenant=None)
    assert (listed.run_id, listed.signal, listed.tool) == ("tree", waiting.signal, waiting.details["tool"])
    assert listed.step_run_id != "tree"
    handle.signal(waiting.signal)
    assert open_waits(own.client._link.store, 10, workflow=None, tenant=None) == []
    own.start()
    result = handle.result(60)

    assert (result.status, result.files) == ("complete", ("draft", "output/edited"))
    assert result.state["inner"]["editor"]["results"][1]["data"]["content"] == "a draft"
    assert own.askers() == {"editor": 2, "last": 1}
    assert own.balances("tree")["tokens"].reserved == 0


@pytest.mark.parametrize("version", quick_then_slow(reversed(FORMATS)))
@pytest.mark.parametrize("name", quick_then_slow([*SHOPS, "out_of_credit"]))
@pytest.mark.parametrize("pool", ["threads"])
def test_a_release_with_other_prompts_repeats_no_call_and_no_payment(own, version, name, tmp_path):
    own.model.script, book = shopping(), tmp_path / "book"
    handle = restore(own, version, name)
    own.start(**REWORDED, env={"BOOK": str(book)})
    if name == "out_of_credit":
        wait_for_event(handle.retry(), "step.waiting", reason="approval")
    handle.signal(handle.status().waiting[0].signal)
    result = handle.result(60)

    assert (result.status, book.exists()) == ("complete", False)
    assert bought(own.model) == ([2, 3] if name == "out_of_credit" else [3])
    told = [each["data"] for each in result.state["clerk"]["results"]]
    assert told[:2] == [{"paid": "order-1"}, {"paid": "order-2"}]
    # Format 1 did not keep the prompt, so only there is it built anew.
    assert ("## The Job" in own.model.calls[0].prompt) == (version == "format1")


@pytest.mark.parametrize("pool", ["threads"])
def test_a_payment_of_format_1_is_known_to_a_new_generation(own, tmp_path):
    own.model.script = calling(("till.pay", {"order": "order-2"}), ("till.pay", {"order": "order-3"}))
    handle = restore(own, "format1", "paying_node")
    # The attempt ends with a bad answer, as if its approval had come and the model had rambled.
    leases = own.client._link.store.leases
    handle.signal(handle.status().waiting[0].signal)
    leases.retry(
        leases.claim(handle.run_id, "clerk", "token", "test"), 0, Outcome("failed", "invalid_output")
    )
    own.start(env={"BOOK": str(tmp_path / "book")})

    assert handle.result(60).status == "complete"
    assert (tmp_path / "book").read_text() == "order-3\n"
    assert '{"paid": "order-1"}' in own.model.calls[0].prompt


@pytest.mark.slow
@pytest.mark.parametrize("pool", ["threads"])
def test_a_run_that_a_newer_worker_has_touched_is_left_alone(own):
    handle = own.submit(
        graph({"first": [], "gate": {"type": "wait", "agent": "", "signal": "go"}, "last": ["gate"]})
    )
    newer = own.start(**NEXT_FORMAT)
    until(lambda: own.client.runs()[0].status == "suspended")
    newer.kill()
    own.server.redis.zadd(key("due"), {f"{handle.run_id}|gate": 0})  # as if its wait had ended
    before = dump(own.server.redis, f"awp:*:{handle.run_id}*")

    older = own.start()
    until(lambda: f"Run {handle.run_id} is stored in a newer format" in older.log)
    assert dump(own.server.redis, f"awp:*:{handle.run_id}*") == before


@pytest.mark.slow
@pytest.mark.parametrize("pool", ["threads"])
def test_a_newer_worker_leaves_a_child_alone_while_an_older_one_runs_its_parent(own, hold):
    lead = calling(("team.spawn", {"task": "Help.", "agent": "helper"}), ("team.await_event", {}))
    gate = hold(own.model, lambda call: len(call.tool_results) == 1, by_agent(lead=lead, helper=OK))
    older = own.start(slots=1)
    handle = own.submit(
        graph({"lead": []}, agents={"lead": with_tools("team.*")}, files=agent_files("helper"))
    )
    gate.wait_for()
    child = wait_for_event(handle, "child.started").data["child"]
    step = key("step", f"{child}|helper")
    until(lambda: own.server.redis.exists(step))  # The older worker's reaper has advanced it.
    own.start(**NEXT_FORMAT)
    until(lambda: int(own.server.redis.hget(step, "sends")) > 2)

    assert own.askers() == {"lead": 2}
    gate.open()
    until(lambda: own.client.runs()[0].status == "complete")
    assert "raised" not in older.log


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


@pytest.mark.slow
@pytest.mark.parametrize("pool", ["threads"])
def test_an_older_worker_does_not_starve_a_newer_ones_runs(own):
    own.start()
    own.start(**NEXT_FORMAT)
    until(lambda: own.server.redis.hget(key("reaper"), "older_workers") == b"1")
    chain = {f"n{number}": [f"n{number - 1}"] if number else [] for number in range(8)}
    own.submit(graph(chain))

    until(lambda: own.client.runs()[0].status == "complete")
    assert own.askers() == dict.fromkeys(chain, 1)

    # The older worker may drop every copy of a message, so the copies are counted where no worker takes them.
    own.submit(graph({"aside": {"queue": "unserved"}}))
    until(lambda: own.server.redis.llen("unserved\x06\x163") == 2)  # the broker's list for normal priority
