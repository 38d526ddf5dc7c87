"""A later release, which words its prompts differently and whose requests have a field more."""

from dataclasses import dataclass

from awp_celery.llm import types


@dataclass(frozen=True, slots=True)
class Request(types.Request):
    service_tier: str = "default"


types.Request = Request

from awp_celery import app  # noqa: E402, F401
from awp_celery.steps import prompts  # noqa: E402

prompts.JSON_ONLY = "Kindly give JSON."
_titled = prompts.titled
prompts.titled = lambda title, text: _titled("The Job" if title == "Task" else title, text)
