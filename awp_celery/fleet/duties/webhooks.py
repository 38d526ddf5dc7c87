"""Tells submitters that their runs have ended, in the Standard Webhooks format. Every worker takes part."""

import base64
import hmac
import json
import logging
import random
import threading
import time
from datetime import UTC, datetime

from awp_celery.interrupt import Interrupt
from awp_celery.settings import Settings
from awp_celery.store.webhooks import Notice, Webhooks
from awp_celery.tools.errors import ToolError
from awp_celery.tools.fetch import Request, Terms, fetch

log = logging.getLogger(__name__)

_LOOK_SECONDS = 0.5
_AT_ONCE = 16
_LONGEST_WAIT_SECONDS = 3600


def signed_request(notice: Notice, secret: bytes, now: int) -> Request:
    ended = datetime.fromtimestamp(notice.ended_ms / 1000, UTC).isoformat()
    data = {
        "run_id": notice.run,
        "workflow": notice.workflow,
        "status": notice.status,
        "reason": notice.reason,
    }
    body = json.dumps({"type": "run.ended", "timestamp": ended, "data": data})
    signature = hmac.digest(secret, f"{notice.id}.{now}.{body}".encode(), "sha256")
    headers = {
        "content-type": "application/json",
        "webhook-id": notice.id,
        "webhook-timestamp": str(now),
        "webhook-signature": f"v1,{base64.b64encode(signature).decode()}",
    }
    return Request("POST", notice.url, headers, body.encode())


class Courier:
    def __init__(self, webhooks: Webhooks, settings: Settings) -> None:
        self._webhooks = webhooks
        self._settings = settings.webhook
        self._hold_seconds = settings.webhook.timeout_seconds + settings.repair_seconds
        self._stopped = threading.Event()

    def start(self) -> None:
        threading.Thread(target=self._run, name="awp-courier", daemon=True).start()

    def stop(self) -> None:
        self._stopped.set()

    def _run(self) -> None:
        sending: list[threading.Thread] = []
        taken: list[Notice] = []
        while not self._stopped.wait(0.01 if taken else _LOOK_SECONDS):
            sending = [thread for thread in sending if thread.is_alive()]
            try:
                taken = self._webhooks.take(_AT_ONCE - len(sending), self._hold_seconds)
                for notice in taken:
                    sending.append(threading.Thread(target=self._deliver, args=[notice], daemon=True))
                    sending[-1].start()
            except Exception:
                taken = []
                log.exception("Webhooks cannot be taken.")

    def _deliver(self, notice: Notice) -> None:
        problem, again = self._send(notice), None
        if problem is None:
            state = "Delivered."
        elif notice.attempt > self._settings.retries:
            state = f"Given up after {notice.attempt} tries. {problem}"
        else:
            state = f"Try {notice.attempt} failed, and another follows. {problem}"
            wait = self._settings.retry_seconds * 2 ** min(notice.attempt - 1, 30)
            again = min(wait, _LONGEST_WAIT_SECONDS) * random.uniform(0.8, 1)
        if problem:
            log.warning("The webhook of run %s: %s", notice.run, state)
        self._webhooks.settle(notice, state, again)

    def _send(self, notice: Notice) -> str | None:
        """What went wrong, if anything."""
        settings = self._settings
        if settings.secret is None:
            return "Nothing is sent unsigned. Set AWP_WEBHOOK__SECRET for every worker."
        terms = Terms(
            settings.timeout_seconds, Interrupt(), 0, settings.allowed_hosts, follows_redirects=False
        )
        try:
            status = fetch(signed_request(notice, settings.key, int(time.time())), terms).status
        except ToolError as error:
            return error.message.replace("http_allowed_hosts", "webhook.allowed_hosts")
        return None if 200 <= status < 300 else f"The receiver answered {status}."
