"""Our three Celery tasks, and the threads that a worker runs beside them.

- `awp.coordinate` advances a run. It is a run's first task, and the callback of each round's chord.
- `awp.step` runs one step.
- `awp.submit` starts a run for a sender that has only Celery.

The first two only hand their ids to `fleet/runner.py`, and tell Celery how that went. A task returns only if its
step has settled, even as a failure, because a chord counts each return. Otherwise it raises `Ignore`, which a chord
does not count.
"""

import logging
import os
import secrets
import sys
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NotRequired, TypedDict

from celery import Celery, Task, bootsteps, current_task, signals
from celery.exceptions import Ignore

from awp_celery.errors import NewerFormat, StoreUnavailable, UnknownRun
from awp_celery.fleet.celery_app.controls import answer_for_our_tasks
from awp_celery.fleet.celery_app.dispatch import (
    COORDINATOR_TASK,
    HANDED_ON_HEADER,
    STEP_TASK,
    SUBMIT_TASK,
    Dispatcher,
)
from awp_celery.fleet.celery_app.handing_on import HandingOn, HandOn
from awp_celery.fleet.celery_app.observing import check_installed, format_logs
from awp_celery.fleet.celery_app.submit_task import run_id_for, take_in
from awp_celery.fleet.celery_app.task_events import Discreet, TaskParked
from awp_celery.fleet.checks.worker_report import answer_when_asked
from awp_celery.fleet.duties.archiver import Archiver
from awp_celery.fleet.duties.draining import Draining
from awp_celery.fleet.duties.presence import Beacon
from awp_celery.fleet.duties.reaper import Reaper
from awp_celery.fleet.duties.webhooks import Courier
from awp_celery.fleet.runner import Runner
from awp_celery.runlog import kinds
from awp_celery.runlog.events import Outcome
from awp_celery.runlog.reasons import Reason
from awp_celery.sandbox.scratch import remove_abandoned
from awp_celery.settings import Settings
from awp_celery.store.archive.storage import check_archive_extra
from awp_celery.store.connection import TaskMessage
from awp_celery.store.store import Store

log = logging.getLogger(__name__)


class TaskResult(TypedDict):
    """What a task returns. It is not stored, and only monitors and the worker's log show it."""

    # This comes first, because `task_events` knows a failure by how the result's repr begins.
    status: str
    reason: NotRequired[str | None]
    # The id of the run that `awp.submit` left.
    run: NotRequired[str]


def _register(
    app: Celery,
    publisher: Celery,
    runner: Callable[[], Runner],
    hand_on: HandOn,
    options: Mapping[str, object],
) -> None:
    """Add the three tasks to `app`. The names of their parameters are the keys of a task message."""

    def step(run: str, step: str) -> TaskResult:
        return _task_result(runner(), run, step, lambda: _run_step(runner(), hand_on, run, step))

    def coordinate(run: str, step: str | None = None) -> TaskResult:
        return _task_result(runner(), run, step, lambda: _coordinate(runner(), hand_on, run, step))

    def submit(*positional: Any, **given: Any) -> TaskResult:
        request = current_task.request
        _working_on(run_id_for(request.id, given), None)
        # An instrumented sender sets this header.
        given.setdefault("traceparent", request.get("traceparent"))
        run_id, accepted = take_in(runner(), request.id, positional, given)
        if accepted:
            return {"status": "submitted", "run": run_id}
        return {"status": "failed", "reason": Reason.REFUSED.value, "run": run_id}

    # This fixes what the settings of an app that we are mounted in would otherwise decide.
    class Ours(Task):  # type: ignore[misc]
        acks_late = True
        reject_on_worker_lost = True
        ignore_result = True
        trail = False
        store_errors_even_if_ignored = False
        backend = property(lambda _: publisher.backend)

    for name, function, request_class in (
        (STEP_TASK, step, HandingOn),
        (COORDINATOR_TASK, coordinate, HandingOn),
        (SUBMIT_TASK, submit, Discreet),
    ):
        app.task(
            function, name=name, base=Ours, Request=request_class, hand_on=hand_on, shared=False, **options
        )


def _run_step(runner: Runner, hand_on: HandOn, run_id: str, step_id: str) -> Outcome | None:
    handed_on = current_task.request.get(HANDED_ON_HEADER, False)
    return runner.run_step(run_id, step_id, publish=hand_on.publish, handed_on=handed_on)


def _coordinate(runner: Runner, hand_on: HandOn, run_id: str, turn: str | None) -> Outcome | None:
    """Advance the run, and take the manager's turn if that is what comes next, which saves a trip to the broker.

    `turn` is the id of a manager's step that came in a task message of its own. That step is then run at once.
    """
    if turn is None:
        messages = runner.coordinator.advance(run_id)
        turn = _turn_to_take_here(messages)
        if turn is None:
            hand_on.publish(messages)
            return Outcome("complete")
        runner.store.connection.publish([message for message in messages if message.step != turn])
        _working_on(run_id, turn)
    return _run_step(runner, hand_on, run_id, turn)


def _turn_to_take_here(messages: Sequence[TaskMessage]) -> str | None:
    """The id of the manager's step among these, unless the workflow sends that step to another queue."""
    for message in messages:
        if message.role == kinds.MANAGER.name and not message.home:
            return message.step
    return None


def _task_result(
    runner: Runner, run_id: str, step_id: str | None, work: Callable[[], Outcome | None]
) -> TaskResult:
    """Do a task's work, and return or raise so that a chord counts each step once, when it has settled."""
    _working_on(run_id, step_id)
    try:
        outcome = work()
    except (NewerFormat, UnknownRun) as error:
        log.warning("%s", error)
        raise Ignore from None
    if outcome is not None:
        return {"status": outcome.status, "reason": outcome.reason}
    if step_id is None:  # The advance is done. The manager's turn that it began goes on in a task of its own.
        return {"status": "unsettled", "reason": None}
    if runner.store.leases.is_parked(run_id, step_id):
        raise TaskParked
    raise Ignore


def _working_on(run_id: str, step_id: str | None) -> None:
    """Note on the current task which ids its JSON log lines are to have."""
    if current_task:
        current_task.request.awp_ids = {"run_id": run_id, "step_id": step_id}


# Setting a worker up.


class _PerProcess:
    """Gives this process's Runner when called. A prefork child builds its own, as threads do not survive a fork."""

    _runner: Runner | None

    def __init__(self, settings: Settings, dispatcher: Dispatcher, draining: Draining) -> None:
        self._settings = settings
        self._draining = draining
        self._dispatcher = dispatcher
        self._worker_id = secrets.token_hex(8)
        self._forget()
        os.register_at_fork(after_in_child=self._forget)

    def __call__(self) -> Runner:
        with self._lock:
            if self._runner is None:
                store = Store(self._settings, self._dispatcher.publish, patient=True)
                self._runner = Runner(self._settings, store, self._draining, self._worker_id)
                self._runner.lifeline.start()
            return self._runner

    def flush(self, **_: Any) -> None:
        """Send the spans that are still held. A prefork child exits without running the exporter's own exit handler."""
        if self._runner and self._runner.coordinator.spans:
            self._runner.coordinator.spans.flush()

    def _forget(self) -> None:
        self._lock = threading.Lock()
        self._runner = None


def install(app: Celery, settings: Settings, publisher: Celery, **options: Any) -> None:
    """Give an app our tasks, and have its workers run our background duties.

    `publisher` is our own app, through which task messages are sent. `app` is that too, unless we are mounted in
    someone else's. `options` are Celery's options for each task.
    """
    check_installed(settings)
    check_archive_extra(settings)
    format_logs(settings)
    dispatcher = Dispatcher(publisher)
    draining = Draining()
    runner = _PerProcess(settings, dispatcher, draining)
    beacon = Beacon(settings, draining)
    beacon.attach(app)
    answer_when_asked(settings)
    answer_for_our_tasks(settings, dispatcher)
    hand_on = HandOn(dispatcher, draining)
    _register(app, publisher, runner, hand_on, options)
    signals.worker_process_shutdown.connect(runner.flush, weak=False)

    class Duties(bootsteps.StartStopStep):  # type: ignore[misc]
        """Starts and stops our threads with the worker."""

        requires = ("celery.worker.components:Pool",)  # So prefork has forked before our threads start.
        reaper: Reaper | None = None
        courier: Courier | None = None
        archiver: Archiver | None = None

        def start(self, worker: Any) -> None:
            remove_abandoned(settings.scratch_dir)
            hand_on.attach(worker.consumer)
            with _exiting_on_shutdown():  # This waits for Redis, and there is no work yet to drain.
                _exit_if_refused(runner().store)
                problems = runner().store.durability_problems()
            for problem in problems:
                log.warning("%s", problem)
            self.reaper = Reaper(runner(), dispatcher.has_backlog, beacon)
            self.reaper.start()
            self.courier = Courier(runner().store.webhooks, settings)
            self.courier.start()
            if settings.archive_url:
                self.archiver = Archiver(runner().store, settings)
                self.archiver.start()
            signals.worker_shutting_down.connect(lambda **_: draining.set(), weak=False)

        def close(self, worker: Any) -> None:
            draining.set()  # A shutdown by remote control sends no `worker_shutting_down`.
            log.info("Draining: each step records its call in flight, then moves to another worker.")

        def stop(self, worker: Any) -> None:
            if self.reaper:
                self.reaper.stop()
            if self.courier:
                self.courier.stop()
            if self.archiver:
                self.archiver.stop()

    app.steps["worker"].add(Duties)


def _exit_if_refused(store: Store) -> None:
    """Exit with 2 if Redis will not have this worker, so that whoever has started it finds out."""
    try:
        store.connection.check_address()
    except StoreUnavailable as error:  # Celery would show it as a traceback.
        # Celery has put its log in the place of sys.stderr, and the log may be a file.
        print(error, file=sys.__stderr__)
        sys.exit(2)


@contextmanager
def _exiting_on_shutdown() -> Iterator[None]:
    """Let SIGTERM or Ctrl-C end the worker at once inside the block.

    Celery's own handler only sets a flag, which nothing reads before the worker consumes.
    """

    def leave(**_: Any) -> None:
        raise SystemExit(0)

    signals.worker_shutting_down.connect(leave, weak=False)
    try:
        yield
    finally:
        signals.worker_shutting_down.disconnect(leave)
