"""A client's link to the fleet: the operator's, or an embedded one that it starts as needed."""

import secrets
import threading
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from awp_celery.errors import AwpError, InvalidInput
from awp_celery.fleet.celery_app.observing import spans_for
from awp_celery.fleet.coordinator import Coordinator
from awp_celery.fleet.embedded.server import EmbeddedServer
from awp_celery.fleet.embedded.worker import dismiss_unused, start_worker
from awp_celery.lazy import cached_property
from awp_celery.sandbox.process import ProcessGroup, describe_exit
from awp_celery.settings import Settings
from awp_celery.store.broker_keys import forget_private_queues
from awp_celery.store.store import Store

if TYPE_CHECKING:
    from awp_celery.fleet.celery_app.dispatch import Dispatcher

# For calls in flight to be recorded. An idle worker is not kept waiting for.
_WORKER_SHUTDOWN_SECONDS = 10
# How the name of a worker that a client started for itself begins.
_OWN_WORKER = "embedded-"


class Link:
    def __init__(self, settings: Settings) -> None:
        self._server = None if settings.redis_url else EmbeddedServer(settings.home)
        if self._server is None:
            dismiss_unused()
        self.settings = settings.with_redis(self._server.url) if self._server else settings
        self.store = Store(self.settings, lambda messages: self.dispatcher.publish(messages), patient=False)
        self.coordinator = Coordinator(self.store, settings.limits, spans_for(settings))
        # An embedded worker has its client's keys and ends with it, so it takes only that client's runs.
        self.queue = f"{settings.queue}.{secrets.token_hex(4)}" if self._server else settings.queue
        self.worker_variables: dict[str, str] = {}  # for an embedded worker, beside this process's own
        self.unfinished: set[str] = set()  # the runs that an embedded worker of ours may be busy with
        self._workers: dict[str, ProcessGroup] = {}
        self._worker_names: list[str] = []
        self._lock = threading.Lock()

    @property
    def embedded(self) -> bool:
        return self._server is not None

    @cached_property
    def dispatcher(self) -> "Dispatcher":
        from awp_celery.fleet.celery_app.dispatch import Dispatcher, make_app

        return Dispatcher(make_app(self.settings))

    def serve(self, queue: str) -> None:
        """When embedded, see that a worker of ours takes from this queue."""
        if self._server is None or (queue not in self._workers and self.user_serves(queue)):
            return
        log = self.settings.home / "worker.log"
        with self._lock:
            worker = self._workers.get(queue)
            if worker is None:
                _check_writable(log)
                self._workers[queue] = start_worker(
                    self._server.url, queue, log, self._new_name(), self.worker_variables
                )
            elif (code := worker.exit_code()) is not None:
                self._workers.pop(queue).stop(0)
                if code > 0:
                    raise AwpError(f"The embedded worker {describe_exit(code)}. See {log}.")
                self._workers[queue] = start_worker(
                    self._server.url, queue, log, self._new_name(), self.worker_variables
                )

    def _new_name(self) -> str:
        self._worker_names.append(f"{_OWN_WORKER}{secrets.token_hex(3)}")
        return self._worker_names[-1]

    def user_serves(self, queue: str) -> bool:
        """A worker from `dev` or `worker` has the keys that its user meant, which one of ours might lack."""
        workers = self.store.presence.workers() if queue == self.settings.queue else []
        return any(queue in worker.queues and not worker.name.startswith(_OWN_WORKER) for worker in workers)

    def serves(self, queue: str) -> bool:
        return queue in self._workers

    def close(self) -> None:
        # A worker on the shared queue may be busy with runs that this client never looked at.
        work_in_flight = bool(self.unfinished) or self.serves(self.settings.queue)
        with self._lock:
            while self._workers:
                self._workers.popitem()[1].stop(_WORKER_SHUTDOWN_SECONDS if work_in_flight else 0)
        if "dispatcher" in vars(self):
            self.dispatcher.close()
        if self._server and (self._worker_names or "dispatcher" in vars(self)):
            with suppress(AwpError):
                forget_private_queues(self.store.connection, f"{self.settings.queue}.", self._worker_names)
        if self.coordinator.spans:
            self.coordinator.spans.close()
        self.store.close()
        if self._server:
            self._server.leave()


def _check_writable(log: Path) -> None:
    """A worker that cannot open its log has nowhere to say so."""
    try:
        log.open("ab").close()
    except OSError as error:
        raise InvalidInput(
            f"Cannot write {log}: {error.strerror}. Remove it, or set AWP_HOME to a folder you can write to."
        ) from None
