"""The six texts in a loop's prompts that `optimize` may rewrite, which AWP calls *artifacts*.

Version 0 of each is built in. Later ones belong to a suite and a tenant, and are kept by `store/artifacts.py`. A run
that asks for a suite's prompts carries their texts in its run spec, so nothing that happens to the suite changes it.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Literal, NamedTuple, NotRequired, TypedDict

if TYPE_CHECKING:
    from awp_celery.runlog.fold import Facts

WORKER_PITFALLS = "worker_pitfalls"
PLANNING_PREAMBLE = "manager_planning_preamble"
EARLIER_RUNS_HINT = "experiment_context_hint_template"
PATTERN_LIBRARY = "pattern_library"
TOOLS_LEAD_IN = "tool_description_templates"
CRITIQUE_RUBRIC = "critique_rubric"

# In a rubric, this stands for the workflow's categories of defect. No other braces mean anything, in any text.
CATEGORIES = "{cat_list}"
MOST_CHARS = 20_000


class Artifact(NamedTuple):
    # Version 0. It is empty where an ordinary prompt says nothing.
    built_in: str
    # Where the text lands, in words for a person or for the model that proposes a new one.
    place: str


ARTIFACTS = {
    WORKER_PITFALLS: Artifact(
        "", "Common mistakes to avoid, under Known Pitfalls in every worker's system prompt."
    ),
    PLANNING_PREAMBLE: Artifact("", "Advice on how to plan and delegate, in every manager's system prompt."),
    EARLIER_RUNS_HINT: Artifact(
        "", "A note to the manager on what earlier runs have left, if they left any."
    ),
    PATTERN_LIBRARY: Artifact(
        "Tools that were generated:", "The heading over the manager's list of earlier runs' tools."
    ),
    TOOLS_LEAD_IN: Artifact("", "The lead-in to the manager's list of generated tools, if there are any."),
    CRITIQUE_RUBRIC: Artifact(
        "You are the critic of one worker's result. Judge it by that worker's instructions, not by the whole task.",
        f"The start of the critic's system prompt, in which {CATEGORIES} stands for the categories of defect. "
        "The form of the critic's reply always follows it.",
    ),
}
NAMES = tuple(ARTIFACTS)


class Version(TypedDict):
    version: int
    text: str


# By artifact. It is empty in a run that asked for no suite's prompts, and otherwise has all six.
Pinned = dict[str, Version]


class EpochTask(TypedDict):
    """One run of one of a suite's tasks."""

    name: str
    run_id: str | None
    status: str
    # None if the run was no measurement.
    loss: float | None


class Change(TypedDict):
    """What became of a proposal."""

    # `update` if the new version was made active.
    type: Literal["update", "dropped"]
    artifact: str
    from_version: int
    # None if the text was not stored.
    to_version: int | None
    # Why it was kept or dropped, in a sentence.
    reason: str
    rationale: NotRequired[str]


class EpochRecord(TypedDict):
    """What is kept of an epoch after its run is gone."""

    # The run of `optimize`, and the epoch's number in it.
    run_id: str
    epoch: int
    mean_loss: float | None
    # The version of each artifact that its tasks ran with.
    artifacts: dict[str, int]
    tasks: list[EpochTask]
    events: list[Change]


def built_in() -> Pinned:
    """Version 0 of all six."""
    return {name: Version(version=0, text=artifact.built_in) for name, artifact in ARTIFACTS.items()}


def text_of(pinned: Pinned, name: str) -> str:
    return pinned[name]["text"] if name in pinned else ARTIFACTS[name].built_in


def versions_of(pinned: Mapping[str, Version]) -> dict[str, int]:
    return {name: each["version"] for name, each in pinned.items()}


def used_in(facts: "Facts") -> list[str]:
    """The artifacts that had a place in a prompt of this run or of one below it, even if their text was empty.

    Only a run with pinned prompts records that. To measure the built-in texts, pin `built_in()`.
    """
    used: set[str] = set()
    for step in facts.steps.values():
        if step.outcome:
            used.update(step.outcome.artifacts)
    return [name for name in NAMES if name in used]
