"""What the steps of a graph are given when they are scheduled. These shapes are stored."""

from typing import Any, NotRequired, TypedDict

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

    A: Any
    B: Any


class WaitInput(PlaceInput, total=False):
    # Given when a node's loop waits for a person between its passes.
    signal: str
    question: Any


class DependenciesInput(PlaceInput, total=False):
    """What a node is given whose kind sees its dependencies."""

    # The state entries of those that succeeded, in the order of `depends_on`.
    results: list[str]


class ReduceInput(DependenciesInput, total=False):
    # The values to join, in place of `results`, if the step joins the items of a fan-out.
    values: list[Any]


class ChildInput(PlaceInput):
    # The ceilings of the child run, by resource.
    share: dict[str, int]
    # The part of the budget that the share stands for, if the node declares one.
    fraction: NotRequired[float]


class PhaseInput(TypedDict):
    # The results of the phases before it.
    earlier: Json


class JudgeInput(TypedDict):
    """What a model scores against a rubric. A delegation loop's evaluation uses this too."""

    rubric: str
    result: Json
    # By path, the digests of the files that it is shown.
    files: dict[str, str]
