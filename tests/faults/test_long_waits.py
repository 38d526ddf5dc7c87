from collections import Counter

import pytest

from tests.faults.support import SHORT, PoolFleet, agent, graph
from tests.support.fleet import wait_for_event
from tests.support.folders import OK
from tests.support.tools import calling, with_tools


@pytest.mark.slow
def test_fifty_approvals_hold_no_slot_and_outlast_a_restart_of_everything(tmp_path):
    with PoolFleet(tmp_path, "threads", **SHORT) as fleet:
        worker = fleet.start(slots=1)
        writes = calling(("file.write", {"path": "a", "content": "x"}), then=OK)
        fleet.model.script = lambda call: writes(call) if call.tools else OK
        approval = {"security": {"approval": {"tools": ["file.write"]}}}
        folder = fleet.write(
            graph({"only": []}, agents={"only": with_tools("file.write")}, manifest=approval)
        )
        handles = [fleet.client.submit(folder, f"Task {number}") for number in range(50)]
        for handle in handles:
            wait_for_event(handle, "step.waiting", reason="approval")

        assert fleet.run(graph({"other": []})).status == "complete"

        worker.kill()
        fleet.server.kill()
        fleet.server.start()
        for handle in handles:
            (waiting,) = handle.status().waiting
            handle.signal(waiting.signal)
        fleet.start(slots=1)

        assert {(each.status, each.files) for each in (handle.result(90) for handle in handles)} == {
            ("complete", ("a",))
        }
        assert Counter(Counter(call.text for call in fleet.model.calls).values()) == {1: 101}


@pytest.mark.slow
def test_two_thousand_items_keep_their_order_when_a_worker_is_killed_halfway(tmp_path):
    with PoolFleet(tmp_path, "threads", AWP_LEASE_SECONDS="4") as fleet:
        first, _ = fleet.start_many(2, slots=20)
        fleet.model.script = lambda call: {
            "n": int(call.prompt.split("### Context: item\n```\n")[1].split()[0]),
            "confidence": 1,
        }
        node = {"depends_on": ["list"], "fan_out": {"source": "list.items", "variable": "item"}}
        lister = agent("return {'items': list(range(2000)), 'confidence': 1}")
        isolated = {"state": {"sharing": {"strategy": "isolated"}}}
        handle = fleet.submit(graph({"list": [], "each": node}, code={"list": lister}, manifest=isolated))
        fleet.model.wait_for(1000, timeout=120)
        first.kill()
        result = handle.result(150)

        assert (result.status, [item["n"] for item in result.state["each"]["items"]]) == (
            "complete",
            list(range(2000)),
        )
        # At most the calls in flight on its 20 slots are sent again.
        assert 2000 <= len(fleet.model.calls) <= 2020
