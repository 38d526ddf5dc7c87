"""What Flower and other monitors are told about our tasks."""

from typing import Any

from celery.exceptions import Ignore
from celery.worker.request import Request

from awp_celery.fleet.celery_app.submit_task import run_id_for

# A result reaches the worker's main process as its repr.
_FAILED = "{'status': 'failed'"


class Parked(Ignore):  # type: ignore[misc]
    """The step has given up its slot. It comes back under the same task id."""


class Reported(Request):  # type: ignore[misc]
    """Changes the events alone. To a chord, a failed step still returns, and an ignored message does not."""

    def send_event(self, type: str, **fields: Any) -> None:
        if type == "task-succeeded":
            if str(fields.get("result")).startswith(_FAILED):
                type, fields = "task-failed", {**fields, "exception": fields["result"], "traceback": ""}
            else:
                fields["exception"] = None  # `retry` uses the task id of the step that failed
        super().send_event(type, **fields)

    def on_failure(self, exc_info: Any, *args: Any, **options: Any) -> Any:
        # Celery sends no event for Ignore. Monitors rank a state they do not know above STARTED and below
        # SUCCESS and FAILURE, so these never hide the step's end, in whatever order they arrive.
        error = getattr(exc_info.exception, "exc", exc_info.exception)
        if isinstance(error, Ignore):
            self.send_event("task-parked" if isinstance(error, Parked) else "task-ignored")
        return super().on_failure(exc_info, *args, **options)


class Discreet(Reported):
    """For `awp.submit`, whose arguments hold a prompt."""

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
        return {"run": run_id_for(self.id, given), "workflow": name[:100] if isinstance(name, str) else None}
