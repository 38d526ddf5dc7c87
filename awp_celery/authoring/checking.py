"""Gathers all that `validate` reports."""

from functools import partial
from pathlib import Path

from awp_celery.definition.loading.load import validate
from awp_celery.definition.syntax.problems import Problem
from awp_celery.settings import Settings
from awp_celery.tools import idle_guards


def find_problems(path: Path, settings: Settings) -> list[Problem]:
    """The problems in a workflow's files, with a warning for each guard that names no known tool or field."""
    find_idle_guards = partial(idle_guards.at_validation, settings=settings)
    return validate(path, settings.limits, find_idle_guards)
