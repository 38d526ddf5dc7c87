"""The kinds of step, with one row for each.

Code that treats some kinds alike asks for a trait of the row, and lists no names. So a new kind is a row here and a
function in `steps`. If it is a type of node, it also needs its keys in the YAML model of a node.
"""

from dataclasses import dataclass
from enum import Enum, auto
from typing import Generic, TypeVar, cast

from awp_celery.runlog.added_nodes import AddedInput
from awp_celery.runlog.events import StepSpec
from awp_celery.runlog.graph_inputs import (
    ChildInput,
    JudgeInput,
    MatchInput,
    NodeInput,
    PhaseInput,
    ReduceInput,
    WaitInput,
)
from awp_celery.runlog.improvement import TrialInput
from awp_celery.runlog.loop_inputs import (
    CurateInput,
    Envelope,
    GatesInput,
    ManagerInput,
    RepairInput,
    ReviewInput,
)
from awp_celery.runlog.optimization import EpochInput, ProposeInput

Input = TypeVar("Input", covariant=True)


class Sees(Enum):
    """Which part of the run's state a step is shown. Private fields are left out, unless a member says otherwise."""

    NOTHING = auto()
    # The results of those of the node's dependencies that succeeded, which its input names under `results`.
    # If one of them is marked as untrusted, so is the step's own result.
    DEPENDENCIES = auto()
    # What the workflow's sharing rules give its node, with the node's own private fields.
    SHARED_WITH_NODE = auto()
    # What the agent that added the node asked for it.
    SHARED_WITH_ADDED_NODE = auto()
    WHOLE_STATE = auto()
    # With the private fields too. This is for the author's own code, which gets only what its arguments name.
    PRIVATE_STATE = auto()


@dataclass(frozen=True, slots=True, eq=False)
class StepKind(Generic[Input]):
    # As it is stored in `StepSpec.kind`.
    name: str
    input_type: type[Input]
    # The function that does the step's work, as `module:function` below `awp_celery.steps`.
    performer: str
    sees: Sees = Sees.WHOLE_STATE
    # The `type` of the node in a workflow's YAML, if such a node is just one step of this kind.
    node_type: str | None = None
    # The fields of such a node's result, or None if it may have any. A private field is checked against these.
    result_fields: tuple[str, ...] | None = None
    # It runs an agent, so a workflow's throttles on agents apply to it.
    is_agent: bool = False
    # A manager started it, so `worker_policy` applies to it.
    is_delegate: bool = False
    # It is among the `steps` of a run's result.
    is_listed: bool = False
    # It counts towards `max_parallel_agents`. A step that only waits does not.
    takes_slot: bool = True
    # It goes to the queue that its node names.
    follows_node_queue: bool = False
    # Its result is marked as untrusted when the step is quarantined.
    marks_untrusted: bool = False
    # An analyst may read what it did. Judges leave this off, so that no verdict reaches one.
    is_shown_to_analysts: bool = False
    # Other agents can send it messages, under the name of its node or its own.
    is_addressable: bool = False

    def input_of(self, spec: StepSpec) -> Input:
        """The input of a step of this kind, with its type."""
        return cast(Input, spec.input)


# The steps of a graph.
NODE = StepKind(
    "node",
    NodeInput,
    "graph.nodes:node_agent",
    Sees.SHARED_WITH_NODE,
    is_agent=True,
    is_listed=True,
    follows_node_queue=True,
    marks_untrusted=True,
    is_shown_to_analysts=True,
    is_addressable=True,
)
ADDED = StepKind(
    "added",
    AddedInput,
    "graph.nodes:added_agent",
    Sees.SHARED_WITH_ADDED_NODE,
    is_agent=True,
    is_listed=True,
    marks_untrusted=True,
    is_shown_to_analysts=True,
)
MATCH = StepKind(
    "match",
    MatchInput,
    "graph.nodes:match_judge",
    Sees.NOTHING,
    is_agent=True,
    is_listed=True,
    follows_node_queue=True,
)
WAIT = StepKind(
    "wait",
    WaitInput,
    "graph.wait:wait_node",
    Sees.NOTHING,
    node_type="wait",
    is_listed=True,
    takes_slot=False,
)
REDUCE = StepKind(
    "reduce",
    ReduceInput,
    "graph.reducers:reduce_step",
    Sees.DEPENDENCIES,
    node_type="reduce",
    result_fields=("result",),
    is_listed=True,
    follows_node_queue=True,
)
CHILD = StepKind(
    "child",
    ChildInput,
    "graph.inner_workflow:run_inner_workflow",
    Sees.SHARED_WITH_NODE,
    is_listed=True,
    takes_slot=False,
    marks_untrusted=True,
)
PHASE = StepKind("phase", PhaseInput, "graph.phase:run_phase", Sees.PRIVATE_STATE, is_listed=True)

# The steps of a delegation loop.
MANAGER = StepKind(
    "manager", ManagerInput, "delegation.manager:take_turn", is_agent=True, is_addressable=True
)
DELEGATE = StepKind(
    "worker",
    Envelope,
    "delegation.delegate:run_delegate",
    is_agent=True,
    is_delegate=True,
    is_listed=True,
    marks_untrusted=True,
    is_shown_to_analysts=True,
    is_addressable=True,
)
REPAIR = StepKind(
    "repair",
    RepairInput,
    "delegation.delegate:run_delegate",
    is_agent=True,
    is_delegate=True,
    is_listed=True,
)
CRITIC = StepKind("critic", ReviewInput, "delegation.reviewers:criticise")
VALIDATOR = StepKind("validator", ReviewInput, "delegation.reviewers:validate")
GATES = StepKind("gates", GatesInput, "delegation.gates:check_gates")
CURATE = StepKind("curate", CurateInput, "delegation.curator:curate")

# The step that evaluation needs, in either engine.
JUDGE = StepKind("judge", JudgeInput, "judge:judge")

# The steps of an improvement run.
TRIAL = StepKind(
    "trial", TrialInput, "improve.trial:run_trial", Sees.NOTHING, is_listed=True, takes_slot=False
)
PROPOSE = StepKind("propose", ProposeInput, "improve.proposer:propose", Sees.NOTHING, is_listed=True)
EPOCH = StepKind("history", EpochInput, "improve.epochs:note_epoch", Sees.NOTHING)

# Every row above, by its stored name.
BY_NAME: dict[str, StepKind[object]] = {
    row.name: row for row in globals().values() if isinstance(row, StepKind)
}
BY_NODE_TYPE = {kind.node_type: kind for kind in BY_NAME.values() if kind.node_type}


def kind_of(spec: StepSpec) -> StepKind[object]:
    return BY_NAME[spec.kind]
