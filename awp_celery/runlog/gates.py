"""The gates that check a manager's answer, with one row for each, and the record that a gate leaves.

Code that treats some gates alike asks for a trait of the row, and lists no names. So a new gate is a row here and a
function in the package `gates`. The table lies below that package because the engine reads the traits too.
"""

from dataclasses import dataclass
from typing import Literal, NotRequired, TypedDict


@dataclass(frozen=True, slots=True)
class Gate:
    # As it is stored in a record, and shown to the manager.
    name: str
    # The function that checks an answer, as `module:function` below `awp_celery.gates`.
    # The smoke test has none: it runs programs, so the step supplies it.
    check: str | None
    # A manager that keeps meeting the same rejection is told to delegate a repair, and gets one more chance.
    is_repairable: bool = False
    # A loop that it keeps rejecting ends as `quality_gate_failed`, in place of `max_rejected_completions`.
    is_quality_gate: bool = False
    # Under `parallel_gate_chain`, all gates with this trait start at once.
    is_parallel: bool = False


# These two have code of their own outside the package `gates`.
CRITIQUE = Gate("critique", "outputs:critique")
SMOKE_TEST = Gate("smoke_test", None, is_quality_gate=True)

# In the order in which they are applied. The engine evaluates an answer that has passed them all.
CHAIN = (
    Gate("l0", "l0:l0"),
    CRITIQUE,
    Gate("deliverable_presence", "outputs:deliverable_presence", is_repairable=True),
    Gate("placeholder", "placeholders:placeholder", is_repairable=True),
    Gate("file", "outputs:file", is_repairable=True),
    Gate("deliverable", "outputs:deliverable", is_repairable=True),
    Gate("syntax_compile", "contents:syntax_compile", is_quality_gate=True, is_parallel=True),
    Gate("schema", "contents:schema", is_quality_gate=True, is_parallel=True),
    Gate("cross_reference", "structure:cross_reference", is_quality_gate=True, is_parallel=True),
    Gate("success_criteria", "contents:success_criteria", is_quality_gate=True, is_parallel=True),
    SMOKE_TEST,
    Gate("structural_integrity", "structure:structural_integrity", is_repairable=True),
)

_BY_NAME = {gate.name: gate for gate in CHAIN}


def gate_named(name: str) -> Gate:
    """The gate's row. A name that is not in the chain, such as `eval`, gives a gate with no traits."""
    return _BY_NAME.get(name) or Gate(name, None)


USUAL_MAX_REJECTIONS = 2

GateVerdict = Literal["passed", "rejected", "not_run", "compressed"]


class GateDetails(TypedDict, total=False):
    """What a rejection says of its cause, for programs that read the log."""

    # Of the gate `l0`: which of its checks failed.
    l0_check: str
    # Of the gate `l0`: why that check failed.
    l0_reason: str
    # The file in which the fault was found.
    violating_path: str


class GateRecord(GateDetails):
    """What one gate made of an answer. A field with nothing to say is left out."""

    # The gate's name.
    gate: str
    # It is `passed`, `rejected` or `not_run`, or `compressed` for a briefing that was cut.
    verdict: GateVerdict
    # Why it did not pass, in words.
    reason: NotRequired[str]
    # What the manager can do about a rejection. The `metric.gate` event leaves this out.
    remedy: NotRequired[str]
    # What it noticed without rejecting the answer.
    note: NotRequired[str]
    # The parts of `note` that the manager is told, once each. The `metric.gate` event leaves this out.
    advice: NotRequired[list[str]]
    # The gate was not applied in full, because it was waived, raised or met a limit. `note` says which.
    skipped: NotRequired[bool]


class GatesOutput(TypedDict, total=False):
    """The output of the step that applies the gates."""

    # In the order of the chain, up to the first gate that did not pass.
    records: list[GateRecord]


class MetricGate(GateRecord):
    """The data of `metric.gate`.

    The loop also writes this event for what is no gate of the chain: an evaluation, a refused turn, a repair that
    changed nothing, and a briefing that was cut. Only the last has the verdict `compressed`.
    """

    # The manager's turn.
    iteration: int
    # A rejection has this if the workflow sets another limit than the usual one. The run's loss needs it.
    max_rejected_completions: NotRequired[int]


class FixpointMetric(MetricGate):
    """The data of `metric.gate` for a repair that changed almost nothing."""

    # Only of a repair that changed almost nothing: how alike the last two results are, from 0 to 1.
    sim: float
    # Only of such a repair: the number of the next, which is therefore not made.
    attempt: int
    # Only of such a repair: the delegate's name.
    worker_id: str
    # Only of such a repair: the step that gave the earlier of the two results.
    previous_step: str
