"""Arguments and options that several groups of commands take."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from awp_celery.cli import completion

RunId = Annotated[str, Argument(metavar="RUN", help="The run's id.", autocompletion=completion.run_ids)]
NewId = Annotated[
    str | None,
    Option(
        "--id", help="The id to give the run. Giving it again gives the same run, with its first options."
    ),
]
OutputDir = Annotated[Path | None, Option("--output-dir", "-o", help="Where to write the run's files.")]
AsJson = Annotated[bool, Option("--json", help="Print JSON in place of text.")]

MaxTokens = Annotated[int | None, Option(help="A cap on the run's tokens, input and output together.")]
MaxCostUsd = Annotated[
    float | None, Option(help="A cap on its cost in dollars. A model that has no price is then refused.")
]
MaxToolCalls = Annotated[int | None, Option(help="A cap on its tool calls.")]
MaxWorkers = Annotated[
    int | None, Option(help="A cap on the agents that its manager starts, or on a graph's agent runs.")
]
MaxLoops = Annotated[int | None, Option(help="A cap on its manager's turns.")]
MaxWallTime = Annotated[float | None, Option(help="A time limit in seconds, from its next step's start.")]
