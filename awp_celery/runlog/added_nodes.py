"""The nodes that agents add to a graph or spawn as child runs, and what they lend them. These shapes are stored."""

from typing import Literal, NotRequired, TypedDict

from awp_celery.json_object import Json


class AskedNode(TypedDict):
    """A node as an agent asked for it, checked and with its defaults filled in."""

    id: str
    task: str
    depends_on: list[str]
    # What has to become of its dependencies for it to run.
    policy: Literal["all_succeed", "accept_partial", "all_terminal", "optional"]
    # What it is shown of its submitter: nothing, the system prompt, or that and the state.
    context: Literal["none", "system", "full"]
    # One of the workflow's agents. Without this, the node is an agent like its submitter.
    agent: NotRequired[str]
    tools: NotRequired[list[str]]
    untrusted: NotRequired[bool]
    output_schema: NotRequired[Json]
    max_turns: NotRequired[int]
    max_seconds: NotRequired[float]
    # For an analyst, the run whose trace it may read.
    trace_of: NotRequired[str]


class Lent(TypedDict):
    """What the nodes of a batch have from the agent that asked for them, which is their submitter."""

    # How many agents lie between the node and the workflow's own, counting the node.
    depth: int
    quarantined: bool
    # The submitter is a delegate, or was added by one, so `worker_policy` applies.
    policed: bool
    # The fields of a `ModelChoice`.
    model: Json
    tools: list[str]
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
    nodes: list[AskedNode]
    lent: Lent


class NodesAdded(TypedDict):
    """The data of a `nodes.added` event."""

    step: str
    batch: Batch
    # How many of the new nodes the tree's quotas allow, and which quota the rest are past.
    admitted: int
    over: NotRequired[str]


class AddedNode(AskedNode):
    """A node as its step is given it."""

    lent: Lent
    # The quota that it is past, if any. Such a node fails without running.
    over: str | None


class AddedInput(TypedDict, total=False):
    added: Json
    results: list[str]
