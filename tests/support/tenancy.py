"""A served fleet that two tenants share, each with a workflow, a run that has ended and one that waits."""

from contextlib import contextmanager
from dataclasses import dataclass

import httpx

from awp_celery.store.tokens import SCOPES
from tests.support.fleet import Fleet, wait_for_event
from tests.support.folders import graph_files
from tests.support.service import TOKEN, Service


@dataclass(frozen=True)
class Side:
    """A tenant's names. Each begins with the tenant's own, so a search for that finds them all."""

    tenant: str
    workflow: str
    ended: str
    child: str
    waiting: str


@dataclass(frozen=True)
class Tenancy:
    fleet: Fleet
    service: Service
    north: Side
    south: Side

    def token(self, name, *, tenant=None, workflow=None, scopes=SCOPES):
        return self.fleet.client._link.store.tokens.create(name, tenant, workflow, scopes)

    def ask(self, token, method, path, **options):
        """With a token of None, the request has no such header."""
        request = self.service.http.build_request(method, path, **options)
        del request.headers["authorization"]
        request.headers.update(bearing(token) if token else {})
        return self.service.http.send(request)


def bearing(token):
    return httpx.Headers({"authorization": f"Bearer {token}"})


def _side(fleet, tenant):
    nodes = {
        "sub": {"agent": "", "subworkflow": "part"},
        "gate": {"type": "wait", "agent": "", "signal": "go", "depends_on": ["sub"]},
    }
    part = {f"part/{path}": text for path, text in graph_files({"inner": []}).items()}
    about = {"name": f"{tenant}-flow", "version": "1.0.0", "description": "A tenant's workflow."}
    workflow = fleet.client.deploy(fleet.write(graph_files(nodes, files=part, manifest={"workflow": about})))
    ended, waiting = (
        fleet.client.submit(
            workflow, "Go", run_id=f"{tenant}-{state}", tenant=tenant, inputs={"note": "Hello"}
        )
        for state in ("ended", "waiting")
    )
    ended.signal("go")
    wait_for_event(waiting, "step.waiting", step="gate")
    child = ended.result(60).steps[0].child_runs[0]
    return Side(tenant, workflow, ended.run_id, child, waiting.run_id)


@contextmanager
def two_tenants(folder):
    with Fleet(folder) as fleet:
        fleet.add_worker()
        with Service(folder / "serve", AWP_REDIS_URL=fleet.server.url, AWP_API_TOKEN=TOKEN) as service:
            yield Tenancy(fleet, service, _side(fleet, "north"), _side(fleet, "south"))
            assert "Traceback" not in service.log
