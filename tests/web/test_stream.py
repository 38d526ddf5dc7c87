import json

from tests.faults.support import Gate
from tests.support.folders import OK, graph_files
from tests.web.test_api import events


def test_text_comes_as_events_until_the_run_ends(fleet, service):
    fleet.model.script = gate = Gate()
    run_id = fleet.submit(graph_files({"only": []})).run_id
    with service.http.stream("GET", f"/v1/runs/{run_id}/stream") as reply:
        gate.open()
        *texts, last = events(reply)

    assert reply.headers["content-type"].startswith("text/event-stream")
    assert "".join(each["text"] for each in texts) == json.dumps(OK)
    place = {"run_id": run_id, "step": "only", "name": "only", "call": texts[0]["call"]}
    assert last == {**place, "kind": "end", "text": ""}
    assert service.http.get(f"/v1/runs/{run_id}/stream").status_code == 204
    assert service.http.get("/v1/runs/no-such-run/stream").status_code == 404
