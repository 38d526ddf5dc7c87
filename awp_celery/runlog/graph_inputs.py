"""What the steps of a graph are given when they are scheduled. These shapes are stored."""

from typing import Any, TypedDict

from awp_celery.json_object import Json


class PlaceInput(TypedDict, total=False):
    """What any step of a node may be given."""

    # State entries that only this pass or item of the node is shown.
    state: Json


class NodeInput(PlaceInput, total=False):
    # The named agent to run in place of the node's own: a stand-in, an entrant or a fan-out's template.
    agent: str
    read_only: bool
    # What the evaluation found wrong, if this step repairs the node's earlier result.
    feedback: str


class MatchInput(PlaceInput):
    """The two results that a tournament's judge compares."""

    a: Any
    b: Any


class WaitInput(PlaceInput, total=False):
    # Given when a node's loop waits for a person between its passes.
    signal: str
    question: Any


class ReduceInput(PlaceInput, total=False):
    # The state entries to join, for a node of its own.
    results: list[str]
    # The values to join, for a fan-out.
    values: list[Any]


class ChildInput(PlaceInput, total=False):
    # The ceilings of the child run, by resource.
    share: dict[str, int]
    fraction: float


class PhaseInput(TypedDict):
    # The results of the phases before it.
    earlier: Json


class JudgeInput(TypedDict, total=False):
    """What a model scores against a rubric."""
