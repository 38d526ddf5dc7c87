"""`LLMClient` for a script outside any run. It calls the provider directly, with no budget and no journal."""

import os
import time
import warnings
from typing import Any

from awp_celery.errors import AwpError
from awp_celery.json_object import Json
from awp_celery.llm.json_reply import UnreadableReply, read_json
from awp_celery.llm.routing import KEY_VARIABLES, route
from awp_celery.llm.types import ChatRequest, ModelError, Request, StoredReply
from awp_celery.settings import load_settings
from awp_celery.steps.model_calls.unmetered import call_fitted
from awp_celery.usercode import classes

_LONGEST_WAIT_SECONDS = 60
_SHOWN_CHARS = 200
_CUT_OFF = "The model's reply was cut off at the output cap. Give a higher max_tokens."


class LLMClient(classes.LLMClient):
    """Calls a model, from a script or from a workflow's own code, where the call counts against the run's caps.

    What is not given comes from `LLM_API_KEY`, `LLM_BASE_URL`, `LLM_MODEL` and the providers' own variables.
    """

    def __init__(
        self, api_key: str | None = None, base_url: str | None = None, model: str | None = None, **_: Any
    ) -> None:
        super().__init__(model=model)
        # The environment variables that the arguments stand for.
        self._variables: dict[str, str] = {}
        if api_key:
            # A provider's own key would win over the given one, so all of those are blanked.
            self._variables = dict.fromkeys(KEY_VARIABLES, "")
            self._variables["LLM_API_KEY"] = api_key
        if base_url:
            self._variables["LLM_BASE_URL"] = base_url

    def _send(
        self, asked: ChatRequest, model: str, max_tokens: int | None, temperature: float | None
    ) -> StoredReply:
        settings = load_settings()
        request = Request.for_chat(asked, temperature)
        earlier_tries = 0
        while True:
            try:
                reply = call_fitted(
                    route(model, None, {**os.environ, **self._variables}, settings),
                    request,
                    declared=max_tokens,
                    usual=settings.default_output_tokens,
                    timeout=settings.step_timeout_seconds,
                    limits=settings.limits,
                )
                if reply.ending == "length":
                    warnings.warn(_CUT_OFF, stacklevel=4)
                return reply.to_json()
            except ModelError as error:
                if not error.retryable or earlier_tries >= settings.model_retries:
                    raise AwpError(error.message) from None
                seconds = error.retry_after
                if seconds is None:
                    seconds = settings.model_retry_seconds * 2**earlier_tries
                time.sleep(min(seconds, _LONGEST_WAIT_SECONDS))
            earlier_tries += 1

    def _read_json(self, text: str) -> Json:
        try:
            return read_json(text)
        except UnreadableReply:
            cause = f"The model's reply is not JSON: {text[:_SHOWN_CHARS]!r}."
            raise AwpError(cause, remedy="Ask for JSON in the prompt.") from None
