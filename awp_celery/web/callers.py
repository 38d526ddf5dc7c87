"""Who is asking, and which runs they may see."""

from dataclasses import dataclass
from typing import Annotated

from fastapi import Depends, HTTPException, Request

from awp_celery.store.tokens import SCOPES


@dataclass(frozen=True)
class Caller:
    """The holder of a token. With a tenant or a workflow, it has to do with those runs alone."""

    name: str
    """The token's name."""
    tenant: str | None = None
    """The tenant that it is held to, if any."""
    workflow: str | None = None
    """The workflow that it is held to, if any."""
    scopes: tuple[str, ...] = SCOPES
    """What it may do."""

    @property
    def is_limited(self) -> bool:
        return self.tenant is not None or self.workflow is not None

    def may_see(self, tenant: str | None, workflow: str | None) -> bool:
        """Whether it may know of a run of this tenant, whose root run is of this workflow."""
        return self.tenant in (None, tenant) and self.workflow in (None, workflow)

    def tenant_for(self, named: str | None) -> str | None:
        """The tenant of a request that names this one, or none. Naming another's is refused."""
        return self._own_or_named("tenant", self.tenant, named)

    def workflow_for(self, named: str | None) -> str | None:
        """The workflow of a request that names this one, or none. Naming another is refused."""
        return self._own_or_named("workflow", self.workflow, named)

    def _own_or_named(self, what: str, own: str | None, named: str | None) -> str | None:
        if own and named and named != own:
            raise HTTPException(403, f"The token {self.name} is for the {what} {own} alone. Name no other.")
        return own or named


async def _caller(request: Request) -> Caller:
    caller: Caller = request.state.caller
    return caller


Asking = Annotated[Caller, Depends(_caller)]
