"""The `awp-celery` command. Results go to standard output, and progress to standard error."""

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
        from awp_celery.fleet.embedded import worker

        worker.start_early()
        atexit.register(worker.dismiss_unused)

    from awp_celery.cli.app import app
    from awp_celery.cli.display import BAD_INPUT
    from awp_celery.printable import plain

    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")  # results are JSON, and may hold any character
    try:
        app(prog_name="awp-celery")
    except AwpError as error:
        print(plain(str(error)), file=sys.stderr)
        sys.exit(BAD_INPUT)
