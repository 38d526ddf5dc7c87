"""Waits for a run on behalf of a script, and logs what its author would otherwise never see.

`Workflow.run` and `WorkflowRunner.run` give out no handle, so their callers cannot ask why nothing happens. Where
logging is not set up, Python prints these warnings on standard error.
"""

import logging
import shlex

from awp_celery.engine.approval import decides_a_call
from awp_celery.printable import plain
from awp_celery.results import RunResult
from awp_celery.run_handle import RunHandle

log = logging.getLogger(__name__)

_LOOK_SECONDS = 1


def result_with_notices(handle: RunHandle) -> RunResult:
    """Wait for the run to end. Each of its warnings, and each thing that it waits for, is logged once."""
    told: set[str] = set()

    def tell(run: RunResult) -> None:
        for notice in _notices(run):
            if notice not in told:
                told.add(notice)
                log.warning("Run %s: %s", run.run_id, plain(notice))

    while True:
        try:
            result = handle.result(timeout=_LOOK_SECONDS)
        except TimeoutError:
            tell(handle._status(values=False))
        else:
            tell(result)
            return result


def _notices(run: RunResult) -> list[str]:
    notices = list(run.warnings)
    for wait in run.waiting:
        notice = f"{wait.step}: {wait.message}"
        if wait.signal:
            notice += f" {how_to_signal(run.run_id, wait.signal)}"
        notices.append(notice)
    return notices


def how_to_signal(run_id: str, signal: str) -> str:
    """The command that ends a wait. A newcomer who is told only the signal's name cannot send it."""
    command = shlex.join(["awp-celery", "signal", run_id, signal])
    denial = " To deny it, add `false`." if decides_a_call(signal) else ""
    return f"To send it, run `{command}` in another terminal.{denial}"
