"""Our Celery tasks, and the threads that a worker runs beside them."""

import logging
import os
import threading
from collections.abc import Callable
from typing import Any

from celery import Celery, bootsteps, signals
from celery.exceptions import Ignore

from awp_celery.engine.events import Json, Outcome
from awp_celery.errors import NewerFormat, UnknownRun
from awp_celery.fleet.dispatch import COORDINATOR_TASK, STEP_TASK, Dispatcher
from awp_celery.fleet.draining import Draining
from awp_celery.fleet.presence import Beacon
from awp_celery.fleet.reaper import Reaper
from awp_celery.fleet.runner import Runner
from awp_celery.fleet.setup import answer_when_asked
from awp_celery.fleet.webhooks import Courier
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

    def _forget(self) -> None:
        self._lock = threading.Lock()
        self._runner = None


def install(app: Celery, settings: Settings) -> None:
    dispatcher = Dispatcher(app)
    draining = Draining()
    runner = _PerProcess(settings, dispatcher, draining)
    beacon = Beacon(settings, draining)
    beacon.attach(app)
    answer_when_asked(settings)

    def step(run: str, step: str) -> Json:
        return _task_result(lambda: runner().run_step(run, step))

    def coordinate(run: str, step: str | None = None) -> Json:
        return _task_result(lambda: _coordinate(runner(), run, step))

    for name, function in ((STEP_TASK, step), (COORDINATOR_TASK, coordinate)):
        app.task(function, name=name, shared=False, acks_late=True, ignore_result=True, trail=False)

    class Duties(bootsteps.StartStopStep):  # type: ignore[misc]
        requires = ("celery.worker.components:Pool",)  # so that prefork has forked before our thread starts
        reaper: Reaper | None = None
        courier: Courier | None = None

        def start(self, worker: Any) -> None:
            remove_abandoned(settings.scratch_dir)
            for problem in runner().store.durability_problems():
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


def _coordinate(runner: Runner, run_id: str, turn: str | None) -> Outcome | None:
    """Advance the run, and take the manager's turn if that is what comes next."""
    if turn is None:
        messages = runner.runs.advance(run_id)
        turn = next(
            (message.step for message in messages if message.role == "manager" and not message.home), None
        )
        runner.store.connection.publish([message for message in messages if message.step != turn])
    return runner.run_step(run_id, turn) if turn else Outcome("complete")


def _task_result(work: Callable[[], Outcome | None]) -> Json:
    """A failure is a value, so that a chord collects every member. Only a final step counts towards it."""
    try:
        outcome = work()
    except (NewerFormat, UnknownRun) as error:
        log.warning("%s", error)
        raise Ignore from None
    if outcome is None:
        raise Ignore
    return {"status": outcome.status, "reason": outcome.reason}
