"""The nodes that agents add to a graph or spawn as child runs, and what they lend them. These shapes are stored.

An agent asks for a `Batch` of nodes, and is called their submitter. A batch for the running graph reaches the log as
`NodesAdded`. A batch for a child run is that run's seeds. Either way, the engine gives each node a step, whose input is
an `AddedInput`.
"""

from collections.abc import Sequence
from typing import Literal, NotRequired, TypedDict

from awp_celery.json_object import Json

# The keys of `orchestration.growth` that a node can be past although its batch was accepted.
Quota = Literal["max_depth", "max_spawns"]


class AskedNode(TypedDict):
    """A node as an agent asked for it, checked and with its defaults filled in."""

    id: str
    task: str
    depends_on: list[str]
    # What has to become of its dependencies for it to run. With `optional`, it does not wait for them.
    policy: Literal["all_succeed", "accept_partial", "all_terminal", "optional"]
    # What it is shown beside its dependencies' results: nothing, its submitter's system prompt, or that and the state.
    context: Literal["none", "system", "full"]
    # One of the workflow's agents. Without this, the node is an agent like its submitter.
    agent: NotRequired[str]
    # Names or patterns that narrow the tools it would have had.
    tools: NotRequired[list[str]]
    untrusted: NotRequired[bool]
    output_schema: NotRequired[Json]
    # These two can only lower what it would have had.
    max_turns: NotRequired[int]
    max_seconds: NotRequired[float]
    # For an analyst, the run whose trace it may read.
    trace_of: NotRequired[str]


class LentModel(TypedDict):
    """The submitter's `ModelChoice`, as it is stored."""

    name: str
    provider: str | None
    max_tokens: int | None
    temperature: float | None
    top_p: float | None
    reasoning_effort: str | None
    fallbacks: Sequence[str]
    usual_tokens: NotRequired[int | None]


class Lent(TypedDict):
    """What the nodes of a batch have from their submitter."""

    # This is 1 if the submitter is one of the workflow's own agents, 2 if one of those added it, and so on.
    depth: int
    quarantined: bool
    # The submitter is a delegate, or descends from one, so `worker_policy` applies.
    policed: bool
    model: LentModel
    # The tools of a node that names no agent.
    tools: list[str]
    # The patterns that `worker_policy` forbids. They hold for a node that names an agent too.
    forbidden: list[str]
    # The submitter can hear findings and questions.
    listening: bool
    # The submitter's `capabilities.tools` and `capabilities.sandbox`, as its file set them.
    options: Json
    sandbox: Json
    code_mode: bool
    read_only: NotRequired[bool]
    # The submitter's system prompt, if a node of the batch is to be shown it.
    system: NotRequired[str]


class Batch(TypedDict):
    """The nodes that an agent asked for in one tool call, each after those that it depends on."""

    nodes: list[AskedNode]
    lent: Lent


class NodesAdded(TypedDict):
    """The data of a `nodes.added` event."""

    # The id of the step that added them.
    step: str
    # The `nodes`, and what they are `lent` by that step. It may repeat nodes that the run has, which are passed over.
    batch: Batch
    # How many of the new nodes the quotas allow.
    admitted: int
    # The quota that the rest are past.
    over: NotRequired[Quota]


class AddedNode(AskedNode):
    """A node as its step is given it."""

    lent: Lent
    # The quota that it is past, if any. Such a node fails without running.
    over: Quota | None


class AddedInput(TypedDict):
    added: AddedNode
    # The state entries that hold its dependencies' results. Without this, it is shown the whole state.
    results: NotRequired[list[str]]
