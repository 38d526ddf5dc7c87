"""What `refine` and `optimize` share: following an improvement run to its end."""

from collections.abc import Callable
from contextlib import suppress

import awp_celery
from awp_celery.cli import display
from awp_celery.cli.ctrl_c import cancelling_on_ctrl_c
from awp_celery.cli.display import say
from awp_celery.runlog.reasons import Reason


def follow_to_its_end(
    client: "awp_celery.Client", run_id: str, start: Callable[[], "awp_celery.RunHandle"]
) -> "awp_celery.RunHandle":
    """Start the run of this id, and show its progress until it has ended. Ctrl-C cancels it."""
    from awp_celery.cli.progress import follow

    handle = None
    try:
        handle = start()
        with cancelling_on_ctrl_c(handle):
            say(f"Run {run_id}")
            say(display.caps_line(handle._status(values=False)))
            follow(handle)
    except KeyboardInterrupt:  # It came during the submit, or is the second one.
        with suppress(awp_celery.UnknownRun):
            handle = client.get(run_id)
            if handle._refresh().spec.improve:
                handle.cancel()
                return handle
        raise
    return handle


def say_how_it_ended(found: "awp_celery.RunResult") -> None:
    say(display.headline(found))
    if found.status == "complete":
        return
    is_at_cap = found.reason == Reason.BUDGET_EXHAUSTED
    how = ", with a higher cap such as --max-tokens," if is_at_cap else ""
    say(f"`awp-celery retry {found.run_id}`{how} takes it further.")
