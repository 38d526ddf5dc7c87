"""All that `validate` reports."""

from functools import partial
from pathlib import Path

from awp_celery.definition.loading.load import validate
from awp_celery.definition.syntax.problems import Problem
from awp_celery.settings import Settings
from awp_celery.tools import idle_guards


def find_problems(path: Path, settings: Settings) -> list[Problem]:
    return validate(path, settings.limits, partial(idle_guards.at_validation, settings=settings))
