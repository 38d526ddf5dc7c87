"""An agent behind HTTP. docs/executors.md describes the protocol."""

import json
import logging
import os
from dataclasses import asdict
from urllib.parse import urlsplit

import httpx

from awp_celery.definition.models.executor import Executor
from awp_celery.errors import LimitExceeded
from awp_celery.execution import Execution
from awp_celery.interrupt import Interrupt
from awp_celery.json_object import Json
from awp_celery.llm.routing import proxy_for
from awp_celery.llm.sockets import Network
from awp_celery.llm.transport import open_transport
from awp_celery.llm.types import ModelError
from awp_celery.runlog.events import without
from awp_celery.runlog.reasons import Reason
from awp_celery.steps.agent.executors.port import NOTHING, Report, outcome_unknown
from awp_celery.steps.attempt import Attempt
from awp_celery.steps.failures import failure

log = logging.getLogger(__name__)

_CANCEL_SECONDS = 5


class Bridge:
    def __init__(self, attempt: Attempt, executor: Executor) -> None:
        self._attempt = attempt
        self._name, self._repeatable = executor.bridge, executor.repeatable
        if not (found := self._attempt.settings.bridges.get(self._name)):
            raise failure(
                Reason.LOAD_ERROR, f"This worker has no bridge {self._name}. Add it to AWP_BRIDGES."
            )
        self._url = str(found.url).rstrip("/")
        self._headers = {"accept-encoding": "identity"}
        if found.token:
            attempt.secrets.mask([found.token.get_secret_value()])
            self._headers["authorization"] = f"Bearer {found.token.get_secret_value()}"
        try:
            proxy = proxy_for(urlsplit(self._url), os.environ)
        except ModelError as error:
            raise failure(Reason.LOAD_ERROR, error.message) from None
        self._proxy = proxy.geturl() if proxy else None

    def run(self, execution: Execution, attempt_id: str) -> Report:
        attempt = self._attempt
        body = {**without(asdict(execution), "secrets"), "attempt": attempt_id}
        try:
            return self._read(*self._post("execute", body, execution.timeout_seconds, attempt.interrupt))
        except (httpx.ConnectError, httpx.ProxyError) as error:
            attempt.check_may_continue()
            message = f"Cannot reach the bridge {self._name}: {error}. Check that it is up, and AWP_BRIDGES."
            return Report(usage=NOTHING, error=failure(Reason.PROVIDER_ERROR, message, "server_error"))
        except LimitExceeded as error:
            return Report(error=failure(Reason.INVALID_OUTPUT, str(error)))
        except httpx.HTTPError:
            self.cancel(execution.key, attempt_id)
            attempt.check_may_continue()
            return self._unanswered(f"The connection to the bridge {self._name} broke.")

    def cancel(self, key: str, attempt_id: str) -> None:
        try:
            self._post("cancel", {"key": key, "attempt": attempt_id}, _CANCEL_SECONDS, Interrupt())
        except (httpx.HTTPError, LimitExceeded) as error:
            log.warning("The bridge %s was not told to cancel %s: %s.", self._name, key, type(error).__name__)

    def _post(self, action: str, body: Json, seconds: float, interrupt: Interrupt) -> tuple[int, str]:
        network, content = Network(), bytearray()
        network.begin(seconds + 0.001, interrupt)
        transport = open_transport(network, self._url.startswith("https"), self._proxy)
        headers = {**self._headers, "idempotency-key": body["key"], "content-type": "application/json"}
        with (
            httpx.Client(transport=transport, timeout=None, trust_env=False) as client,
            client.stream(
                "POST", f"{self._url}/{action}", content=json.dumps(body), headers=headers
            ) as reply,
        ):
            for chunk in reply.iter_raw():
                content += chunk
                self._attempt.settings.limits.check("reply_bytes", len(content), "The bridge's reply")
        if interrupt.fired:  # a body with no declared length ends there, and looks whole
            raise httpx.ReadError("interrupted")
        return reply.status_code, content.decode("utf-8-sig", errors="replace")

    def _read(self, status: int, text: str) -> Report:
        try:
            reply = json.loads(text)
        except (ValueError, RecursionError):
            reply = None
        reply = reply if isinstance(reply, dict) else {}
        if status == 200 and "output" in reply:
            return Report(reply["output"], reply.get("usage"))
        said = f"The bridge {self._name} answered {status}: {str(reply.get('error', text))[:500]}"
        if 300 <= status < 500 or status == 503:  # it declined the work
            error_class = {429: "rate_limit", 503: "server_error"}.get(status)
            return Report(
                usage=reply.get("usage", NOTHING), error=failure(Reason.PROVIDER_ERROR, said, error_class)
            )
        if "error" in reply:
            return Report(
                usage=reply.get("usage"), error=failure(Reason.PROVIDER_ERROR, said, "server_error")
            )
        return self._unanswered(f"{said} That has neither `output` nor `error`.")

    def _unanswered(self, cause: str) -> Report:
        repeated = failure(Reason.PROVIDER_ERROR, cause, "server_error")
        return Report(error=repeated if self._repeatable else outcome_unknown(cause))
