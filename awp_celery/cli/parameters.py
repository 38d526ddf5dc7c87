"""Arguments and options that several groups of commands take."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from awp_celery.cli import completion

RunId = Annotated[str, Argument(metavar="RUN", help="A run id.", autocompletion=completion.run_ids)]
NewId = Annotated[str | None, Option("--id", help="The run's id. Giving it again gives the same run.")]
OutputDir = Annotated[Path | None, Option("--output-dir", "-o", help="Where to write the run's files.")]
AsJson = Annotated[bool, Option("--json", help="Print JSON.")]
