"""Gathers all that `validate` reports."""

import os
from datetime import UTC, date, datetime
from pathlib import Path

from awp_celery.definition.loading.load import validate
from awp_celery.definition.syntax.problems import Problem
from awp_celery.definition.workflow import Workflow
from awp_celery.llm import named_models
from awp_celery.one_file.reading import compile_file, python_file
from awp_celery.settings import Settings
from awp_celery.tools import idle_guards


def find_problems(path: Path, settings: Settings, today: date | None = None) -> list[Problem]:
    """The problems in a workflow's files, with warnings of guards that would not act and of models that are ending."""
    day = today or datetime.now(UTC).date()
    default_model = os.environ.get("LLM_MODEL", "")

    def further(workflow: Workflow) -> list[Problem]:
        guards = idle_guards.at_validation(workflow, settings)
        return guards + named_models.at_validation(workflow, default_model, settings, day)

    if named := python_file(path):
        compiled = compile_file(*named)
        return compiled.in_python(validate(compiled.bundle, settings.limits, further))
    return validate(path, settings.limits, further)
