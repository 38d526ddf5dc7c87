"""The `executor` section of an agent's file: what runs the agent."""

from pydantic import Field

from awp_celery.definition.models.section import Amount, Count, Names, Section, Texts, Values, Variables


class Executor(Section):
    # One of router, cli, sandbox and bridge, or the name of an entry point. `router` is our own agent loop.
    type: str = "router"
    command: Texts = ()
    env: Variables = Field(default_factory=dict)
    secrets: Names = ()
    bridge: str = ""
    options: Values = Field(default_factory=dict)
    # The ceiling of one execution.
    max_tokens: Count = Field(default=0, le=10**12)
    max_cost_usd: Amount | None = Field(default=None, le=10**6)
    # Whether an execution may be run again after its worker was lost.
    repeatable: bool = False
    # Whether a `cli` command is pointed to the metered endpoint.
    metered: bool = True
