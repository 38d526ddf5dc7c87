"""The command that improves the files of a run."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Option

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
    RunId,
)
from awp_celery.errors import InvalidInput

if TYPE_CHECKING:
    from awp_celery.runlog.improvement import Refinement

_SEED_IS_STILL_BEST = 1
_PAIR = "MANAGER:WORKER"
EPILOG = (
    "Each iteration is a new run, so a tool that acts, such as one that sends mail, may act again. "
    "The caps are over all iterations together."
    "\n\nExit codes: 0 improved or nothing to refine, 1 the seed is still best, 2 bad seed, 3 cut short."
    "\n\nExample: awp-celery refine 3f9a1c07b2e4 -n 2 -o refined"
)


def refine(
    seed_id: RunId,
    iterations: Annotated[int, Option("--iterations", "-n", help="The most iterations, from 1 to 10.")] = 3,
    run_id: NewId = None,
    model: Annotated[
        str | None,
        Option("--model", "--manager-model", "-m", help="The manager's model, in place of the seed's."),
    ] = None,
    worker_model: Annotated[str | None, Option(help="The workers' model, in place of the seed's.")] = None,
    tier_low: Annotated[str | None, Option(metavar=_PAIR, help="The models of the first iterations.")] = None,
    tier_mid: Annotated[str | None, Option(metavar=_PAIR, help="The models of the middle ones.")] = None,
    tier_high: Annotated[str | None, Option(metavar=_PAIR, help="The models of the last ones.")] = None,
    max_tokens: MaxTokens = None,
    max_cost_usd: MaxCostUsd = None,
    max_tool_calls: MaxToolCalls = None,
    max_workers: MaxWorkers = None,
    max_loops: MaxLoops = None,
    max_wall_time: MaxWallTime = None,
    output_dir: Annotated[
        Path | None, Option("--output-dir", "-o", help="Where to write the best files.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Improve the files of a run that has ended, which stays as it is. Ctrl-C cancels."""
    from awp_celery.cli.improving import check_output_dir, follow_to_its_end, say_how_it_ended
    from awp_celery.fleet.submit.submission import checked_run_id
    from awp_celery.runlog.improvement import REFINEMENT

    run_id = checked_run_id(run_id)
    with awp_celery.Client() as client:
        if output_dir:
            check_output_dir(
                client, run_id, output_dir, lambda: client.get(seed_id)._status(values=False).files
            )
        start = partial(
            client.refine,
            seed_id,
            iterations=iterations,
            new_id=run_id,
            model=model,
            worker_model=worker_model,
            tier_low=tier_low,
            tier_mid=tier_mid,
            tier_high=tier_high,
            max_tokens=max_tokens,
            max_cost_usd=max_cost_usd,
            max_tool_calls=max_tool_calls,
            max_workers=max_workers,
            max_loops=max_loops,
            max_wall_time=max_wall_time,
        )
        handle = follow_to_its_end(client, run_id, start)
        found = handle.status()
        standing: Refinement | None = found.state.get(REFINEMENT)
        if standing:
            show(display.as_json({**standing, "status": found.status}) if as_json else _summary(standing))
        say_how_it_ended(found)
        _write_files(handle, found, output_dir)
    if standing and found.status == "complete" and standing["iterations"] and not standing["best_iter"]:
        raise typer.Exit(_SEED_IS_STILL_BEST)
    raise typer.Exit(display.exit_code(found))


def _summary(standing: "Refinement") -> str:
    seed_id = standing["seed_run_id"]
    if standing["stop_reason"] == "empty_gradient":
        return (
            f"There is nothing to refine: {seed_id} has no open defect, rejection or metric that fell short."
        )
    rows = [("ITERATION", "RUN", "LOSS", "STATUS"), ("seed", seed_id, f"{standing['seed_loss']:.4f}", "")]
    for each in standing["iterations"]:
        status = each["status"] if each["changed_files"] else f"{each['status']}, no file changed"
        rows.append((str(each["k"]), each["run_id"], f"{each['loss']:.4f}", status))
    best = f"The best is {standing['best_run_id']}." if standing["best_iter"] else "The seed is still best."
    return f"{display.table(rows)}\n{best} Stopped by: {standing['stop_reason']}."


def _write_files(handle: "awp_celery.RunHandle", found: "awp_celery.RunResult", folder: Path | None) -> None:
    later = f"`awp-celery result {handle.run_id} -o DIR` writes the best files"
    if folder is None:
        if found.files:
            say(f"{later}: {', '.join(found.files)}")
        return
    try:
        for path in handle.save_files(folder):
            say(f"Wrote {path}")
    except InvalidInput as error:
        raise InvalidInput(str(error), remedy=f"{later}, and runs nothing again.") from None
