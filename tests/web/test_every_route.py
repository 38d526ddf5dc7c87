"""Walks every route with each kind of token. A new route fails here until it has a row in `ROUTES`."""

from dataclasses import dataclass, field
from typing import Literal

import pytest
from fastapi.routing import iter_route_contexts

from awp_celery import AsyncClient
from awp_celery.store.tokens import SCOPES
from awp_celery.web.app import make_app
from tests.support.service import TOKEN


@dataclass(frozen=True)
class Rule:
    """The scope that a route needs, what it tells of, and a request that it answers with `status`."""

    scope: str | None
    # One run, the runs of several tenants, the deployed workflows, the whole fleet at once, or none of those.
    tells_of: Literal["run", "runs", "workflows", "fleet", "nothing"]
    status: int = 200
    request: dict = field(default_factory=dict)
    # Which of a side's runs it is tried on. No request here changes that run.
    run: Literal["ended", "waiting"] = "ended"


ROUTES = {
    "GET /health": Rule(None, "nothing"),
    "GET /": Rule("read", "nothing"),
    "GET /openapi.json": Rule("read", "nothing"),
    "HEAD /openapi.json": Rule("read", "nothing"),
    "GET /metrics": Rule("read", "fleet"),
    "GET /v1/caller": Rule("read", "nothing"),
    "GET /v1/workflows": Rule("read", "workflows"),
    "GET /v1/runs": Rule("read", "runs"),
    "GET /v1/waits": Rule("read", "runs"),
    "GET /v1/spend": Rule("read", "runs", request={"params": {"by": "tenant,workflow"}}),
    "GET /v1/spend/today": Rule("read", "runs"),
    "POST /v1/runs": Rule(
        "submit",
        "nothing",
        202,
        {"json": {"workflow": "north-flow", "task": "Go", "tenant": "north", "run_id": "north-ended"}},
    ),
    "GET /v1/runs/{run_id}": Rule("read", "run"),
    "GET /v1/runs/{run_id}/result": Rule("read", "run"),
    "GET /v1/runs/{run_id}/events": Rule("read", "run"),
    "GET /v1/runs/{run_id}/stream": Rule("read", "run", 204),
    "GET /v1/runs/{run_id}/files": Rule("read", "run"),
    "GET /v1/runs/{run_id}/files/{path}": Rule("read", "run"),
    "POST /v1/runs/{run_id}/signals": Rule("approve", "run", 409, {"json": {"name": "late"}}),
    "POST /v1/runs/{run_id}/cancel": Rule("manage", "run"),
    "POST /v1/runs/{run_id}/retry": Rule("manage", "run", 409),
    "POST /v1/runs/{run_id}/fork": Rule("manage", "run", 422, {"json": {"step": "missing"}}),
    "DELETE /v1/runs/{run_id}": Rule("manage", "run", 409, run="waiting"),
    "GET /page/runs": Rule("read", "runs"),
    "GET /page/runs/{run_id}/prompt": Rule("read", "run", 422, {"params": {"seq": 1}}),
    "GET /page/runs/{run_id}": Rule("read", "run"),
    "GET /page/runs/{run_id}/state": Rule("read", "run", request={"params": {"step": "sub"}}),
    "GET /page/runs/{run_id}/step": Rule("read", "run", request={"params": {"step": "sub"}}),
}
LIMITED = ("tenant", "workflow", "both")


def routes_that_tell_of(*subjects):
    return [route for route, rule in ROUTES.items() if rule.tells_of in subjects]


@pytest.fixture(scope="module")
def tokens(tenancy):
    made = {
        "operator": TOKEN,
        "unlimited": tenancy.token("unlimited"),
        "tenant": tenancy.token("tenant", tenant="north"),
        "workflow": tenancy.token("workflow", workflow="north-flow"),
        "both": tenancy.token("both", tenant="north", workflow="north-flow"),
        "revoked": tenancy.token("revoked"),
        "wrong": "wrong",
        "none": None,
    }
    tenancy.fleet.client._link.store.tokens.revoke("revoked")
    for scope in SCOPES:
        others = tuple(each for each in SCOPES if each != scope)
        made[f"only-{scope}"] = tenancy.token(f"only-{scope}", scopes=(scope,))
        made[f"all-but-{scope}"] = tenancy.token(f"all-but-{scope}", scopes=others)
    return made


@pytest.fixture
def ask(tenancy, tokens):
    def ask(route, holder, run_id=None, **params):
        rule = ROUTES[route]
        method, template = route.split()
        path = template.format(
            run_id=run_id or getattr(tenancy.north, rule.run), path="workspace/inputs/note"
        )
        request = rule.request | {"params": rule.request.get("params", {}) | params}
        return tenancy.ask(tokens[holder], method, path, **request)

    return ask


def test_every_route_has_a_rule(tenancy):
    client = AsyncClient(tenancy.fleet.server.url)
    routes = list(iter_route_contexts(make_app(client).routes))
    client._sync.close()
    served = {f"{method} {route.path_format}" for route in routes for method in route.methods}
    paths = tenancy.service.http.get("/openapi.json").json()["paths"]
    published = {f"{method.upper()} {path}" for path, methods in paths.items() for method in methods}

    assert all(route.methods for route in routes), "A mount or a socket is not walked here."
    assert served | published == set(ROUTES)
    assert {route for route in ROUTES if "{run_id}" in route} == set(routes_that_tell_of("run"))


def status_for(holder, rule):
    if rule.scope is None:
        return rule.status
    if holder in ("none", "wrong", "revoked"):
        return 401
    if holder == f"all-but-{rule.scope}" or (holder.startswith("only-") and holder != f"only-{rule.scope}"):
        return 403
    if holder in LIMITED and rule.tells_of == "fleet":
        return 403
    return rule.status


@pytest.mark.parametrize("route", ROUTES)
def test_a_route_lets_in_those_with_its_scope_and_no_others(ask, tokens, route):
    answered = {holder: ask(route, holder).status_code for holder in tokens}

    assert answered == {holder: status_for(holder, ROUTES[route]) for holder in tokens}


@pytest.mark.parametrize("route", routes_that_tell_of("run"))
def test_anothers_run_is_answered_as_one_that_does_not_exist(tenancy, ask, route):
    south = tenancy.south
    for holder in LIMITED:
        missing = ask(route, holder, "absent")
        for run_id in (south.ended, south.waiting, south.child):
            reply = ask(route, holder, run_id)

            assert (reply.status_code, reply.text.replace(run_id, "absent")) == (404, missing.text)
    assert ask(route, "operator", "absent").text == missing.text
    assert tenancy.fleet.client.get(south.waiting).status().status == "suspended"


@pytest.mark.parametrize("route", routes_that_tell_of("runs"))
def test_a_list_has_only_the_callers_own_whatever_it_asks_for(ask, route):
    assert "south" in ask(route, "unlimited").text
    for holder in LIMITED:
        own = ask(route, holder).text
        assert ("north" in own, "south" in own) == (True, False)
        for params in (
            {"tenant": "south"},
            {"workflow": "south-flow"},
            {"search": "south"},
            {"tenant": "", "workflow": ""},
        ):
            reply = ask(route, holder, **params)

            assert (reply.status_code in (200, 403), "south" in reply.text) == (True, False)


@pytest.mark.parametrize("route", routes_that_tell_of("runs"))
def test_a_cursor_does_not_tell_whether_anothers_run_exists(tenancy, ask, route):
    theirs = tenancy.south.ended
    for holder in LIMITED:
        reply, missing = (ask(route, holder, before=run_id) for run_id in (theirs, "absent"))

        assert reply.status_code == missing.status_code
        assert reply.is_success or reply.text.replace(theirs, "absent") == missing.text


@pytest.mark.parametrize("route", routes_that_tell_of("workflows"))
def test_a_workflows_token_learns_of_no_other_workflow(ask, route):
    assert ["south-flow" in ask(route, holder).text for holder in LIMITED] == [True, False, False]


@pytest.mark.parametrize("route", routes_that_tell_of("nothing"))
def test_the_other_routes_name_no_tenant(ask, route):
    assert "south" not in ask(route, "tenant").text


def test_a_change_that_has_no_scope_is_closed_to_limited_tokens(tenancy, tokens):
    holders = ("operator", "unlimited", "tenant", "workflow", "all-but-read")
    statuses = [tenancy.ask(tokens[holder], "PUT", "/v1/workflows").status_code for holder in holders]

    assert statuses == [405, 405, 403, 403, 403]
