import json
import subprocess
import sys
from pathlib import Path

import httpx
import pytest

from tests.support.fleet import Fleet, wait_for_event
from tests.support.folders import OK, graph_files, write
from tests.support.processes import command
from tests.support.prompt_versions import new_suite, rewrite
from tests.support.service import TOKEN, Service
from tests.support.tools import by_agent, calling, with_tools

GATED = graph_files({"gate": {"type": "wait", "agent": "", "signal": "go"}, "send": ["gate"]})
NEW = {"workflow": "test-flow", "task": "Wait"}


@pytest.fixture
def http(fleet, service):
    fleet.client.deploy(fleet.write(GATED))
    return service.http


def submitted(http, **more):
    reply = http.post("/v1/runs", json=NEW | more)
    assert reply.status_code == 202, reply.text
    return reply.headers["location"]


def events(reply):
    return (json.loads(line[5:]) for line in reply.iter_lines() if line.startswith("data:"))


def test_a_run_from_submit_to_result_with_a_stream_that_is_resumed(fleet, http):
    run = submitted(http, run_id="over-http")
    assert http.post("/v1/runs", json=NEW | {"run_id": "over-http"}).json() == {"run_id": "over-http"}
    with http.stream("GET", f"{run}/events") as reply:
        seen = next(event["seq"] for event in events(reply) if event["kind"] == "step.waiting")
    waiting = http.get(f"{run}/result")
    assert (waiting.status_code, waiting.json()["waiting"][0]["signal"]) == (202, "go")

    with http.stream("GET", f"{run}/events", headers={"last-event-id": str(seen)}) as reply:
        signal = {"name": "go", "payload": {"by": "Ada"}}
        assert [http.post(f"{run}/signals", json=signal).json()["delivered"] for _ in "12"] == [True, False]
        rest = [event["seq"] for event in events(reply)]
    handle = fleet.client.get("over-http")

    assert rest == [event.seq for event in handle.events()][seen:]
    assert http.get(f"{run}/events", params={"after": rest[-1]}).status_code == 204
    assert http.get(f"{run}/result", params={"wait": 60}).json() == handle.result().to_json()
    assert len(fleet.model.calls) == 1
    assert http.post(f"{run}/signals", json={"name": "late"}).status_code == 409
    assert http.post(f"{run}/retry").status_code == 409


def test_cancel_list_and_retry(http):
    run = submitted(http, run_id="to-cancel", tenant="canceller", priority="high")
    submitted(http)

    assert http.post(f"{run}/cancel").json()["status"] == "cancelled"
    listed = http.get("/v1/runs", params={"status": "cancelled", "workflow": "test-flow"}).json()
    assert (listed[0]["run_id"], {each["status"] for each in listed}) == ("to-cancel", {"cancelled"})
    assert [each["priority"] for each in http.get("/v1/runs?tenant=canceller").json()] == ["high"]
    assert 'status="cancelled"' in http.get("/metrics").text
    assert http.get("/v1/runs", params={"workflow": "another"}).json() == []
    assert http.post(f"{run}/retry", json={"max_tokens": 50_000}).status_code == 200
    http.post(f"{run}/signals", json={"name": "go"})
    assert http.get(f"{run}/result", params={"wait": 60}).json()["status"] == "complete"


def test_fork_and_delete(fleet, http):
    run = submitted(http)
    assert http.delete(run).status_code == 409
    http.post(f"{run}/signals", json={"name": "go"})
    http.get(f"{run}/result?wait=60")
    folder = str(fleet.write(GATED))

    assert http.post(f"{run}/fork", json={"step": "send", "workflow": folder}).status_code == 404
    fork = http.post(f"{run}/fork", json={"step": "send", "workflow": "test-flow"}).headers["location"]
    assert http.get(f"{fork}/result?wait=60").json()["status"] == "complete"
    assert [http.delete(run).status_code, http.get(run).status_code] == [204, 404]


def test_the_pages_graph_has_the_nodes_that_were_added(fleet, http):
    nodes = [{"id": "b", "task": "B", "depends_on": ["a", "last"]}, {"id": "a", "task": "A"}]
    fleet.model.script = by_agent(seed=calling(("workflow.add_nodes", {"nodes": nodes})), a=OK, b=OK, last=OK)
    run_id = fleet.run(
        graph_files({"seed": [], "last": ["seed"]}, agents={"seed": with_tools("workflow.*")})
    ).run_id
    view = http.get(f"/page/runs/{run_id}").json()["shape"]

    assert [{node["id"]: node["after"] for node in layer} for layer in view["layers"]] == [
        {"seed": []},
        {"last": ["seed"], "a": ["seed"]},
        {"b": ["a", "last"]},
    ]
    assert [step["node"] for step in view["steps"]] == ["seed", "last", "a", "b"]


def test_files_are_downloads_and_never_pages(http):
    run = submitted(http, inputs={"a b.html": "<b>", "raw": {"base64": "/wA="}})
    page = http.get(f"{run}/files/workspace/inputs/a b.html")

    assert http.get(f"{run}/files").json()[1] == {"path": "workspace/inputs/raw", "bytes": 2}
    assert http.get(f"{run}/files/workspace/inputs/raw").content == b"\xff\0"
    assert (page.text, page.headers["content-type"]) == ("<b>", "application/octet-stream")
    assert page.headers["content-disposition"].startswith("attachment")
    assert http.get(f"{run}/files/missing").status_code == 404


def test_only_deployed_workflows_run_and_no_input_is_read_from_the_host(fleet, http):
    beside = write(fleet.folder / "serve" / "beside", GATED)

    for name in ("beside", "./beside", str(beside)):
        refused = http.post("/v1/runs", json=NEW | {"workflow": name})
        assert (refused.status_code, "awp-celery deploy" in refused.text) == (404, True)
    for inputs in (str(beside), [str(beside)]):
        assert http.post("/v1/runs", json=NEW | {"inputs": inputs}).status_code == 422


def test_no_request_imports_a_python_file(fleet, http, tmp_path):
    mark = tmp_path / "imported"
    folder = write(fleet.folder / "serve", {"flow.py": f"open({str(mark)!r}, 'w').close()"})

    for name in ("flow.py", "flow.py:flow", str(folder / "flow.py")):
        assert http.post("/v1/runs", json=NEW | {"workflow": name}).status_code in (404, 422)
    assert not mark.exists()


def test_everything_but_health_needs_the_token(service):
    paths = [
        *service.http.get("/openapi.json").json()["paths"],
        "/",
        "/openapi.json",
        "/page/runs/x",
        "/metrics",
    ]

    with httpx.Client(base_url=service.url, trust_env=False) as stranger:
        for headers in ({}, {"authorization": "Bearer wrong"}, {"authorization": b"Bearer \xff"}):
            assert [path for path in paths if stranger.get(path, headers=headers).status_code != 401] == [
                "/health"
            ]


@pytest.mark.parametrize(
    ("content", "status"),
    [
        (b" " * 100_001, 413),
        (iter([b" " * 60_000] * 2), 413),
        (b"[" * 50_000, 400),
        (b'{"workflow": "test-flow", "task": "x", "state": {"a": NaN}}', 422),
        (b'{"workflow": "test-flow", "task": "x", "state": {"a": "\\ud800"}}', 422),
        (b'{"workflow": "test-flow", "task": "x", "inputs": {"\\ud800": ""}}', 422),
        (b'{"workflow": "test-flow", "task": "x", "webhook": "ftp://x"}', 422),
    ],
    ids=["large", "chunked", "deep", "nan", "surrogate", "name", "webhook"],
)
def test_a_bad_body_is_refused(http, content, status):
    reply = http.post("/v1/runs", content=content, headers={"content-type": "application/json"})

    assert (reply.status_code, type(reply.json()["detail"])) == (status, str)


def test_with_no_token_and_no_fleet_it_serves_this_machine_alone(model, tmp_path):
    refused = command("serve", "--host", "0.0.0.0")
    assert (refused.returncode, "AWP_API_TOKEN" in refused.stderr) == (2, True)

    with Service(tmp_path) as service:
        http = service.http
        command("deploy", write(tmp_path / "flow", graph_files({"only": []})), check=True)
        for foreign in (
            {"host": "other.test"},
            {"origin": "http://other.test"},
            {"sec-fetch-site": "same-site"},
        ):
            assert http.post("/v1/runs", json=NEW, headers=foreign).status_code == 403
        assert http.get("/", headers={"sec-fetch-site": "cross-site"}).status_code == 200
        assert http.get("/v1/runs", headers={"origin": service.url}).json() == []
        assert http.get(f"{submitted(http)}/result", params={"wait": 60}).json()["status"] == "complete"


@pytest.mark.slow
def test_schemathesis_finds_no_server_error_and_an_outage_is_a_503(tmp_path):
    # With no worker, no generated webhook address is ever called, and every wait is for an ended run.
    with (
        Fleet(tmp_path) as idle,
        Service(tmp_path, AWP_REDIS_URL=idle.server.url, AWP_API_TOKEN=TOKEN) as service,
    ):
        idle.client.deploy(idle.write(GATED))
        handle = idle.client.submit("test-flow", "Wait", run_id="known")
        handle.cancel()
        wait_for_event(handle, "run.ended")
        (tmp_path / "schemathesis.toml").write_text(
            '[parameters]\n"path.run_id" = "known"\n"body.workflow" = "test-flow"\nwait = 0\nfollow = false\n'
            # The other routes need the known run to stay.
            '[[operations]]\ninclude-method = "DELETE"\nparameters = {"path.run_id" = "other"}\n'
        )
        flags = "--checks not_a_server_error --seed 1 --phases fuzzing -n 15"
        argv = [Path(sys.executable).with_name("schemathesis"), "run", f"{service.url}/openapi.json"]
        argv += ["-H", f"Authorization: Bearer {TOKEN}", *flags.split()]
        found = subprocess.run(argv, cwd=tmp_path, capture_output=True, text=True)
        assert found.returncode == 0, found.stdout + service.log

        idle.server.kill()
        assert [service.http.get(path).status_code for path in ("/health", "/v1/runs/known")] == [503, 503]


def test_a_request_can_cap_its_run(fleet, http):
    run_id = http.post("/v1/runs", json={**NEW, "max_cost_usd": 0.25}).json()["run_id"]

    assert http.get(f"/v1/runs/{run_id}").json()["caps"] == {"max_cost_usd": 0.25}
    assert http.post("/v1/runs", json={**NEW, "max_tokens": 0}).status_code == 422


def test_the_id_of_another_tenants_run_is_a_conflict(http):
    submitted(http, run_id="contested", tenant="north")
    refused = http.post("/v1/runs", json=NEW | {"run_id": "contested", "tenant": "south"})

    assert (refused.status_code, "north" in refused.text) == (409, False)
    assert submitted(http, run_id="contested", tenant="north").endswith("/contested")


def test_a_run_is_pinned_to_the_prompts_of_its_own_tenants_suite(fleet, http):
    suite = rewrite(fleet, new_suite("acme"), worker_pitfalls="Never guess.")

    run = submitted(http, prompts=suite.name, tenant="acme")
    refused = http.post("/v1/runs", json=NEW | {"prompts": suite.name, "tenant": "rival"})

    assert http.get(run).json()["prompts"]["versions"]["worker_pitfalls"] == 1
    assert refused.is_client_error and "There is no suite" in refused.text


def test_a_result_has_its_loss_as_the_schema_says(fleet, http):
    fleet.model.script = OK
    result = fleet.submit(graph_files({"only": []})).result(60)

    loss = http.get(f"/v1/runs/{result.run_id}").json()["loss"]
    assert (loss["total"], loss) == (0.35, result.to_json()["loss"])
    schemas = http.get("/openapi.json").json()["components"]["schemas"]
    assert schemas["Loss"]["properties"].keys() == loss.keys()
