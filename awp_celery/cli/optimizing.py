"""The command that measures a suite, and improves its prompts."""

import math
import re
import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

import awp_celery
from awp_celery.cli import display
from awp_celery.cli.display import say, show
from awp_celery.cli.parameters import (
    AsJson,
    MaxCostUsd,
    MaxLoops,
    MaxTokens,
    MaxToolCalls,
    MaxWallTime,
    MaxWorkers,
    NewId,
)
from awp_celery.cli.starting import Priority, Tenant
from awp_celery.errors import InvalidInput

if TYPE_CHECKING:
    from awp_celery.runlog.optimization import Epoch, Optimization, TaskRun

app = typer.Typer()

_LOSS_TOO_HIGH = 1
_FOLDER_NAME_CHARS = 80


@app.command(
    epilog="Exit codes: 0 complete, 1 failed or cancelled or above --fail-above, 2 bad input or setup, 3 partial."
    "\n\nExample: awp-celery optimize research.suite.yaml --epochs 3 --with-textgrad"
)
def optimize(
    suite: Annotated[Path, Argument(metavar="SUITE", help="A suite file, such as research.suite.yaml.")],
    epochs: Annotated[
        int | None, Option(help="How often to run the suite. By default 1, or 2 with --with-textgrad.")
    ] = None,
    with_textgrad: Annotated[
        bool,
        Option("--with-textgrad", help="Propose a change between epochs, and keep it if it beats the noise."),
    ] = False,
    repeats: Annotated[
        int | None,
        Option(
            metavar="K",
            help="Runs of each task in an epoch. By default 1, or the fewest that can show a gain.",
        ),
    ] = None,
    fail_above: Annotated[
        float | None, Option(metavar="LOSS", help="Exit with 1 if the best prompts' mean loss is above this.")
    ] = None,
    learning_rate: Annotated[
        float, Option(help="How much of a text to change: 0.2 a passage, 1 all of it.")
    ] = 0.5,
    model: Annotated[str | None, Option("--model", "-m", help="The model for tasks that name none.")] = None,
    worker_model: Annotated[str | None, Option(help="The workers' model, for tasks that name none.")] = None,
    manager_model: Annotated[str | None, Option(help="The model that proposes changes.")] = None,
    run_id: NewId = None,
    tenant: Tenant = None,
    priority: Priority = "normal",
    max_tokens: MaxTokens = None,
    max_cost_usd: MaxCostUsd = None,
    max_tool_calls: MaxToolCalls = None,
    max_workers: MaxWorkers = None,
    max_loops: MaxLoops = None,
    max_wall_time: MaxWallTime = None,
    output_dir: Annotated[
        Path | None, Option("--output-dir", "-o", help="Where to write the tasks' files, as epoch_N/TASK/.")
    ] = None,
    as_json: AsJson = False,
    no_rollback: Annotated[bool, Option("--no-rollback", hidden=True)] = False,
    db: Annotated[str | None, Option(hidden=True)] = None,
    target: Annotated[str | None, Option(hidden=True)] = None,
) -> None:
    """Measure a suite's tasks side by side, and with --with-textgrad improve the prompts that they share."""
    from awp_celery.cli.improving import check_output_dir, follow_to_its_end, say_how_it_ended
    from awp_celery.fleet.submit.submission import checked_run_id
    from awp_celery.runlog.optimization import OPTIMIZATION

    _refuse_flags_of_awp(no_rollback=no_rollback, db=db, target=target)
    if fail_above is not None and not (math.isfinite(fail_above) and fail_above >= 0):
        raise InvalidInput(
            f"--fail-above is {fail_above:g}.", remedy="Give a loss of 0 or more, such as 0.4."
        )
    run_id = checked_run_id(run_id)
    with awp_celery.Client() as client:
        if output_dir:
            check_output_dir(client, run_id, output_dir, lambda: [_epoch_folder(1)])

        def start() -> "awp_celery.RunHandle":
            return client.optimize(
                suite,
                epochs=epochs,
                with_textgrad=with_textgrad,
                repeats=repeats,
                learning_rate=learning_rate,
                model=model,
                worker_model=worker_model,
                manager_model=manager_model,
                run_id=run_id,
                tenant=tenant,
                priority=priority,
                max_tokens=max_tokens,
                max_cost_usd=max_cost_usd,
                max_tool_calls=max_tool_calls,
                max_workers=max_workers,
                max_loops=max_loops,
                max_wall_time=max_wall_time,
            )

        found = follow_to_its_end(client, run_id, start).status()
        standing: Optimization | None = found.state.get(OPTIMIZATION)
        if standing:
            show(display.as_json({**standing, "status": found.status}) if as_json else _text_of(standing))
        say_how_it_ended(found)
        if standing and output_dir:
            _save_files(client, standing, output_dir)
    if found.status != "complete" or standing is None:
        raise typer.Exit(display.exit_code(found))
    if fail_above is not None and (cause := _why_it_fails(standing, fail_above)):
        say(cause)
        raise typer.Exit(_LOSS_TOO_HIGH)


def _refuse_flags_of_awp(*, no_rollback: bool, db: str | None, target: str | None) -> None:
    if no_rollback:
        raise InvalidInput(
            "--no-rollback has nothing to turn off: a change becomes active only once it has beaten the noise.",
            remedy="Leave it out. `awp-celery optimize-rollback` can make a dropped version active.",
        )
    if db:
        raise InvalidInput("Prompts are kept in Redis, by suite and tenant.", remedy="Leave out --db.")
    if target:
        raise InvalidInput("AWP's experiments are not supported.", remedy="Leave out --target.")


def _why_it_fails(standing: "Optimization", most_loss: float) -> str | None:
    parts = [run["loss_parts"] for epoch in standing["epochs"] for run in epoch["tasks"]]
    loss = standing["best_loss"]
    if loss is None or all(each is None or each["crashed"] for each in parts):
        return "Every run crashed, so --fail-above has nothing to pass."
    if loss > most_loss:
        return f"The mean loss is {loss:g}, which is above {most_loss:g}."
    return None


def _text_of(standing: "Optimization") -> str:
    blocks = [_epoch_text(epoch) for epoch in standing["epochs"]]
    if standing["best_epoch"] not in (None, 1):
        blocks.append(
            f"The mean loss went from {standing['baseline_loss']:g} to {standing['best_loss']:g}. "
            f"A run uses the suite's active prompts with --prompts {shlex.quote(standing['suite'])}"
        )
    return "\n\n".join(blocks)


def _epoch_text(epoch: "Epoch") -> str:
    from awp_celery.runlog.scoreboard import change_in_words

    rows = [("TASK", "STATUS", "LOSS", "EVAL", "CRITIQUE", "REJECTIONS", "RUN"), *map(_cells, epoch["tasks"])]
    lines = [f"Epoch {epoch['epoch']}", display.table(rows), f"Mean loss: {_number(epoch['mean_loss'])}"]
    lines += map(change_in_words, epoch["events"])
    if epoch["proposal"]:
        lines.append(epoch["proposal"]["message"])
    return "\n".join(lines)


def _cells(run: "TaskRun") -> tuple[str, ...]:
    name = f"{run['name']} (held out)" if run["held_out"] else run["name"]
    status = f"{run['status']} ({run['reason']})" if run["reason"] else run["status"]
    parts = run["loss_parts"]
    numbers = (parts["eval_score"], parts["critique_score"], parts["rejections"]) if parts else (None,) * 3
    return (name, status, *map(_number, (run["loss"], *numbers)), run["run_id"] or "-")


def _number(value: float | None) -> str:
    return "-" if value is None else f"{value:g}"


def _epoch_folder(number: int) -> str:
    return f"epoch_{number}"


def _save_files(client: "awp_celery.Client", standing: "Optimization", output_dir: Path) -> None:
    for epoch in standing["epochs"]:
        taken: set[str] = set()
        for run in epoch["tasks"]:
            folder = re.sub(r"[^\w-]", "_", run["name"])[:_FOLDER_NAME_CHARS]
            if standing["repeats"] > 1:
                folder += f".{run['repeat']}"
            while folder.casefold() in taken:
                folder += "_"
            taken.add(folder.casefold())
            # The files of a trial that was cut short would be in the way of those that a `retry` gives.
            if run["run_id"] and run["loss"] is not None:
                for path in client.get(run["run_id"]).save_files(
                    output_dir / _epoch_folder(epoch["epoch"]) / folder
                ):
                    say(f"Wrote {path}")
