"""The inbox: what all runs wait for, who is told of it, and who has answered."""

import getpass
import json

import pytest

from awp_celery.open_waits import open_waits
from tests.support.fleet import wait_for_event
from tests.support.folders import graph_files
from tests.support.processes import until
from tests.support.tools import calling, with_tools

ADDING = {"a": 1, "b": 2}
GUARDED = {
    "security": {"approval": {"tools": ["arithmetic.add"]}},
    "observability": {"audit": {"enabled": True}},
}


def gated(*names, **keys):
    return graph_files({name: {"type": "wait", "signal": "reviewed", **keys} for name in names or ["gate"]})


def waits_of(service, count, **filters):
    def listed():
        rows = service.http.get("/v1/waits", params=filters).json()
        return len(rows) == count and [rows]

    return until(listed, f"{count} waits")[0]


def test_an_approval_is_listed_until_it_is_answered_and_the_trail_says_by_whom(fleet, service):
    fleet.model.script = calling([("arithmetic.add", ADDING)] * 2)
    files = graph_files({"only": []}, agents={"only": with_tools()}, manifest=GUARDED)
    handle = fleet.submit(files, tenant="inbox-one")

    [first] = waits_of(service, 1, tenant="inbox-one")
    assert (first["run_id"], first["kind"], first["step"]) == (handle.run_id, "approval", "only")
    assert (first["tool"], first["arguments"], first["workflow"]) == ("arithmetic.add", ADDING, "test-flow")
    assert 0 <= first["age_seconds"] < 60
    denial = {"name": first["signal"], "payload": {"approved": False, "reason": "Too much."}}
    service.http.post(f"/v1/runs/{handle.run_id}/signals", json=denial).raise_for_status()
    [second] = waits_of(service, 1, tenant="inbox-one")
    printed = fleet.command("waits", "--tenant", "inbox-one").stdout
    assert (
        second["signal"] != first["signal"]
        and f"{second['signal']}" in printed
        and json.dumps(ADDING) in printed
    )
    handle.signal(second["signal"])

    assert handle.result(60).status == "complete"
    assert waits_of(service, 0, tenant="inbox-one") == []
    answers = {entry["event_type"]: entry["details"].get("by") for entry in handle.audit()}
    assert answers["approval.denied"].startswith("token:")
    assert answers["approval.granted"].startswith(f"user:{getpass.getuser()}@")


def test_whoever_answers_an_approval_second_is_told_that_it_changes_nothing(fleet, service):
    fleet.model.script = calling([("arithmetic.add", ADDING)] * 2)
    files = graph_files({"only": []}, agents={"only": with_tools()}, manifest=GUARDED)
    handle = fleet.submit(files, tenant="inbox-rivals")
    [wait] = waits_of(service, 1, tenant="inbox-rivals")

    assert handle.signal(wait["signal"])
    denial = {"name": wait["signal"], "payload": False, "signal_id": "another"}
    assert service.http.post(f"/v1/runs/{handle.run_id}/signals", json=denial).json() == {"delivered": False}
    assert "answered already" in fleet.command("signal", handle.run_id, wait["signal"], "false").stderr
    answers = [entry["event_type"] for entry in handle.audit() if "by" in entry["details"]]
    assert answers == ["approval.granted"]


def test_waits_come_oldest_first_and_leave_however_they_end(fleet, service):
    handles = []
    for _ in range(3):
        handles.append(fleet.submit(gated(), tenant="inbox-two"))
        wait_for_event(handles[-1], "step.waiting")
    timer = fleet.submit(graph_files({"nap": {"type": "wait", "duration": 3600}}), tenant="inbox-two")
    wait_for_event(timer, "step.waiting")
    run_ids = [handle.run_id for handle in handles]

    assert [row["run_id"] for row in waits_of(service, 3, tenant="inbox-two")] == run_ids
    assert [row["run_id"] for row in waits_of(service, 2, tenant="inbox-two", limit=2)] == run_ids[:2]
    assert waits_of(service, 0, tenant="inbox-two", workflow="another") == []

    assert "deny" not in fleet.command("waits", "--tenant", "inbox-two").stderr

    handles[0].cancel()
    handles[1].signal("reviewed")
    assert fleet.submit(gated(timeout=0.05), tenant="inbox-two").result(60).reason == "timeout"
    indexed = [entry.decode() for entry in fleet.server.redis.zrange("awp:waits", 0, -1)]
    assert [entry for entry in indexed if entry.partition("|")[0] in run_ids] == [f"{run_ids[2]}|gate"]


def test_a_step_that_was_woken_for_nothing_keeps_its_age(fleet, service):
    handle = fleet.submit(gated("one", "two"), tenant="inbox-three")
    since = {row["step"]: row["since"] for row in waits_of(service, 2, tenant="inbox-three")}

    handle.signal("reviewed")

    [left] = waits_of(service, 1, tenant="inbox-three")
    assert left["since"] == since[left["step"]]


@pytest.mark.slow
def test_a_rare_tenant_is_found_behind_many_waits_of_others(fleet):
    store = fleet.client._link.store
    fleet.submit(gated(*(f"gate{number}" for number in range(600))), tenant="inbox-many")
    until(lambda: len(open_waits(store, 1000, workflow=None, tenant="inbox-many")) == 600, "the waits")

    wait_for_event(rare := fleet.submit(gated(), tenant="inbox-rare"), "step.waiting")

    assert [wait.run_id for wait in open_waits(store, 5, workflow=None, tenant="inbox-rare")] == [rare.run_id]
