"""Reads a suite file, and makes one bundle of its tasks' workflows.

That bundle is itself a workflow: a graph with one subworkflow for each distinct workflow of the suite. The graph is
never run. It lets a worker load the bundle like any other, and a task's run names its folder in its `Part`.
"""

import json
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, replace
from pathlib import Path

from awp_celery.definition.files.agent_folder import AGENT_FILE_NAMES
from awp_celery.definition.files.bundle import MANIFEST_NAMES, Bundle
from awp_celery.definition.files.text import read_small_file, refuse_other_code_page
from awp_celery.definition.loading.binding import bind
from awp_celery.definition.loading.load import load_workflow
from awp_celery.definition.models.suite import SuiteFile, SuiteTask, TaskBudget
from awp_celery.definition.syntax import rule_names
from awp_celery.definition.syntax.problems import InvalidWorkflow, Problem, suggest
from awp_celery.definition.syntax.report import Report, Source
from awp_celery.definition.workflow import Workflow
from awp_celery.errors import InvalidInput
from awp_celery.json_object import Json
from awp_celery.limits import Limits, Tally

_SUFFIXES = (".suite.yaml", ".suite.yml")
# AWP gives a suite's task less time than a loop has otherwise. The other defaults are a loop's own.
_BUILT_IN_SECONDS = 600
_NAME_CHARS = 128
_ONLY_FOR_LOOPS = ("max_loops", "max_depth")


class InvalidSuite(InvalidWorkflow):
    subject = "The suite"


@dataclass(frozen=True)
class Suite:
    """A suite file that has been read and checked."""

    file: SuiteFile
    # The workflow of each task, in the tasks' order.
    workflows: tuple[Workflow, ...]
    warnings: tuple[Problem, ...]


def is_suite(path: Path, limits: Limits) -> bool:
    """Whether the file is meant as a suite: it is named like one, or it has tasks and no protocol version."""
    if path.name.endswith(_SUFFIXES):
        return True
    is_yaml = path.suffix in (".yaml", ".yml") and path.is_file()
    if not is_yaml or path.name in (*MANIFEST_NAMES, *AGENT_FILE_NAMES):
        return False
    source = Report(strict=False, tally=Tally(limits)).read(_bytes_of(path, limits), path.name, limits)
    return source is not None and "tasks" in source.root and "awp" not in source.root


def read_suite(
    path: Path, limits: Limits, artifacts: Collection[str], workflow_at: Callable[[Path, Limits], Workflow]
) -> Suite:
    """Read a suite, and with `workflow_at` the workflows that it names. `artifacts` are the names that it may use.

    Raises InvalidSuite with every error, and InvalidInput if the file cannot be read.
    """
    data = _bytes_of(path, limits)
    refuse_other_code_page(data, str(path), has_comments=True)
    report = Report(strict=False, tally=Tally(limits))
    source = report.read(data, path.name, limits)
    if source is None:
        raise InvalidSuite(report.problems())
    file = bind(SuiteFile, source, refuses_unknown_keys=True)
    _check_name(file, source)
    _check_baseline(file, artifacts, source)
    _check_tasks(file, source)
    workflows = _workflows_of(
        file, source, limits, lambda written: workflow_at(path.parent / written, limits)
    )
    problems = report.problems()
    if any(problem.severity == "error" for problem in problems):
        raise InvalidSuite(problems)
    return Suite(file, tuple(workflows), tuple(problems))


def bundle_of(workflows: Iterable[Workflow]) -> tuple[Bundle, dict[str, str]]:
    """One bundle that holds these workflows, and the folder of each in it, by the digest of its own bundle."""
    distinct = {workflow.bundle.digest: workflow.bundle for workflow in workflows}
    folders = {digest: f"workflow_{number}" for number, digest in enumerate(distinct, start=1)}
    graph = [{"id": folder, "subworkflow": folder} for folder in folders.values()]
    files = _manifest_file("suite", "The workflows of a suite's tasks.", {"graph": graph})
    for digest, bundle in distinct.items():
        files |= {f"{folders[digest]}/{path}": data for path, data in bundle.files.items()}
    return Bundle(files), folders


def _bytes_of(path: Path, limits: Limits) -> bytes:
    try:
        return read_small_file(path, limits)
    except OSError as error:
        remedy = "Give the path of a suite file, such as tasks.suite.yaml."
        raise InvalidInput(f"{path} cannot be read: {error.strerror}.", remedy=remedy) from None


def _check_name(file: SuiteFile, source: Source) -> None:
    """The name is typed after `--prompts`, and is a part of keys in Redis."""
    name = file.name
    if len(name) > _NAME_CHARS or not name.isprintable() or name != name.strip():
        remedy = (
            f"Use one line of up to {_NAME_CHARS} characters, with only plain spaces and none at its ends."
        )
        source.at("name").error(rule_names.VALUE, "This cannot name a suite.", remedy)


def _check_baseline(file: SuiteFile, artifacts: Collection[str], source: Source) -> None:
    for name in file.baseline_artifacts:
        if name not in artifacts:
            remedy = suggest(name, artifacts, f"Use one of: {', '.join(artifacts)}.")
            source.at("baseline_artifacts", name).error(rule_names.VALUE, f"`{name}` is no artifact.", remedy)


def _check_tasks(file: SuiteFile, source: Source) -> None:
    if source.root.get("tasks") in (None, []):
        remedy = "List them under `tasks`, each with a `name` and a `task`."
        source.at("tasks").error(rule_names.REQUIRED_KEY, "The suite has no tasks.", remedy)
    names: set[str] = set()
    for index, task in enumerate(file.tasks):
        if task.name and task.name in names:
            place = source.at("tasks", index, "name")
            place.error(rule_names.VALUE, f"Two tasks are named `{task.name}`.", "Rename one of them.")
        names.add(task.name)
        if task.task.isspace():
            source.at("tasks", index, "task").error(rule_names.VALUE, "The task is blank.", "Say what to do.")
        if "task" in task.extra:
            place = source.at("tasks", index, "extra", "task")
            place.error(rule_names.VALUE, "`task` in the state is the task's own text.", "Use another name.")


def _workflows_of(
    file: SuiteFile, source: Source, limits: Limits, read: Callable[[str], Workflow]
) -> list[Workflow]:
    """The workflow of each task, but for those with errors. Each is read once, however many tasks use it."""
    named: dict[str, Workflow | None] = {}
    built_in: dict[TaskBudget, Workflow | None] = {}
    workflows = []
    for index, task in enumerate(file.tasks):
        if task.workflow:
            if task.workflow not in named:
                named[task.workflow] = _named_workflow(task.workflow, index, source, read)
            workflow = named[task.workflow]
        else:
            if task.budget not in built_in:
                built_in[task.budget] = _built_in_workflow(task.budget, index, source, limits)
            workflow = built_in[task.budget]
        if workflow:
            _check_fits(task, index, workflow, source)
            workflows.append(workflow)
    return workflows


def _named_workflow(
    written: str, index: int, source: Source, read: Callable[[str], Workflow]
) -> Workflow | None:
    workflow = None
    problems: Iterable[Problem] = ()
    try:
        workflow = read(written)
        problems = workflow.warnings
    except InvalidWorkflow as invalid:
        problems = invalid.problems
    except InvalidInput as error:
        place = source.at("tasks", index, "workflow")
        place.error(rule_names.MISSING_FILE, str(error), "The path starts at the suite file's folder.")
    for problem in problems:
        source.report.add(replace(problem, file=f"{written.rstrip('/')}/{problem.file}"))
    return workflow


def _built_in_workflow(budget: TaskBudget, index: int, source: Source, limits: Limits) -> Workflow | None:
    """What AWP runs a suite's task with: the built-in manager, with critique, planning and diagnosis."""
    loop = {
        "budget": {"max_wall_time": _BUILT_IN_SECONDS, **budget.model_dump(exclude_none=True)},
        **{feature: {"enabled": True} for feature in ("critique", "planning", "diagnosis")},
        # Or each run would be told of earlier ones, even of other suites, and no two epochs could be compared.
        "auto_curation_enabled": False,
    }
    orchestration = {"engine": "delegation_loop", "delegation_loop": loop}
    files = _manifest_file("suite-task", "The built-in manager, on a suite's task.", orchestration)
    try:
        return replace(load_workflow(Bundle(files), limits), warnings=())
    except InvalidWorkflow as invalid:  # Only the budget comes from the user.
        for problem in invalid.problems:
            source.at("tasks", index, "budget").add(
                problem.severity, problem.rule, problem.message, problem.remedy
            )
        return None


def _check_fits(task: SuiteTask, index: int, workflow: Workflow, source: Source) -> None:
    """Refuse what a task asks of a manager or its workers, if its workflow has none."""
    remedy = "Remove it, or name a workflow that is a delegation loop."
    for key in _ONLY_FOR_LOOPS:
        if getattr(task.budget, key) is not None and not workflow.loop:
            message = f"`{key}` caps a manager, and {task.workflow} is a graph."
            source.at("tasks", index, "budget", key).error(rule_names.VALUE, message, remedy)
    if task.worker_model and not any(each.has_loop for each in workflow.with_subworkflows()):
        message = f"`worker_model` has no effect, since {task.workflow} delegates to no workers."
        source.at("tasks", index, "worker_model").warn(rule_names.NO_EFFECT, message, remedy)


def _manifest_file(name: str, description: str, orchestration: Json) -> dict[str, bytes]:
    about = {"name": name, "version": "1.0.0", "description": description}
    manifest = {"awp": "1.0.0", "workflow": about, "orchestration": orchestration}
    return {MANIFEST_NAMES[0]: json.dumps(manifest, indent=2).encode()}
