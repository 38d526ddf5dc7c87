"""The `awp-celery` command. Results go to standard output, and progress to standard error.

A command reads its arguments, calls the client or `authoring`, and prints what comes back. It imports what it needs
only when it runs, so that `--help` is quick. An AwpError ends it with the error's message and exit code 2.

Read `app.py` first. It joins the modules of commands, one for each section of the help:

    folders.py       work on a workflow's files
    starting.py      start runs
    reading.py       read runs
    controlling.py   control runs
    artifacts.py     manage a suite's prompts
    operating.py     operate a fleet, with `token` in tokens.py

The docstring of a command is its help. The other modules are what the commands share:

    parameters.py, completion.py   arguments and options, and what the shell offers for them
    display.py                     runs and events as text, and the exit codes
    progress.py, unserved.py       what is shown while a command waits
    live_text.py                   the text that models are writing, on a terminal
    endings.py, audit.py           what is printed and saved at the end
    spend.py                       totals of spend as a table and as CSV
    ctrl_c.py                      how Ctrl-C cancels a run
"""

import atexit
import gc
import io
import os
import sys

from awp_celery.errors import AwpError


def main() -> None:
    # Most objects here come from imports and last to the end. Looking through them took a fifth of a short run.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    if sys.argv[1:2] == ["run"] and not os.environ.get("AWP_REDIS_URL"):
        # The run will need an embedded worker, which can do its imports while we do ours.
        from awp_celery.fleet.embedded import worker

        worker.start_early()
        atexit.register(worker.dismiss_unused)

    from awp_celery.cli.app import app
    from awp_celery.cli.display import BAD_INPUT
    from awp_celery.printable import plain

    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")  # Results are JSON, and may hold any character.
    try:
        app(prog_name="awp-celery")
    except AwpError as error:
        print(plain(str(error)), file=sys.stderr)
        sys.exit(BAD_INPUT)
