"""The commands that change a run. None needs a worker to be up."""

import json
from typing import Annotated

import typer
from typer import Argument, Option

import awp_celery
from awp_celery.cli import display
from awp_celery.cli.display import say
from awp_celery.cli.endings import hint_if_embedded
from awp_celery.cli.parameters import (
    MaxCostUsd,
    MaxLoops,
    MaxTokens,
    MaxToolCalls,
    MaxWallTime,
    MaxWorkers,
    RunId,
)
from awp_celery.errors import InvalidInput

app = typer.Typer()


@app.command(epilog="""Example: awp-celery signal 3f9a1c07b2e4 reviewed '{"ok": true}'""")
def signal(
    run_id: RunId,
    name: Annotated[str, Argument(metavar="NAME", help="The signal. `status` shows what a run waits for.")],
    payload: Annotated[str | None, Argument(metavar="[JSON]", help="What it carries.")] = None,
    signal_id: Annotated[
        str | None, Option("--id", help="Tells it from an earlier one that is just like it.")
    ] = None,
) -> None:
    """Send a signal to a run, or approve a tool call. No worker needs to be up."""
    from awp_celery.engine.approval import decides_a_call

    try:
        value = None if payload is None else json.loads(payload)
    except (ValueError, RecursionError):
        raise InvalidInput("""The payload must be JSON, such as '{"ok": true}' or '"some text"'.""") from None
    with awp_celery.Client() as client:
        handle = client.get(run_id)
        awaited = [wait.signal for wait in handle._status(values=False).waiting if wait.signal]
        is_delivered = handle.signal(name, value, signal_id=signal_id)
        if not is_delivered and decides_a_call(name):
            say(f"{name} has been answered already. That answer stands, and this one changes nothing.")
        elif not is_delivered:
            say(f"{name} was sent before, so nothing changes. To send it anew, add --id.")
        elif name in awaited:
            say(f"Sent {name}.")
            hint_if_embedded(client, run_id)
        else:
            say(f"{name} is kept until a step waits for it. Awaited now: {', '.join(awaited) or 'nothing'}.")


@app.command(epilog="Example: awp-celery cancel 3f9a1c07b2e4")
def cancel(run_id: RunId) -> None:
    """Stop a run, keeping what has finished. No worker needs to be up."""
    with awp_celery.Client() as client:
        handle = client.get(run_id)
        handle._cancel()
        say(display.headline(handle._status(values=False)))


@app.command(epilog="Example: awp-celery retry 3f9a1c07b2e4 --max-tokens 200000")
def retry(
    run_id: RunId,
    max_tokens: MaxTokens = None,
    max_cost_usd: MaxCostUsd = None,
    max_tool_calls: MaxToolCalls = None,
    max_workers: MaxWorkers = None,
    max_loops: MaxLoops = None,
    max_wall_time: MaxWallTime = None,
) -> None:
    """Reopen a partial, failed or cancelled run, to do only what is left. A cap counts what is used."""
    with awp_celery.Client() as client:
        client.get(run_id).retry(
            max_tokens=max_tokens,
            max_cost_usd=max_cost_usd,
            max_tool_calls=max_tool_calls,
            max_workers=max_workers,
            max_loops=max_loops,
            max_wall_time=max_wall_time,
        )
        say(f"Run {run_id} is open again.")
        hint_if_embedded(client, run_id)


@app.command(epilog="Example: awp-celery delete 3f9a1c07b2e4")
def delete(run_id: RunId) -> None:
    """Remove an ended run for good, with its child runs and files."""
    with awp_celery.Client() as client:
        client.get(run_id).delete()
    say(f"Deleted run {run_id}.")
