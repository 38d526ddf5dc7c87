import json
import re

from tests.support.fleet import wait_for_event
from tests.support.folders import EXAMPLES, write
from tests.support.tools import calling


def test_map_reduce(fleet, tmp_path):
    def script(call):
        (fact,) = re.findall(r"Fact \w+", call.prompt)
        return {"points": [fact, "All agree."], "confidence": 0.9}

    fleet.model.script = script
    notes = write(tmp_path / "notes", {"a.txt": "Fact one", "b.txt": "Fact two"})
    done = fleet.command("run", EXAMPLES / "summaries", "-t", "What is known?", "--input", notes, "--json")

    assert json.loads(done.stdout)["state"]["summariser"]["result"] == ["Fact one", "All agree.", "Fact two"]


def test_approval(fleet):
    refund = ("billing.refund", {"order": "1234", "dollars": 20})
    fleet.model.script = calling(refund, then={"reply": "Refunded.", "confidence": 0.9})
    run_id = fleet.command("submit", EXAMPLES / "refund", "-t", "Order 1234 came broken").stdout.strip()
    handle = fleet.client.get(run_id)
    wait_for_event(handle, "step.waiting", reason="approval")
    shown = fleet.command("status", run_id).stdout

    assert '"dollars": 20' in shown
    assert handle.status().files == ()
    fleet.command("signal", run_id, re.search(r"approve:\w+", shown)[0])
    assert fleet.command("result", run_id, "--wait", "60").returncode == 0
    assert handle.read_file("output/refunds.csv") == b"1234,20.00\n"
