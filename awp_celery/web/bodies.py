"""What requests and replies hold, besides the client's own results."""

import base64
from dataclasses import dataclass
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, ConfigDict, Field

from awp_celery.runlog.events import PRIORITIES
from awp_celery.runlog.fold import Facts

Name = Annotated[str, Field(min_length=1, max_length=256)]
Cap = Annotated[int, Field(gt=0, lt=10**13)]
Amount = Annotated[float, Field(gt=0, lt=10**8)]


class _Body(BaseModel):
    model_config = ConfigDict(extra="forbid")


def _decodable(text: str) -> str:
    base64.b64decode(text, validate=True)
    return text


class Binary(_Body):
    """The content of a file that is not text."""

    base64: Annotated[str, AfterValidator(_decodable)]
    """The file's bytes, in base64."""


class Caps(_Body):
    """Each cap is a total for the whole run. In a retry, that counts what the run has already used."""

    max_tokens: Cap | None = None
    """A cap on the run's tokens, input and output together."""
    max_cost_usd: Amount | None = None
    """A cap on its cost in dollars. With one, a model that has no price is refused."""
    max_tool_calls: Cap | None = None
    """A cap on its tool calls."""
    max_workers: Cap | None = None
    """A cap on the agents that its manager starts, or on a graph's agent runs."""
    max_loops: Cap | None = None
    """A cap on its manager's turns."""
    max_wall_time: Amount | None = None
    """A time limit in seconds, from the start of its first step, or of the first after a retry."""


class NewRun(Caps):
    """A cap given here sets one, or lowers the one that the workflow has written."""

    workflow: Name = Field(description="The name of a deployed workflow.")
    task: str = Field(min_length=1)
    """What the workflow should do."""
    run_id: Name | None = Field(
        None,
        description="The id to give the run. Giving it again gives the same run, and starts nothing. "
        "It is refused if that run is of another tenant or workflow.",
    )
    state: dict[str, Any] | None = None
    """Values that the run's state starts with."""
    inputs: dict[str, str | Binary] = Field(
        {}, description="Files for the run, as each one's content by its name."
    )
    model: Name | None = None
    """The model for agents that name none."""
    manager_model: Name | None = None
    """The manager's model, whatever the workflow's files say."""
    worker_model: Name | None = None
    """The model of the agents that a manager starts, whatever the files say."""
    evaluate: bool = False
    """Whether to score the result even if the workflow does not enable evaluation."""
    prompts: Name | None = Field(None, description="A suite of the same tenant, whose active prompts to use.")
    tenant: Name | None = None
    """The tenant whose limits the run counts against. A token that is held to a tenant gives its own."""
    priority: str = Field("normal", json_schema_extra={"enum": list(PRIORITIES)})
    """How soon workers take the run's steps."""
    webhook: str | None = Field(None, description="A URL that gets a signed POST when the run ends.")
    wait_webhook: str | None = Field(
        None, description="A URL that gets one whenever the run begins to wait for an approval or a signal."
    )
    traceparent: str | None = Field(
        None, description="The trace to join. By default, the header of this name."
    )

    def keywords(self) -> dict[str, Any]:
        """The body as the keyword arguments of `Client.submit`, with binary inputs decoded."""
        inputs = {
            name: given if isinstance(given, str) else base64.b64decode(given.base64)
            for name, given in self.inputs.items()
        }
        return {**dict(self), "inputs": inputs}


class NewFork(_Body):
    step: Name
    """The step to start again from: a node, one of its items or passes, an agent that a manager started, or a turn
    such as `turn-3`.
    """
    workflow: Name | None = Field(None, description="A deployed workflow, in place of the run's own files.")
    run_id: Name | None = Field(None, description="The id to give the new run.")


class Signal(_Body):
    name: Name
    """The signal's name. A run's `waiting` lists the names that it waits for."""
    payload: Any = None
    """What the signal carries, which is any JSON value."""
    signal_id: Name | None = Field(
        None, description="Tells this signal from an earlier one that is just like it."
    )


@dataclass(frozen=True)
class Accepted:
    run_id: str
    """The id of the run. The `Location` header has its path."""


@dataclass(frozen=True)
class Delivery:
    delivered: bool
    """This is false for a repeat, and for a second answer to one approval."""


@dataclass(frozen=True)
class File:
    path: str
    """The file's path in the run."""
    bytes: int
    """Its size."""


def files_of(facts: Facts) -> list[File]:
    """The run's inputs and the files that it has made, in the order of their paths."""
    current = facts.files.current()
    return [File(path, ref.size) for path, ref in sorted(current.items())]
