"""Checks a request to optimize a suite, and turns it into the run spec of an improvement run."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

from awp_celery.definition.loading.load import load_workflow
from awp_celery.definition.loading.parts import Part
from awp_celery.definition.models.suite import SuiteTask
from awp_celery.definition.suite import Suite, bundle_of, read_suite
from awp_celery.definition.workflow import Workflow
from awp_celery.engine import caps
from awp_celery.engine.improve import noise
from awp_celery.errors import InvalidInput
from awp_celery.fleet.submit.client_link import Link
from awp_celery.fleet.submit.sources import Folder, folder_of, workflow_at
from awp_celery.fleet.submit.submission import Submission, prepare_run
from awp_celery.runlog import artifacts
from awp_celery.runlog.artifacts import Pinned, Version
from awp_celery.runlog.events import RunSpec
from awp_celery.runlog.improvement import TrialInput
from awp_celery.runlog.optimization import OptimizeTerms, PlannedTask
from awp_celery.settings import expand_home
from awp_celery.store.artifacts import SuiteId

_MOST_EPOCHS = 100
_MOST_REPEATS = 20


@dataclass(frozen=True, slots=True)
class Optimizing:
    """What a caller asks for, before any of it is checked. The fields are the arguments of `Client.optimize`."""

    epochs: int | None
    repeats: int | None
    with_textgrad: bool
    learning_rate: float
    model: str | None
    worker_model: str | None
    manager_model: str | None
    tenant: str | None
    priority: str
    caps: Mapping[str, float | None]


def prepare_optimization(link: Link, source: Folder, request: Optimizing, run_id: str) -> RunSpec:
    """Give the run spec, whose bundle is then in Redis. Raises InvalidInput if any part cannot be used."""
    limits = link.settings.limits
    path = expand_home(source)
    suite = read_suite(path, limits, artifacts.NAMES, workflow_at)
    _check_request(request, suite)
    bundle, folders = bundle_of(suite.workflows)

    models = {"default": request.model, "manager": request.manager_model}
    about = f"{'Optimize' if request.with_textgrad else 'Measure'} the suite {suite.file.name}."
    submission = Submission(about, None, None, models, tenant=request.tenant, priority=request.priority)
    queue = link.queue_for_new_run(start_worker=True)
    whole = load_workflow(bundle, limits)
    # The workflows' own warnings and terms are those of their tasks, so the run spec is made without them.
    shell = replace(whole, nodes={}, inner={}, warnings=())
    run_spec, _ = prepare_run(shell, run_id, submission, queue, link.settings)

    tasks = []
    warnings = [*map(str, suite.warnings), *run_spec.warnings]
    for task, workflow in zip(suite.file.tasks, suite.workflows, strict=True):
        trial, of_task = _trial_of(link, task, replace(workflow, warnings=()), request, run_id)
        trial["part"] = _part_of(task, folders[workflow.bundle.digest])
        if folder := folder_of(link, path.parent / task.workflow):
            trial["folder"] = folder
        tasks.append(PlannedTask(name=task.name, trial=trial))
        warnings += of_task
    terms = OptimizeTerms(
        kind="optimize",
        suite=suite.file.name,
        tasks=tasks,
        epochs=request.epochs or (2 if request.with_textgrad else 1),
        repeats=request.repeats or (noise.least_repeats(len(tasks)) if request.with_textgrad else 1),
        with_textgrad=request.with_textgrad,
        learning_rate=request.learning_rate,
    )
    limits.check(
        "nodes", len(tasks) * terms["repeats"] * terms["epochs"], "The number of runs in all the epochs"
    )
    given_caps = caps.checked(request.caps)
    warnings += _warnings_about(terms, request, given_caps)

    prompts = _first_prompts(link, suite, request.tenant)
    link.store.bundles.put(bundle)
    return replace(
        run_spec,
        workflow=suite.file.name,
        improve=terms,
        prompts=prompts,
        prompts_suite=suite.file.name,
        folder=folder_of(link, path.parent),
        budget=given_caps,
        given_caps=given_caps,
        needs_prices="micro_usd" in given_caps,
        warnings=list(dict.fromkeys(warnings)),
    )


def _check_request(request: Optimizing, suite: Suite) -> None:
    _check_count("epochs", request.epochs, _MOST_EPOCHS)
    _check_count("repeats", request.repeats, _MOST_REPEATS)
    rate = request.learning_rate
    if not isinstance(rate, int | float) or not 0 < rate <= 1:
        raise InvalidInput(f"The learning rate is {rate!r}.", remedy="Give a number above 0, and up to 1.")
    if not request.with_textgrad:
        return
    task_count = len(suite.file.tasks)
    judging = [suite.workflows[index] for index in noise.judges(task_count)]
    if not any(each.has_loop for workflow in judging for each in workflow.with_subworkflows()):
        raise InvalidInput(
            "The prompts that can be optimized are those of delegation loops, and no task that would judge a change "
            "has one.",
            remedy="Leave out --with-textgrad to measure the suite, or add tasks that run a loop.",
        )
    least = noise.least_repeats(task_count)
    if request.repeats is not None and request.repeats < least:
        raise InvalidInput(
            f"With so few tasks and --repeats {request.repeats}, no change could be told from luck, so none "
            "would be kept.",
            remedy=f"Give --repeats {least} or more, or add tasks.",
        )


def _check_count(name: str, count: int | None, most: int) -> None:
    if count is not None and (type(count) is not int or not 1 <= count <= most):
        raise InvalidInput(
            f"The number of {name} is {count!r}.", remedy=f"Give a whole number from 1 to {most}."
        )


def _trial_of(
    link: Link, task: SuiteTask, workflow: Workflow, request: Optimizing, run_id: str
) -> tuple[TrialInput, list[str]]:
    """A task's trial and its warnings. The task is checked as if it were submitted alone."""
    worker_model = task.worker_model or request.worker_model
    if not task.workflow:
        worker_model = worker_model or os.environ.get("LLM_WORKER_MODEL")
    models = {"default": task.model or request.model, "manager": task.model, "worker": worker_model}
    try:
        alone, _ = prepare_run(
            workflow, run_id, Submission(task.task, task.extra, None, models), "", link.settings
        )
    except InvalidInput as error:
        raise InvalidInput(f"The task {task.name} cannot be run. {error}") from None
    # The built-in workflow has the task's budget in its own file.
    given = _caps_in(task, link.settings.timeout_factor) if task.workflow else {}
    budget = caps.caps_of(workflow, link.settings.timeout_factor, given)
    trial = TrialInput(
        task=task.task,
        state=task.extra,
        models=alone.models,
        caps=budget,
        weights=task.weights.model_dump(exclude_none=True),
    )
    overruled = [f"In the task {task.name}, {warning}" for warning in caps.overruled(budget, given)]
    return trial, [*alone.warnings, *overruled]


def _caps_in(task: SuiteTask, timeout_factor: float) -> dict[str, int]:
    """The caps in a task's budget, by resource. As in a loop's budget, 0 is no cap on what is drawn, or on time."""
    given = {}
    for cap in caps.CAPS.values():
        amount = getattr(task.budget, cap.loop_key) if cap.loop_key else None
        if amount or (amount == 0 and cap.resource in caps.LENT):
            scale = cap.scale * timeout_factor if cap.resource == "wall_ms" else cap.scale
            given[cap.resource] = round(min(amount * scale, caps.LARGEST_CAP))
    return given


def _part_of(task: SuiteTask, folder: str) -> Part:
    part = Part(folder=folder)
    if task.workflow and task.budget.max_depth is not None:
        part["max_depth"] = task.budget.max_depth
    return part


def _warnings_about(
    terms: OptimizeTerms, request: Optimizing, given_caps: Mapping[str, int]
) -> Iterator[str]:
    """What the caller should know before money is spent."""
    task_count = len(terms["tasks"])
    if not request.with_textgrad and request.manager_model:
        yield "--manager-model names the proposer, which needs --with-textgrad. For the tasks, give --model."
    if request.with_textgrad and terms["epochs"] == 1:
        yield "Nothing will be proposed, since no second epoch could test it. Give --epochs 2 or more."
    elif request.with_textgrad:
        if request.repeats is None and terms["repeats"] > 1:
            yield f"Each task runs {terms['repeats']} times in an epoch: with fewer, no change can be told from luck."
        if terms["repeats"] == noise.least_repeats(task_count):
            yield "A change is kept only if it helps in nearly every run. Raise --repeats to find smaller gains."
        if not noise.held_out(task_count):
            yield (
                "A change is judged on the tasks that the proposer saw, so it may suit only those. "
                f"With {noise.LEAST_TASKS_TO_HOLD_OUT} tasks or more, half are held out."
            )
    for resource in caps.LENT:
        cap = given_caps.get(resource)
        if cap and cap < terms["repeats"] * sum(
            task["trial"]["caps"].get(resource, cap) for task in terms["tasks"]
        ):
            yield (
                f"The tasks may together use more than the cap of {cap} {resource}, so they take turns. "
                "To run them side by side, give each a smaller `budget`."
            )


def _first_prompts(link: Link, suite: Suite, tenant: str | None) -> Pinned:
    """The suite's active prompts, but for those that its file sets to another version."""
    stored = link.store.artifacts
    suite_id = SuiteId(suite.file.name, tenant)
    pinned = stored.active(suite_id) or artifacts.built_in()
    for name, version in suite.file.baseline_artifacts.items():
        texts = [artifacts.ARTIFACTS[name].built_in, *(each.text for each in stored.versions(suite_id, name))]
        if version >= len(texts):
            raise InvalidInput(
                f"`baseline_artifacts` asks for version {version} of {name}, and the suite {suite_id.name} has none "
                f"above {len(texts) - 1}.",
                remedy="Name one that `awp-celery optimize-inspect` lists, or remove the entry.",
            )
        pinned[name] = Version(version=version, text=texts[version])
    return pinned
