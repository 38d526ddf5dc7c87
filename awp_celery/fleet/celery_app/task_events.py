"""What Flower and other monitors are told about our tasks."""

from typing import Any

from celery.exceptions import Ignore
from celery.worker.request import Request

from awp_celery.fleet.celery_app.submit_task import SHOWN_NAME_CHARS, run_id_for

# A result reaches the worker's main process as its repr.
_FAILED = "{'status': 'failed'"


class TaskParked(Ignore):  # type: ignore[misc]
    """Ends the task of a step that has given up its slot. The step comes back under the same task id."""


class Reported(Request):  # type: ignore[misc]
    """Tells monitors that a task failed if its step did, and that it was parked or ignored if it was.

    Only the events change. To a chord, a failed step still returns, and an ignored task message does not.
    """

    def send_event(self, type: str, **fields: Any) -> None:
        if type == "task-succeeded":
            if str(fields.get("result")).startswith(_FAILED):
                type = "task-failed"
                fields.update(exception=fields["result"], traceback="")
            else:
                # After a `retry` the step has the task id under which it failed, so that failure is cleared.
                fields["exception"] = None
        super().send_event(type, **fields)

    def revoked(self) -> bool:
        # A step has the same task id after a `retry`, while Celery keeps revoked ids for hours, spreads them by
        # mingle and saves them under `--statedb`. So only Redis says what is stopped: see `controls.py`.
        return False

    def terminate(self, pool: Any, signal: Any = None) -> None:
        """Kill nothing. A step stops when it loses its lease, and our other tasks are over in a moment."""

    def on_failure(self, exc_info: Any, *args: Any, **options: Any) -> Any:
        # Celery sends no event for Ignore. Monitors rank a state they do not know above STARTED and below
        # SUCCESS and FAILURE, so these never hide the step's end, in whatever order they arrive.
        error = getattr(exc_info.exception, "exc", exc_info.exception)
        if isinstance(error, Ignore):
            self.send_event("task-parked" if isinstance(error, TaskParked) else "task-ignored")
        return super().on_failure(exc_info, *args, **options)


class Discreet(Reported):
    """Shows monitors only the run and the workflow of an `awp.submit`, whose other arguments hold a prompt."""

    # A submit that has not begun is an ordinary task, which may be revoked or expire.
    revoked = Request.revoked

    @property
    def argsrepr(self) -> str:
        return "()"

    @property
    def kwargsrepr(self) -> str:
        return repr(self._shown())

    def info(self, safe: bool = False) -> dict[str, Any]:
        return {**super().info(safe), "args": [], "kwargs": self._shown()}

    def _shown(self) -> dict[str, str | None]:
        given = self.kwargs if isinstance(self.kwargs, dict) else {}
        name = given.get("workflow")
        workflow = name[:SHOWN_NAME_CHARS] if isinstance(name, str) else None
        return {"run": run_id_for(self.id, given), "workflow": workflow}
