"""Gathers all that `validate` reports."""

import os
from datetime import UTC, date, datetime
from pathlib import Path

from awp_celery.definition.loading.load import validate
from awp_celery.definition.suite import is_suite, read_suite
from awp_celery.definition.syntax import rule_names
from awp_celery.definition.syntax.problems import InvalidWorkflow, Problem
from awp_celery.definition.workflow import Workflow
from awp_celery.fleet.submit.sources import workflow_at
from awp_celery.llm import named_models
from awp_celery.one_file.reading import compile_file, python_file
from awp_celery.runlog import artifacts
from awp_celery.settings import Settings
from awp_celery.tools import idle_guards


def find_problems(path: Path, settings: Settings, today: date | None = None) -> list[Problem]:
    """The problems in a workflow's files, with warnings of guards that would not act and of models that are ending."""
    day = today or datetime.now(UTC).date()
    default_model = os.environ.get("LLM_MODEL", "")

    def further(workflow: Workflow) -> list[Problem]:
        guards = idle_guards.at_validation(workflow, settings)
        return guards + named_models.at_validation(workflow, default_model, settings, day)

    if is_suite(path, settings.limits):
        return _problems_of_suite(path, settings, day)
    if named := python_file(path):
        compiled = compile_file(*named)
        return [*compiled.in_python(validate(compiled.bundle, settings.limits, further)), *compiled.warnings]
    return validate(path, settings.limits, further)


def _problems_of_suite(path: Path, settings: Settings, today: date) -> list[Problem]:
    """The problems in a suite file and in the workflows that it names, as `optimize` would find them."""
    try:
        suite = read_suite(path, settings.limits, artifacts.NAMES, workflow_at)
    except InvalidWorkflow as invalid:
        return list(invalid.problems)
    problems = list(suite.warnings)
    models = [model for task in suite.file.tasks for model in (task.model, task.worker_model) if model]
    for model in dict.fromkeys(models):
        for cause, remedy in named_models.doubts_about(model, settings, today):
            problems.append(Problem("warning", path.name, None, rule_names.MODEL, cause, remedy))
    return problems
