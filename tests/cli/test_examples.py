import json
import re

import pytest

from awp_celery.testing import Answer
from tests.docs.pages import blocks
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


@pytest.mark.slow
def test_an_agent_on_another_library_is_the_one_in_the_manual_and_is_metered(fleet):
    fleet.model.script = [Answer(tool_calls=[("refund", {"order": 1234})]), "Refunded."]
    folder = EXAMPLES / "own_agent"

    done = fleet.command("run", folder / "durable.py", "-t", "Order 1234 came broken", "--json")

    result = json.loads(done.stdout)
    assert (result["state"]["settle"], result["warnings"]) == ({"result": "Refunded."}, [])
    assert result["usage"]["tokens"] == fleet.model.billed_tokens > 0
    assert fleet.model.calls[1].tool_results == ["refunded"]
    assert blocks("how-to/existing-agent.md", "python") == [
        (folder / name).read_text() for name in ("clerk.py", "durable.py")
    ]
