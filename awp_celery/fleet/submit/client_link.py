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
from awp_celery.store.archive.storage import check_archive_extra
from awp_celery.store.broker_keys import forget_private_queues
from awp_celery.store.store import Store

if TYPE_CHECKING:
    from awp_celery.fleet.celery_app.dispatch import Dispatcher

# How long a busy worker has to record its calls in flight. An idle worker is stopped at once.
_WORKER_SHUTDOWN_SECONDS = 10
# How the name of a worker that a client started for itself begins.
_OWN_WORKER = "embedded-"
DEV_WORKER = "awp-dev-"


class Link:
    """All that a client holds open: the store, the broker, and any embedded server and workers."""

    def __init__(self, settings: Settings) -> None:
        check_archive_extra(settings)
        self._server: EmbeddedServer | None = None
        self.settings = settings
        # The queue of the runs that this client starts and waits for.
        self.queue = settings.queue
        if settings.redis_url:
            dismiss_unused()
        else:
            self._server = EmbeddedServer(settings.home)
            self.settings = settings.with_redis(self._server.url)
            # An embedded worker has its client's keys and ends with it, so it takes only that client's runs.
            self.queue = f"{settings.queue}.{secrets.token_hex(4)}"
        # The lambda puts off importing Celery until something is published.
        self.store = Store(self.settings, lambda messages: self.dispatcher.publish(messages), patient=False)
        self.coordinator = Coordinator(self.store, settings.limits, spans_for(settings))
        # The environment variables that an embedded worker gets beside this process's own.
        self.worker_variables: dict[str, str] = {}
        # The ids of the runs that an embedded worker of ours may be busy with.
        self.unfinished: set[str] = set()
        self._workers: dict[str, ProcessGroup] = {}  # By queue.
        self._worker_names: list[str] = []
        self._lock = threading.Lock()

    @property
    def embedded(self) -> bool:
        return self._server is not None

    @property
    def routes_steps(self) -> bool:
        """Whether a new run's steps go to the queues that its workflow names. An embedded worker stands in for all."""
        return not (self.embedded or self.settings.embedded)

    def queue_for_new_run(self, *, start_worker: bool) -> str:
        """Our own queue if we will see to a worker for the run, and otherwise the queue that all clients share."""
        return self.queue if start_worker else self.settings.queue

    @cached_property
    def dispatcher(self) -> "Dispatcher":
        from awp_celery.fleet.celery_app.dispatch import Dispatcher, make_app

        return Dispatcher(make_app(self.settings))

    def serve(self, queue: str) -> None:
        """In an embedded fleet, see that a worker takes from this queue.

        A worker of ours that was killed is started again. One that exited with an error makes this raise.
        """
        if self._server is None:
            return
        if queue not in self._workers and self.user_serves(queue):
            return
        log = self.settings.home / "worker.log"
        with self._lock:
            worker = self._workers.get(queue)
            if worker is None:
                _check_writable(log)
            else:
                code = worker.exit_code()
                if code is None:
                    return
                self._workers.pop(queue).stop(0)
                if code > 0:
                    raise AwpError(f"The embedded worker {describe_exit(code)}. See {log}.")
            name = f"{_OWN_WORKER}{secrets.token_hex(3)}"
            self._worker_names.append(name)
            self._workers[queue] = start_worker(self._server.url, queue, log, name, self.worker_variables)

    def user_serves(self, queue: str) -> bool:
        """Whether a worker that the user started with `dev` or `worker` takes from this queue.

        Such a worker has the keys that its user meant, which one of ours might lack.
        """
        if queue != self.settings.queue:
            return False
        workers = self.store.presence.workers()
        return any(queue in worker.queues and not worker.name.startswith(_OWN_WORKER) for worker in workers)

    def dev_workers(self) -> list[str]:
        """The names of the workers that `dev` has started. They take over the runs of clients that have gone."""
        return [worker.name for worker in self.store.presence.workers() if worker.name.startswith(DEV_WORKER)]

    def serves(self, queue: str) -> bool:
        """Whether we have started an embedded worker for this queue."""
        return queue in self._workers

    def close(self) -> None:
        # A worker on the shared queue may be busy with runs that this client never looked at.
        work_in_flight = bool(self.unfinished) or self.serves(self.settings.queue)
        grace_seconds = _WORKER_SHUTDOWN_SECONDS if work_in_flight else 0
        with self._lock:
            while self._workers:
                _, worker = self._workers.popitem()
                worker.stop(grace_seconds)
        has_published = "dispatcher" in vars(self)
        if has_published:
            self.dispatcher.close()
        if self._server and (self._worker_names or has_published):
            with suppress(AwpError):
                forget_private_queues(self.store.connection, f"{self.settings.queue}.", self._worker_names)
        if self.coordinator.spans:
            self.coordinator.spans.close()
        self.store.close()
        if self._server:
            self._server.leave()


def _check_writable(log: Path) -> None:
    """Raise if the log cannot be written, because a worker that cannot open its log has nowhere to say so."""
    try:
        log.open("ab").close()
    except OSError as error:
        raise InvalidInput(
            f"Cannot write {log}: {error.strerror}. Remove it, or set AWP_HOME to a folder you can write to."
        ) from None
