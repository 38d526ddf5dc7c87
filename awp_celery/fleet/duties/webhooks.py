"""Tells submitters that their runs have ended or begun to wait, in the Standard Webhooks format. Every worker takes
part.
"""

import base64
import hmac
import json
import logging
import random
import threading
import time
from collections import Counter
from datetime import UTC, datetime

from awp_celery.interrupt import Interrupt
from awp_celery.settings import Settings
from awp_celery.store.webhooks import Notice, WaitNotice, Webhooks
from awp_celery.tools.errors import ToolError
from awp_celery.tools.fetch import Request, Terms, fetch

log = logging.getLogger(__name__)

# The longest and the shortest time between two looks for notices.
_IDLE_SECONDS = 0.5
_BUSY_SECONDS = 0.01
# Each post has a thread. Half of them are kept for receivers that have no post in flight.
_MOST_AT_ONCE = 128
_MOST_FOR_ONE_RECEIVER = 8
# The wait between tries doubles up to this length, and is then shortened by a random share.
_LONGEST_WAIT_SECONDS = 3600
_MOST_DOUBLINGS = 30
_SHORTEST_SHARE = 0.8


def _body_of(notice: Notice) -> str:
    data: dict[str, str | None] = {"run_id": notice.run, "workflow": notice.workflow}
    if isinstance(notice, WaitNotice):
        event_type, at_ms = "run.waiting", notice.began_ms
        data |= {name: notice.wait.get(name) for name in ("step", "kind", "signal", "tool")}
    else:
        event_type, at_ms = "run.ended", notice.ended_ms
        data |= {"status": notice.status, "reason": notice.reason}
    timestamp = datetime.fromtimestamp(at_ms / 1000, UTC).isoformat()
    return json.dumps({"type": event_type, "timestamp": timestamp, "data": data})


def signed_request(notice: Notice, secret: bytes, now: int) -> Request:
    body = _body_of(notice)
    signature = hmac.digest(secret, f"{notice.id}.{now}.{body}".encode(), "sha256")
    headers = {
        "content-type": "application/json",
        "webhook-id": notice.id,
        "webhook-timestamp": str(now),
        "webhook-signature": f"v1,{base64.b64encode(signature).decode()}",
    }
    return Request("POST", notice.url, headers, body.encode())


class Courier:
    """A thread that takes notices from the store and posts them side by side, a few to each receiver.

    A notice whose courier dies is taken again.
    """

    def __init__(self, webhooks: Webhooks, settings: Settings) -> None:
        self._webhooks = webhooks
        self._settings = settings.webhook
        self._hold_seconds = settings.webhook.timeout_seconds + settings.repair_seconds
        self._stopped = threading.Event()
        # Set when there is cause to look before the idle time is over.
        self._roused = threading.Event()
        # The receiver of each post in flight. Only `_run` adds to it, and each post removes itself.
        self._receivers: dict[threading.Thread, str] = {}

    def start(self) -> None:
        threading.Thread(target=self._run, name="awp-courier", daemon=True).start()

    def stop(self) -> None:
        self._stopped.set()

    def _run(self) -> None:
        while not self._stopped.wait(_BUSY_SECONDS):
            self._roused.clear()
            try:
                self._start_posts()
            except Exception:
                log.exception("Webhooks cannot be taken.")
            self._roused.wait(_IDLE_SECONDS)

    def _start_posts(self) -> None:
        sending = Counter(self._receivers.copy().values())
        taken = self._webhooks.take(sending, _MOST_AT_ONCE, _MOST_FOR_ONE_RECEIVER, self._hold_seconds)
        if taken.has_more:
            self._roused.set()
        for receiver, notice in taken.notices:
            thread = threading.Thread(target=self._post, args=[notice], name="awp-webhook", daemon=True)
            self._receivers[thread] = receiver
            try:
                thread.start()
            except RuntimeError:  # The system has no thread to spare.
                del self._receivers[thread]
                raise

    def _post(self, notice: Notice) -> None:
        try:
            self._deliver(notice)
        finally:
            del self._receivers[threading.current_thread()]
            self._roused.set()

    def _deliver(self, notice: Notice) -> None:
        problem = self._send(notice)
        retry_seconds = None
        if problem is None:
            state = "Delivered."
        elif notice.attempt > self._settings.retries:
            state = f"Given up after {notice.attempt} tries. {problem}"
        else:
            state = f"Try {notice.attempt} failed, and another follows. {problem}"
            retry_seconds = self._wait_after(notice.attempt)
        if problem:
            log.warning("The webhook of run %s: %s", notice.run, state)
        self._webhooks.settle(notice, state, retry_seconds)

    def _wait_after(self, tries: int) -> float:
        doublings = min(tries - 1, _MOST_DOUBLINGS)
        seconds: float = min(self._settings.retry_seconds * 2**doublings, _LONGEST_WAIT_SECONDS)
        return seconds * random.uniform(_SHORTEST_SHARE, 1)

    def _send(self, notice: Notice) -> str | None:
        """Post the notice once. This gives what went wrong, or None if the receiver took it."""
        settings = self._settings
        if settings.secret is None:
            return "Nothing is sent unsigned. Set AWP_WEBHOOK__SECRET for every worker."
        terms = Terms(
            seconds=settings.timeout_seconds,
            interrupt=Interrupt(),
            max_bytes=0,
            allowed_hosts=settings.allowed_hosts,
            follows_redirects=False,
            reads_body=False,
        )
        try:
            request = signed_request(notice, settings.key, int(time.time()))
            status = fetch(request, terms).status
        except ToolError as error:
            # A refusal names the setting for tools, and webhooks have one of their own.
            return error.message.replace("http_allowed_hosts", "webhook.allowed_hosts")
        return None if 200 <= status < 300 else f"The receiver answered {status}."
