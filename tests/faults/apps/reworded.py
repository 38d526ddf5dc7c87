"""A later release, which words its prompts differently and whose requests have a field more."""

from awp_celery.llm import types
from awp_celery.read_only import read_only


@read_only
class Request(types.Request):
    service_tier: str = "default"


types.Request = Request

from awp_celery import app  # noqa: E402, F401
from awp_celery.steps import prompts  # noqa: E402

prompts.JSON_ONLY = "Kindly give JSON."
_titled = prompts.titled
prompts.titled = lambda title, text: _titled("The Job" if title == "Task" else title, text)
