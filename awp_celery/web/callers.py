"""Who is asking, and which runs they may see."""

from dataclasses import dataclass
from typing import Annotated

from fastapi import Depends, Request

SCOPES = ("submit", "read", "approve", "manage")


@dataclass(frozen=True)
class Caller:
    """The holder of a token. With a tenant or a workflow, it has to do with those runs alone."""

    name: str
    tenant: str | None = None
    workflow: str | None = None
    scopes: tuple[str, ...] = SCOPES

    def may_see(self, tenant: str | None, workflow: str | None) -> bool:
        """Whether it may know of a run of this tenant, whose root run is of this workflow."""
        return self.tenant in (None, tenant) and self.workflow in (None, workflow)


async def _caller(request: Request) -> Caller:
    caller: Caller = request.state.caller
    return caller


Asking = Annotated[Caller, Depends(_caller)]
