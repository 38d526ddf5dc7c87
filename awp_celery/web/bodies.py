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
    base64: Annotated[str, AfterValidator(_decodable)]


class Caps(_Body):
    """Each is a total for the whole run. In a retry, that counts what it has used."""

    max_tokens: Cap | None = None
    max_cost_usd: Amount | None = None
    max_tool_calls: Cap | None = None
    max_workers: Cap | None = None
    max_loops: Cap | None = None
    max_wall_time: Amount | None = None


class NewRun(Caps):
    """A cap given here sets one, or lowers the one that the workflow has written."""

    workflow: Name = Field(description="The name of a deployed workflow.")
    task: str = Field(min_length=1)
    run_id: Name | None = Field(None, description="Giving it again gives the same run, and starts nothing.")
    state: dict[str, Any] | None = None
    inputs: dict[str, str | Binary] = Field({}, description="Contents by file name.")
    model: Name | None = None
    manager_model: Name | None = None
    worker_model: Name | None = None
    evaluate: bool = False
    prompts: Name | None = Field(None, description="A suite of the same tenant, whose active prompts to use.")
    tenant: Name | None = None
    priority: str = Field("normal", json_schema_extra={"enum": list(PRIORITIES)})
    webhook: str | None = Field(None, description="A URL that gets a signed POST when the run ends.")
    wait_webhook: str | None = Field(
        None, description="A URL that gets one whenever the run begins to wait for a signal."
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
    workflow: Name | None = Field(None, description="A deployed workflow, in place of the run's own files.")
    run_id: Name | None = Field(None, description="The new run's.")


class Signal(_Body):
    name: Name
    payload: Any = None
    signal_id: Name | None = Field(None, description="Tells it from an earlier one that is just like it.")


@dataclass(frozen=True)
class Accepted:
    run_id: str


@dataclass(frozen=True)
class Delivery:
    delivered: bool  # This is False for a repeat, and for a second answer to one approval.


@dataclass(frozen=True)
class File:
    path: str
    bytes: int


def files_of(facts: Facts) -> list[File]:
    """The run's inputs and the files that it has made, in the order of their paths."""
    current = facts.files.current()
    return [File(path, ref.size) for path, ref in sorted(current.items())]
