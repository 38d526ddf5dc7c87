"""What a limited token can reach, and what revoking one does. `test_every_route.py` has the scopes."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from fastapi.testclient import TestClient

from awp_celery import AsyncClient, Client
from awp_celery.store.tokens import PREFIX
from awp_celery.web.app import make_app
from tests.support.fleet import Fleet
from tests.support.processes import until
from tests.support.service import TOKEN, Service
from tests.support.tenancy import bearing


@pytest.fixture(scope="module")
def of_tenant(tenancy):
    return tenancy.token("shop", tenant="north")


@pytest.fixture(scope="module")
def of_workflow(tenancy):
    return tenancy.token("desk", workflow="north-flow")


def submit(tenancy, token, workflow="north-flow", **more):
    return tenancy.ask(token, "POST", "/v1/runs", json={"workflow": workflow, "task": "Go", **more})


def fork(tenancy, token, **more):
    return tenancy.ask(token, "POST", "/v1/runs/north-ended/fork", json={"step": "gate", **more})


def test_a_caller_is_told_who_it_is(tenancy, of_tenant):
    scopes = ["submit", "read", "approve", "manage"]
    own, operator = (tenancy.ask(token, "GET", "/v1/caller").json() for token in (of_tenant, TOKEN))

    assert own == {"name": "shop", "tenant": "north", "workflow": None, "scopes": scopes}
    assert operator == {"name": "AWP_API_TOKEN", "tenant": None, "workflow": None, "scopes": scopes}


def test_a_tenants_token_submits_and_forks_as_that_tenant(tenancy, of_tenant):
    replies = [submit(tenancy, of_tenant, "south-flow"), fork(tenancy, of_tenant, workflow="south-flow")]
    listed = {each.run_id for each in tenancy.fleet.client.runs(tenant="north")}

    assert {reply.json()["run_id"] for reply in replies} <= listed
    assert submit(tenancy, of_tenant, tenant="south").status_code == 403


def test_a_run_with_no_tenant_is_not_a_tenants(tenancy, of_tenant, of_workflow):
    run = submit(tenancy, of_workflow).headers["location"]

    assert [tenancy.ask(token, "GET", run).status_code for token in (of_workflow, of_tenant)] == [200, 404]


def test_a_workflows_token_starts_no_other_and_is_not_told_which_exist(tenancy, of_workflow):
    for name in ("south-flow", "absent-flow"):
        for reply in (submit(tenancy, of_workflow, name), fork(tenancy, of_workflow, workflow=name)):
            assert (reply.status_code, "south" in reply.text) == (403, False)
    assert fork(tenancy, of_workflow, workflow="north-flow").status_code == 202


def test_a_child_run_belongs_to_the_workflow_of_its_root(tenancy, of_tenant, of_workflow):
    child = f"/v1/runs/{tenancy.north.child}"
    of_part = tenancy.token("part", workflow=tenancy.ask(TOKEN, "GET", child).json()["workflow"])

    statuses = [tenancy.ask(token, "GET", child).status_code for token in (of_tenant, of_workflow, of_part)]
    assert statuses == [200, 200, 404]


def test_a_chosen_id_neither_gives_anothers_run_nor_says_whose_it_is(tenancy, of_tenant):
    tenancy.fleet.client.submit("south-flow", "Go", run_id="order-1", tenant="south")

    for reply in (
        submit(tenancy, of_tenant, "south-flow", run_id="order-1"),
        fork(tenancy, of_tenant, run_id="order-1"),
    ):
        assert (reply.status_code, "south" in reply.text) == (409, False)


def test_the_id_of_a_child_run_cannot_be_taken(tenancy, of_tenant):
    for start in (submit, fork):
        for run_id in (tenancy.south.child, "south-later::0123456789ab"):
            assert start(tenancy, of_tenant, run_id=run_id).status_code == 422


def test_a_tenant_pages_through_its_own_runs(tenancy, of_tenant):
    older = tenancy.ask(of_tenant, "GET", "/v1/runs", params={"before": "north-waiting"}).json()

    assert [each["run_id"] for each in older] == ["north-ended"]


def test_revoking_ends_open_streams_and_long_polls(tenancy, of_tenant):
    token = tenancy.token("leaked", tenant="north")
    http, run = tenancy.service.http, "/v1/runs/north-waiting"

    with ThreadPoolExecutor() as pool:
        poll = pool.submit(tenancy.ask, token, "GET", f"{run}/result?wait=80")
        kept = pool.submit(tenancy.ask, of_tenant, "GET", f"{run}/result?wait=1.5")
        with (
            http.stream("GET", f"{run}/events", headers=bearing(token)) as events,
            http.stream("GET", f"{run}/stream", headers=bearing(token)) as text,
        ):
            tenancy.fleet.client._link.store.tokens.revoke("leaked")
            events.read()
            text.read()

    assert [reply.status_code for reply in (events, text, poll.result(), kept.result())] == [
        200,
        200,
        401,
        202,
    ]
    assert "revoked" in poll.result().text
    assert tenancy.fleet.client.get("north-waiting").status().status == "suspended"


def test_no_token_reaches_redis_or_the_log(tenancy, of_tenant):
    submit(tenancy, of_tenant)
    refusal = tenancy.ask(f"{of_tenant}0", "GET", "/v1/runs")
    secret = of_tenant.removeprefix(PREFIX)
    # The append-only file has every write.
    written = b"".join(path.read_bytes() for path in tenancy.fleet.server.folder.rglob("*.aof"))

    assert (b"shop" in written, secret.encode() in written) == (True, False)
    assert secret not in tenancy.service.log + refusal.text


def test_a_stored_token_closes_a_server_that_has_none_of_its_own(server, tmp_path):
    with Client(server.url) as client, Service(tmp_path, AWP_REDIS_URL=server.url) as service:
        http, tokens = service.http, client._link.store.tokens
        assert http.get("/v1/caller").json()["name"] == "localhost"

        token = tokens.create("shop", "north", None, ("read",))
        assert [http.get(path).status_code for path in ("/v1/runs", "/", "/health")] == [401, 401, 200]
        assert http.get("/v1/caller", headers=bearing(token)).json()["name"] == "shop"

        tokens.revoke("shop")
        assert http.get("/v1/runs", headers=bearing(token)).status_code == 401
        assert http.get("/v1/runs").status_code == 200


def test_a_server_that_others_can_reach_stays_closed_with_no_token_left(server):
    with TestClient(make_app(AsyncClient(server.url), on_loopback=False), "http://localhost") as http:
        assert http.get("/v1/runs").status_code == 401


def test_while_redis_is_down_a_token_is_neither_let_in_nor_called_wrong(tmp_path):
    with Fleet(tmp_path) as idle, Service(tmp_path, AWP_REDIS_URL=idle.server.url) as service:
        http = service.http
        headers = bearing(idle.client._link.store.tokens.create("shop", None, None, ("read",)))
        idle.server.kill()
        local = http.get("/v1/caller")
        remote = http.get("/v1/caller", headers={**headers, "host": "api.test"})

        assert (local.status_code, str(idle.server.port) in local.text) == (503, True)
        assert (remote.status_code, str(idle.server.port) in remote.text) == (503, False)
        idle.server.start()
        assert until(lambda: http.get("/v1/caller", headers=headers).is_success, "the token to work again")


@pytest.mark.parametrize("field", ["tenant", "workflow"])
def test_spend_is_narrowed_by_a_name_and_anothers_is_refused(tenancy, field):
    own, other = getattr(tenancy.north, field), getattr(tenancy.south, field)
    limited = tenancy.token(f"spend-of-a-{field}", **{field: own})

    rows = tenancy.service.http.get("/v1/spend", params={"by": field, field: other}).json()
    assert [row[field] for row in rows] == [other]
    assert tenancy.ask(limited, "GET", "/v1/spend", params={field: other}).status_code == 403
