"""What the steps of a delegation loop are given when they are scheduled. These shapes are stored.

The stored keys are AWP's, so they say `worker` for a delegate.
"""

from typing import Any, NotRequired, Required, TypedDict

from awp_celery.json_object import Json

# The block of a briefing that the manager's step completes from the store.
CHILD_DIGESTS_BLOCK = "child_digests"


class ManagerInput(TypedDict):
    """What a manager is told at the start of one turn."""

    # The text of all blocks, with a blank line between them.
    briefing: str
    # The briefing was cut to fit the manager's context, and the run's state is left out of the prompt.
    compressed: NotRequired[bool]
    # By the block's name: where it starts and ends in `briefing`. Earlier releases did not store this.
    blocks: NotRequired[dict[str, list[int]]]
    # The SHAs of the submanagers' digests that have a line in CHILD_DIGESTS_BLOCK.
    child_digests: NotRequired[list[str]]
    # The names of the results of the latest rounds, with the newest round first.
    latest_rounds: NotRequired[list[list[str]]]


class CodeModeRequest(TypedDict, total=False):
    """How a manager wants a delegate to run code. `worker_policy` decides how much of it is granted."""

    enabled: bool
    tool_creation: bool
    tool_creation_namespace: str
    max_tools: int
    repair_attempts: int


class SubmanagerTerms(TypedDict):
    """What the loop grants a delegate that runs as a child run, with a manager of its own."""

    # The child's caps, by resource.
    share: dict[str, int]
    # The part of the free budget that `share` stands for. Earlier releases did not store this.
    fraction: NotRequired[float]
    # The only state entries that the child is given. If this is empty, it gets all but those in `withhold`.
    inherit: list[str]
    withhold: list[str]
    # The SHA of the manager's latest digest.
    parent_digest: str | None


class Envelope(TypedDict, total=False):
    """What a manager asks of one delegate."""

    # The delegate's name, which is safe to use as a state key, in a step id and as a file name.
    worker_id: Required[str]
    instructions: Required[str]
    # Each is the name of a skill, or its whole text.
    skills: list[str]
    tools_allowed: list[str]
    required_tool_invocations: list[str]
    # The fields that the result should have, in whatever form the manager wrote them.
    output_contract: Any
    temperature: float
    codemode: CodeModeRequest
    subtask_id: str
    # These two only tell one delegation from another. The delegate's step is not given them.
    context: Any
    input_context: Any

    # What a manager may say about a submanager.
    as_submanager: bool
    submanager_agent: str
    submanager_budget_fraction: float
    inherited_state_keys: list[str]
    forbidden_inheritance_keys: list[str]

    # What the loop adds. A manager cannot write these.
    pitfalls: list[str]
    submanager: SubmanagerTerms


class Repair(TypedDict):
    """What a delegate is told about the earlier result that it has to mend."""

    # The start of that result, as text.
    result: str
    defects: list[str]
    prescriptions: list[str]
    # The last error output of the code that it ran.
    stderr: str


class RepairRequest(TypedDict):
    """What a review adds to an envelope, to have its result repaired."""

    repair: Repair
    # This repair's part of `repair_budget_fraction`. It is absent if the run has no cap on tokens.
    most_tokens: NotRequired[int]


class RepairInput(Envelope, RepairRequest):
    """The envelope of the delegation that is repaired, with the request for that."""


class ReviewInput(TypedDict):
    """What a critic or a validator is shown of one delegate's result."""

    worker_id: str
    instructions: str
    # This is None if the envelope has none.
    output_contract: Any
    # The result as text, or its start and a note that says so.
    result: str
    # The paths that the delegate and its repairs wrote.
    files: list[str]


class PlanDemands(TypedDict):
    """What a manager's plan asks of particular files."""

    # By path: the JSON Schema that the file must match.
    schemas: dict[str, Json]
    # The paths that the smoke test runs.
    programs: list[str]
    # By path: the format that the file is said to have, whatever its name.
    formats: dict[str, str]


class OfferedFiles(PlanDemands):
    """The files that come with a manager's answer."""

    # By path: the size of each file that the run has made.
    sizes: dict[str, int]
    # By the name of each deliverable: the file that stands for it, or None if it is missing.
    declared: dict[str, str | None]
    # The files that the task seems to ask for, and that were not written. They are not owed.
    unwritten: NotRequired[list[str]]
    # By path: the size of the version that an earlier answer offered, if the file has changed since.
    earlier_sizes: dict[str, int]


class GatesInput(OfferedFiles):
    """The answer that the completion gates check."""

    result: Json
    # The mean score of the last round that was criticised, or None if none was.
    critique_mean: float | None
    # How often the critique gate has rejected an answer of this run.
    critique_rejections: int


class CurateInput(TypedDict):
    # By signature: a line about something that went wrong in this run.
    antipatterns: dict[str, str]
