"""The `awp-celery` command. Results go to standard output, and progress to standard error."""

import io
import sys

from awp_celery.errors import AwpError


def main() -> None:
    from awp_celery.cli.app import app
    from awp_celery.cli.display import BAD_INPUT, plain

    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")  # results are JSON, and may hold any character
    try:
        app(prog_name="awp-celery")
    except AwpError as error:
        print(plain(str(error)), file=sys.stderr)
        sys.exit(BAD_INPUT)
