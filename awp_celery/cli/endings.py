"""What several commands print last."""

from pathlib import Path
from typing import NoReturn

import typer

import awp_celery
from awp_celery.cli import display
from awp_celery.cli.display import say, show

_STEPS_SHOWN = 3
_LINES_SHOWN = 20


def finish(handle: "awp_celery.RunHandle", output_dir: Path | None, as_json: bool) -> NoReturn:
    """Print the run's result, save its files and audit trail if there is a folder for them, and exit by its status."""
    found = handle.status()
    text = display.as_json(found.to_json()) if as_json else display.state_text(found)
    if text:
        show(text)
    _say_last_printouts(handle, found)
    # Without a score, the loss says nothing that the headline does not.
    if found.loss and (found.loss.eval_score, found.loss.critique_score) != (None, None):
        say(display.loss_line(found.loss))
    say(display.headline(found))
    if found.files and output_dir:
        say("\n".join(f"Wrote {path}" for path in handle.save_files(output_dir)))
    elif found.files:
        say(f"Files, which --output-dir writes out: {', '.join(found.files)}")
    if handle._refresh().spec.audit:
        from awp_celery.cli import audit as trails

        entries = handle._trail()
        if output_dir:
            trails.save(entries, output_dir / "data/audit" / f"{handle.run_id}.jsonl")
        say(trails.summary(entries))
    raise typer.Exit(display.exit_code(found))


def _say_last_printouts(handle: "awp_celery.RunHandle", found: "awp_celery.RunResult") -> None:
    """Show the end of what the failed steps printed, which is where a traceback is."""
    if found.status not in ("failed", "partial"):
        return
    printouts = handle._printouts_of_failures()
    for step_id, texts in list(printouts.items())[:_STEPS_SHOWN]:
        lines = "\n".join(texts).splitlines()[-_LINES_SHOWN:]
        say("\n    ".join([f"The last that {step_id} printed:", *lines]))
    if printouts:
        say(f"`awp-celery trace {handle.run_id}` shows all that was printed.")


def hint_if_embedded(client: "awp_celery.Client", run_id: str) -> None:
    """Say how to finish the run, if no worker will be there for it once this command has ended."""
    link = client._link
    if not link.embedded:
        return
    queue = client.get(run_id)._refresh().spec.queue
    if link.dev_workers() or link.user_serves(queue):
        return
    command = f"awp-celery result {run_id} --wait 600"
    has_own_worker = queue != link.settings.queue and queue in link.store.presence.served_queues()
    if has_own_worker:
        say(f"The program that waits for this run goes on with it. If that has ended, run: {command}")
    else:
        say(f"AWP_REDIS_URL is not set, so there is no fleet. To run it here: {command}")
