"""Our Celery tasks, and the threads that a worker runs beside them."""

import logging
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from celery import Celery, Task, bootsteps, current_task, signals
from celery.exceptions import Ignore

from awp_celery.errors import NewerFormat, UnknownRun
from awp_celery.fleet.celery_app.dispatch import COORDINATOR_TASK, STEP_TASK, SUBMIT_TASK, Dispatcher
from awp_celery.fleet.celery_app.observing import check_installed, format_logs
from awp_celery.fleet.celery_app.submit_task import run_id_for, take_in
from awp_celery.fleet.celery_app.task_events import Discreet, Parked, Reported
from awp_celery.fleet.checks.worker_report import answer_when_asked
from awp_celery.fleet.duties.draining import Draining
from awp_celery.fleet.duties.presence import Beacon
from awp_celery.fleet.duties.reaper import Reaper
from awp_celery.fleet.duties.webhooks import Courier
from awp_celery.fleet.runner import Runner
from awp_celery.json_object import Json
from awp_celery.runlog import kinds
from awp_celery.runlog.events import Outcome
from awp_celery.sandbox.scratch import remove_abandoned
from awp_celery.settings import Settings
from awp_celery.store.store import Store

log = logging.getLogger(__name__)


class _PerProcess:
    """A prefork child builds its own Runner: threads and locks do not survive a fork."""

    _runner: Runner | None

    def __init__(self, settings: Settings, dispatcher: Dispatcher, draining: Draining) -> None:
        self._settings = settings
        self._draining = draining
        self._dispatcher = dispatcher
        self._forget()
        os.register_at_fork(after_in_child=self._forget)

    def __call__(self) -> Runner:
        with self._lock:
            if self._runner is None:
                store = Store(self._settings, self._dispatcher.publish, patient=True)
                self._runner = Runner(self._settings, store, self._draining)
            return self._runner

    def flush(self, **_: Any) -> None:
        """A prefork child exits without running the exporter's own exit handler."""
        if self._runner and self._runner.coordinator.spans:
            self._runner.coordinator.spans.flush()

    def _forget(self) -> None:
        self._lock = threading.Lock()
        self._runner = None


def install(app: Celery, settings: Settings, publisher: Celery, **options: Any) -> None:
    """`publisher` is our own app. `app` is that too, unless we are mounted. `options` are for each task."""
    check_installed(settings)
    format_logs(settings)
    dispatcher = Dispatcher(publisher)
    draining = Draining()
    runner = _PerProcess(settings, dispatcher, draining)
    beacon = Beacon(settings, draining)
    beacon.attach(app)
    answer_when_asked(settings)
    _register(app, publisher, runner, options)
    signals.worker_process_shutdown.connect(runner.flush, weak=False)

    class Duties(bootsteps.StartStopStep):  # type: ignore[misc]
        requires = ("celery.worker.components:Pool",)  # so that prefork has forked before our thread starts
        reaper: Reaper | None = None
        courier: Courier | None = None

        def start(self, worker: Any) -> None:
            remove_abandoned(settings.scratch_dir)
            with _exiting_on_shutdown():  # this waits for Redis, and there is no work yet to drain
                problems = runner().store.durability_problems()
            for problem in problems:
                log.warning("%s", problem)
            self.reaper = Reaper(runner(), dispatcher.has_backlog, beacon)
            self.reaper.start()
            self.courier = Courier(runner().store.webhooks, settings)
            self.courier.start()
            signals.worker_shutting_down.connect(lambda **_: draining.set(), weak=False)

        def close(self, worker: Any) -> None:
            draining.set()  # a shutdown by remote control comes with no signal
            log.info("Draining: each step records its call in flight, then moves to another worker.")

        def stop(self, worker: Any) -> None:
            if self.reaper:
                self.reaper.stop()
            if self.courier:
                self.courier.stop()

    app.steps["worker"].add(Duties)


@contextmanager
def _exiting_on_shutdown() -> Iterator[None]:
    """Celery's handler of SIGTERM and Ctrl-C only sets a flag, which nothing reads before the worker consumes."""

    def leave(**_: Any) -> None:
        raise SystemExit(0)

    signals.worker_shutting_down.connect(leave, weak=False)
    try:
        yield
    finally:
        signals.worker_shutting_down.disconnect(leave)


def _register(app: Celery, publisher: Celery, runner: Callable[[], Runner], options: Json) -> None:
    def step(run: str, step: str) -> Json:
        return _task_result(runner(), run, step, lambda: runner().run_step(run, step))

    def coordinate(run: str, step: str | None = None) -> Json:
        return _task_result(runner(), run, step, lambda: _coordinate(runner(), run, step))

    def submit(*positional: Any, **given: Any) -> Json:
        request = current_task.request
        _working_on(run_id_for(request.id, given), None)
        given.setdefault("traceparent", request.get("traceparent"))  # the header of an instrumented sender
        run_id, accepted = take_in(runner(), request.id, positional, given)
        if accepted:
            return {"status": "submitted", "run": run_id}
        return {"status": "failed", "reason": "refused", "run": run_id}

    # What an app's settings would otherwise decide.
    class Ours(Task):  # type: ignore[misc]
        acks_late = reject_on_worker_lost = ignore_result = True
        trail = store_errors_even_if_ignored = False
        backend = property(lambda _: publisher.backend)

    for name, function, request in (
        (STEP_TASK, step, Reported),
        (COORDINATOR_TASK, coordinate, Reported),
        (SUBMIT_TASK, submit, Discreet),
    ):
        app.task(function, name=name, base=Ours, Request=request, shared=False, **options)


def _working_on(run_id: str, step_id: str | None) -> None:
    if current_task:
        current_task.request.awp_ids = {"run_id": run_id, "step_id": step_id}  # for JSON logs


def _coordinate(runner: Runner, run_id: str, turn: str | None) -> Outcome | None:
    """Advance the run, and take the manager's turn if that is what comes next."""
    if turn is None:
        messages = runner.coordinator.advance(run_id)
        turn = next(
            (message.step for message in messages if message.role == kinds.MANAGER.name and not message.home),
            None,
        )
        runner.store.connection.publish([message for message in messages if message.step != turn])
        _working_on(run_id, turn)
    return runner.run_step(run_id, turn) if turn else Outcome("complete")


def _task_result(
    runner: Runner, run_id: str, step_id: str | None, work: Callable[[], Outcome | None]
) -> Json:
    """A failure is a value, so that a chord collects every member. Only a final step counts towards it."""
    _working_on(run_id, step_id)
    try:
        outcome = work()
    except (NewerFormat, UnknownRun) as error:
        log.warning("%s", error)
        raise Ignore from None
    if outcome is None and step_id is None:  # the manager's turn goes on in a message of its own
        return {"status": "unsettled", "reason": None}
    if outcome is None:
        raise Parked if step_id and runner.store.leases.is_parked(run_id, step_id) else Ignore
    return {"status": outcome.status, "reason": outcome.reason}
