"""A suite file: the tasks over which `optimize` measures prompts."""

from pydantic import Field

from awp_celery.definition.models.section import Amount, Count, FilePath, Section, Values


class TaskWeights(Section):
    """The weights of the loss's parts. One that is left out keeps its usual value."""

    eval: Amount | None = None
    critique: Amount | None = None
    gate_rejections: Amount | None = None
    budget: Amount | None = None
    status: Amount | None = None


class TaskBudget(Section):
    """The caps on one run of a task, under the keys of a delegation loop's `budget`."""

    max_loops: Count | None = None
    max_total_workers: Count | None = None
    max_total_tokens: Count | None = None
    max_wall_time: Amount | None = None
    max_tool_calls: Count | None = None
    max_depth: Count | None = None


class SuiteTask(Section):
    name: str
    task: str
    # A path from the suite file's folder. Without one, the built-in manager runs the task.
    workflow: FilePath = ""
    model: str = ""
    worker_model: str = ""
    # What the run's state starts with.
    extra: Values = Field(default_factory=dict)
    weights: TaskWeights = TaskWeights()
    budget: TaskBudget = TaskBudget()


class SuiteFile(Section):
    name: str
    description: str = ""
    # The version of each named artifact to start from, in place of the active one.
    baseline_artifacts: dict[str, Count] = Field(default_factory=dict)
    tasks: tuple[SuiteTask, ...] = ()
