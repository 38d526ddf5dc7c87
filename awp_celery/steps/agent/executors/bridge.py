"""Runs an agent that is behind HTTP. docs/reference/executors.md describes the protocol."""

import json
import logging
import os
from dataclasses import asdict
from typing import NamedTuple
from urllib.parse import urlsplit

import httpx

from awp_celery.definition.models.executor import Executor
from awp_celery.errors import LimitExceeded
from awp_celery.execution import Execution
from awp_celery.interrupt import Interrupt
from awp_celery.json_object import Json
from awp_celery.llm.sockets import Network, open_transport
from awp_celery.llm.types import ModelError
from awp_celery.llm.urls import proxy_for
from awp_celery.runlog.events import without
from awp_celery.runlog.reasons import Reason
from awp_celery.steps.agent.executors.port import NOTHING, Report, Underway, outcome_unknown
from awp_celery.steps.attempt import Attempt
from awp_celery.steps.failures import failure

log = logging.getLogger(__name__)

_CANCEL_SECONDS = 5
# A request that times out must find that its step's time is up too.
_PAST_THE_DEADLINE_SECONDS = 0.001
_SHOWN_CHARS = 500
# A bridge that declines the work with one of these statuses may be asked again. The values are AWP's error classes.
_RETRYABLE_STATUSES = {429: "rate_limit", 503: "server_error"}


class _Response(NamedTuple):
    status: int
    text: str


class Bridge:
    """The backend of the executor `bridge`. The address and the token come from the worker's settings."""

    def __init__(self, attempt: Attempt, executor: Executor) -> None:
        self._attempt = attempt
        self._name = executor.bridge
        self._repeatable = executor.repeatable
        configured = attempt.settings.bridges.get(self._name)
        if not configured:
            raise failure(
                Reason.LOAD_ERROR, f"This worker has no bridge {self._name}. Add it to AWP_BRIDGES."
            )
        self._url = str(configured.url).rstrip("/")
        self._headers = {"accept-encoding": "identity"}
        if configured.token:
            token = configured.token.get_secret_value()
            attempt.secrets.mask([token])
            self._headers["authorization"] = f"Bearer {token}"
        try:
            proxy = proxy_for(urlsplit(self._url), os.environ)
        except ModelError as error:
            raise failure(Reason.LOAD_ERROR, error.message) from None
        self._proxy = proxy.geturl() if proxy else None

    def run(self, execution: Execution, underway: Underway) -> Report:
        attempt = self._attempt
        body = {**without(asdict(execution), "secrets"), "attempt": underway.attempt_id}
        try:
            response = self._post("execute", body, execution.timeout_seconds, attempt.interrupt)
            return self._read(response)
        except (httpx.ConnectError, httpx.ProxyError) as error:
            attempt.check_may_continue()
            message = f"Cannot reach the bridge {self._name}: {error}. Check that it is up, and AWP_BRIDGES."
            return Report(usage=NOTHING, error=failure(Reason.PROVIDER_ERROR, message, "server_error"))
        except LimitExceeded as error:
            return Report(error=failure(Reason.INVALID_OUTPUT, str(error)))
        except httpx.HTTPError:
            self.cancel(execution.key, underway.attempt_id)
            attempt.check_may_continue()
            return self._unanswered(f"The connection to the bridge {self._name} broke.")

    def cancel(self, key: str, attempt_id: str) -> None:
        """Tell the bridge to stop an execution. If it cannot be told, that is only logged."""
        try:
            self._post("cancel", {"key": key, "attempt": attempt_id}, _CANCEL_SECONDS, Interrupt())
        except (httpx.HTTPError, LimitExceeded) as error:
            log.warning("The bridge %s was not told to cancel %s: %s.", self._name, key, type(error).__name__)

    def _post(self, action: str, body: Json, seconds: float, interrupt: Interrupt) -> _Response:
        network = Network()
        network.begin(seconds + _PAST_THE_DEADLINE_SECONDS, interrupt)
        transport = open_transport(network, self._url.startswith("https"), self._proxy)
        headers = {**self._headers, "idempotency-key": body["key"], "content-type": "application/json"}
        content = bytearray()
        with (
            httpx.Client(transport=transport, timeout=None, trust_env=False) as client,
            client.stream(
                "POST", f"{self._url}/{action}", content=json.dumps(body), headers=headers
            ) as reply,
        ):
            for chunk in reply.iter_raw():
                content += chunk
                self._attempt.settings.limits.check("reply_bytes", len(content), "The bridge's reply")
        if interrupt.fired:  # A body with no declared length ends at an interrupt, and looks whole.
            raise httpx.ReadError("interrupted")
        return _Response(reply.status_code, content.decode("utf-8-sig", errors="replace"))

    def _read(self, response: _Response) -> Report:
        status = response.status
        reply = _object_in(response.text)
        if status == 200 and "output" in reply:
            return Report(reply["output"], reply.get("usage"))
        shown = str(reply.get("error", response.text))[:_SHOWN_CHARS]
        said = f"The bridge {self._name} answered {status}: {shown}"
        declined_the_work = 300 <= status < 500 or status == 503
        if declined_the_work:
            error = failure(Reason.PROVIDER_ERROR, said, _RETRYABLE_STATUSES.get(status))
            return Report(usage=reply.get("usage", NOTHING), error=error)
        if "error" in reply:
            error = failure(Reason.PROVIDER_ERROR, said, "server_error")
            return Report(usage=reply.get("usage"), error=error)
        return self._unanswered(f"{said} That has neither `output` nor `error`.")

    def _unanswered(self, cause: str) -> Report:
        """The report of an execution that reached the bridge, and of which we do not know what became."""
        if self._repeatable:
            return Report(error=failure(Reason.PROVIDER_ERROR, cause, "server_error"))
        return Report(error=outcome_unknown(cause))


def _object_in(text: str) -> Json:
    """The JSON object that a response's body holds, or an empty one."""
    try:
        value = json.loads(text)
    except (ValueError, RecursionError):
        return {}
    return value if isinstance(value, dict) else {}
