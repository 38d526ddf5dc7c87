"""What `refine` and `optimize` share: checking the folder for their files, and following their run to its end."""

import os
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path

import awp_celery
from awp_celery.cli import display
from awp_celery.cli.ctrl_c import cancelling_on_ctrl_c
from awp_celery.cli.display import say
from awp_celery.errors import InvalidInput
from awp_celery.fleet.submit.improving import stored_spec
from awp_celery.runlog.reasons import Reason
from awp_celery.settings import expand_home


def check_output_dir(
    client: "awp_celery.Client", run_id: str, folder: Path, paths_to_write: Callable[[], Iterable[str]]
) -> None:
    """Refuse, before money is spent, a folder that will not take the files which a new run is expected to give."""
    folder = expand_home(folder)
    remedy = "Nothing was started. Give -o a new or empty folder."
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not (nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)):
        raise InvalidInput(f"{nearest} is not a folder that can be written to.", remedy=remedy)
    # A run that is only followed again may have written these files itself.
    if stored_spec(client._link, run_id):
        return
    for path in paths_to_write():
        if os.path.lexists(folder / path):
            raise InvalidInput(f"{folder / path} exists, and is never overwritten.", remedy=remedy)


def follow_to_its_end(
    client: "awp_celery.Client", run_id: str, start: Callable[[], "awp_celery.RunHandle"]
) -> "awp_celery.RunHandle":
    """Start the run of this id, and show its progress until it has ended. Ctrl-C cancels it."""
    from awp_celery.cli.progress import follow

    try:
        is_repeat = stored_spec(client._link, run_id) is not None
        handle = start()
        with cancelling_on_ctrl_c(handle):
            say(display.repeated_id_line(run_id) if is_repeat else f"Run {run_id}")
            say(display.caps_line(handle._status(values=False)))
            follow(handle)
    except KeyboardInterrupt:  # It came during the submit, or is the second one.
        with suppress(awp_celery.UnknownRun):
            handle = client.get(run_id)
            if handle._refresh().spec.improve:
                handle._cancel()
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
