"""Our answers to those of Celery's remote control commands that would harm a run, or would silently do nothing.

Revoke and Terminate settle the step in Redis as failed. So any worker can stop any step, wherever it is, and the worker
that has it lets go when it finds its lease lost. Celery's own set of revoked ids plays no part: see `task_events.py`.
"""

import logging
import threading
import uuid
from collections.abc import Callable, Collection
from contextlib import ExitStack, closing
from functools import partial
from typing import Any

from celery.utils.functional import maybe_list
from celery.worker import control
from celery.worker.control import Panel, nok, ok
from celery.worker.state import active_requests

from awp_celery.errors import AwpError
from awp_celery.fleet.celery_app.dispatch import COORDINATOR_TASK, SUBMIT_TASK, Dispatcher, step_task_id
from awp_celery.fleet.celery_app.flags import STEP_TIMEOUTS
from awp_celery.fleet.celery_app.pools import pool_name
from awp_celery.runlog import kinds
from awp_celery.runlog.events import Outcome
from awp_celery.runlog.reasons import Reason
from awp_celery.settings import Settings
from awp_celery.store.store import Store

log = logging.getLogger(__name__)

# A command's handler takes the worker's state and the command's arguments, and gives the reply.
_Handler = Callable[..., object]

_REVOKED = Outcome(
    "failed",
    Reason.REVOKED,
    "Its task was revoked or terminated, from Flower or `celery control`. `retry` takes it up where it stopped.",
    resumes=True,
    blocks=True,
)
_OUR_TASKS = "awp."
_STEP_ID_VERSION = 5
# A command is answered on the consumer's loop, which takes no task meanwhile. A longer search goes on in a thread.
_STEPS_AT_ONCE = 2000


def answer_for_our_tasks(settings: Settings, dispatcher: Dispatcher) -> None:
    """Take over the commands that name a task. For any task but ours, they do what Celery does."""

    def revoke(state: Any, task_id: Any, sent_ms: int | None = None, **options: Any) -> object:
        task_ids = set(maybe_list(task_id) or [])
        try:
            with ExitStack() as cleanup:
                store = cleanup.enter_context(closing(Store(settings, dispatcher.publish, patient=False)))
                search = _Search(store, task_ids, sent_ms)
                stopped = search.go_on()
                goes_on = not search.is_over
                if goes_on:
                    finish = partial(_finish_search, state, search, cleanup.pop_all())
                    threading.Thread(target=finish, name="awp-revoke", daemon=True).start()
        except AwpError as error:
            log.warning("%s", error)
            return nok(str(error))
        _tell_monitors(state, stopped)
        others = list(task_ids - stopped.keys())
        celerys_reply = control.revoke(state, others, **options) if others else ok("no task was named")
        if goes_on:
            return ok("many steps are open, so the search goes on; the worker's log names each that it stops")
        return ok(f"stopped {', '.join(stopped.values())}") if stopped else celerys_reply

    def terminate(state: Any, signal: str, task_id: Any, **options: Any) -> object:
        return revoke(state, task_id, **{**options, "terminate": True, "signal": signal})

    Panel.data.update(revoke=revoke, terminate=terminate, rate_limit=_rate_limit, time_limit=_time_limit)


class _Search:
    """Finds the steps that some tasks stand for, and stops them. A task's id is a hash, so each open step is tried."""

    def __init__(self, store: Store, task_ids: Collection[str], sent_ms: int | None) -> None:
        self._store = store
        self._sent_ms = sent_ms
        self._open_steps = store.revoking.open_steps()
        self._step_task_ids = {task_id for task_id in task_ids if _may_be_of_step(task_id)}
        # A manager's turn mostly runs inside the task that advanced its run, which has an id of its own.
        self._advancing = {
            request.kwargs["run"]: request.id
            for request in tuple(active_requests)
            if request.id in task_ids and request.type == COORDINATOR_TASK and not request.kwargs.get("step")
        }

    @property
    def is_over(self) -> bool:
        return not (self._step_task_ids or self._advancing)

    def go_on(self) -> dict[str, str]:
        """Try a batch of steps. Gives each that was stopped, in words, by its task's id."""
        stopped = {}
        for _ in range(_STEPS_AT_ONCE):
            if self.is_over:
                break
            self._sent_ms = self._sent_ms or self._store.presence.now_ms()
            open_step = next(self._open_steps, None)
            if open_step is None:
                self._step_task_ids.clear()
                self._advancing.clear()
            elif task_id := self._stop_if_meant(*open_step, self._sent_ms):
                run_id, step_id = open_step
                log.warning("Step %s of run %s is revoked.", step_id, run_id)
                stopped[task_id] = f"step {step_id} of run {run_id}"
        return stopped

    def _stop_if_meant(self, run_id: str, step_id: str, sent_ms: int) -> str | None:
        """Gives the id of the task for which the step was stopped, if it was."""
        stop = partial(self._store.revoking.stop, run_id, step_id, _REVOKED, sent_ms)
        task_id = step_task_id(run_id, step_id)
        if task_id in self._step_task_ids:
            self._step_task_ids.remove(task_id)
            return task_id if stop() else None
        if run_id in self._advancing and stop(kinds.MANAGER.name):
            return str(self._advancing.pop(run_id))
        return None


def _finish_search(state: Any, search: _Search, cleanup: ExitStack) -> None:
    with cleanup:
        try:
            while not search.is_over:
                _tell_monitors(state, search.go_on())
        except AwpError as error:
            log.warning("A revoke was not finished, so send it again. %s", error)


def _may_be_of_step(task_id: str) -> bool:
    """Whether the id has the form of a step's. Celery's own are random, so a host app's revokes cost no search."""
    try:
        return uuid.UUID(str(task_id)).version == _STEP_ID_VERSION
    except ValueError:
        return False


def _tell_monitors(state: Any, task_ids: Collection[str]) -> None:
    """Report these tasks as failed, like their steps. Monitors would let PARKED or IGNORED hide a REVOKED."""
    if events := state.consumer.event_dispatcher:
        result = repr({"status": _REVOKED.status, "reason": Reason.REVOKED.value})
        for task_id in task_ids:
            events.send("task-failed", uuid=task_id, exception=result, result=result, traceback="")


def _rate_limit(state: Any, task_name: str, rate_limit: str, **options: Any) -> object:
    # A task message that Celery holds back is taken for lost and sent again, and not every step has one.
    if task_name.startswith(_OUR_TASKS) and task_name != SUBMIT_TASK:
        return nok(
            "Steps take no rate limit from Celery. Use the workflow's rate limits, or AWP_MODEL_LIMITS."
        )
    return control.rate_limit(state, task_name, rate_limit, **options)


def _time_limit(state: Any, task_name: str = "", **limits: Any) -> object:
    if task_name.startswith(_OUR_TASKS):
        return nok(f"Steps keep their own deadlines. Use {STEP_TIMEOUTS}.")
    return control.time_limit(state, task_name, **limits)


def answer_for_our_pool() -> None:
    """Take over the commands that change the pool. A host app's pool is its own affair."""
    Panel.data.update(
        pool_grow=_on_prefork_only(control.pool_grow),
        pool_shrink=_on_prefork_only(_pool_shrink),
        pool_restart=_on_prefork_only(_pool_restart),
        autoscale=_on_prefork_only(_autoscale),
    )


def _on_prefork_only(handler: _Handler) -> _Handler:
    def answer(state: Any, **arguments: Any) -> object:
        pool = pool_name(type(state.consumer.pool))
        if pool != "prefork":
            return nok(
                f"The {pool} pool cannot be changed while it runs. "
                "Restart the worker with another --concurrency, or with --pool prefork."
            )
        return handler(state, **arguments)

    return answer


def _pool_shrink(state: Any, n: int = 1, **options: Any) -> object:
    if n >= state.consumer.pool.num_processes:
        return nok("That would leave no process for the steps that this worker takes. Use cancel_consumer.")
    return control.pool_shrink(state, n, **options)


def _pool_restart(state: Any, **options: Any) -> object:
    if not state.app.conf.worker_pool_restarts:
        return nok("Pool restarts are off. Restart the worker: SIGTERM moves its steps to another.")
    return control.pool_restart(state, **options)


def _autoscale(state: Any, **bounds: int | None) -> object:
    if not state.consumer.controller.autoscaler:
        return nok("This worker was started without --autoscale. Use pool_grow or pool_shrink.")
    return control.autoscale(state, **bounds)
