"""The commands that read runs."""

import json
import sys
from contextlib import suppress
from dataclasses import asdict
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Option

import awp_celery
from awp_celery.cli import completion, display
from awp_celery.cli.display import RUN_EXIT_CODES, say, show
from awp_celery.cli.endings import finish
from awp_celery.cli.parameters import AsJson, OutputDir, RunId
from awp_celery.errors import InvalidInput

if TYPE_CHECKING:
    from awp_celery.open_waits import OpenWait
    from awp_celery.results import RunResult

_ASKS_CHARS = 120
_CHILDREN_NAMED = 10

app = typer.Typer()


@app.command(epilog="Example: awp-celery runs --status failed --limit 5")
def runs(
    limit: Annotated[int, Option(min=1, help="How many to list.")] = 50,
    workflow: Annotated[
        str | None,
        Option(metavar="NAME", help="Only runs of this workflow.", autocompletion=completion.deployed_names),
    ] = None,
    status: Annotated[
        str | None, Option(help="Only runs with this status.", autocompletion=completion.statuses)
    ] = None,
    tenant: Annotated[str | None, Option(metavar="NAME", help="Only this tenant's runs.")] = None,
    before: Annotated[
        str | None,
        Option(metavar="RUN", help="Only runs older than this one.", autocompletion=completion.run_ids),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """List runs, newest first."""
    with awp_celery.Client() as client:
        listed = client.runs(limit, workflow=workflow, status=status, tenant=tenant, before=before)
    if as_json:
        show(display.as_json([asdict(each) for each in listed]))
        return
    rows = [
        (each.run_id, each.workflow, each.status, f"{each.created:%Y-%m-%d %H:%M:%S}", each.tenant or "")
        for each in listed
    ]
    heading = ("RUN", "WORKFLOW", "STATUS", "CREATED (UTC)", "TENANT")
    show(display.table([heading, *rows]))


@app.command(epilog="Example: awp-celery waits --workflow refunds")
def waits(
    limit: Annotated[int, Option(min=1, help="How many to list.")] = 1000,
    workflow: Annotated[
        str | None,
        Option(metavar="NAME", help="Only those of this workflow.", autocompletion=completion.deployed_names),
    ] = None,
    tenant: Annotated[str | None, Option(metavar="NAME", help="Only this tenant's.")] = None,
    as_json: AsJson = False,
) -> None:
    """List the approvals and signals that runs wait for, oldest first."""
    from awp_celery.open_waits import open_waits

    with awp_celery.Client() as client:
        listed = open_waits(client._link.store, limit, workflow=workflow, tenant=tenant)
    if as_json:
        show(display.as_json([asdict(each) for each in listed]))
    elif listed:
        show(display.table([("RUN", "WORKFLOW", "SIGNAL", "AGE", "ASKS"), *map(_wait_row, listed)]))
        say("To answer: awp-celery signal RUN SIGNAL [JSON].")
        # A node that waits for a signal goes on, whatever that carries.
        if any(each.tool for each in listed):
            say("To deny a tool call, give false as the JSON.")
    else:
        say("No run waits for a signal.")
    if len(listed) == limit:
        say(f"There may be more than these {limit:,}. Raise --limit.")


def _wait_row(wait: "OpenWait") -> tuple[str, ...]:
    asks = ""
    if wait.tool:
        asks = f"{wait.tool} {json.dumps(wait.arguments, ensure_ascii=False)}"
    elif wait.question is not None:
        asks = json.dumps(wait.question, ensure_ascii=False)
    if len(asks) > _ASKS_CHARS:
        asks = f"{asks[:_ASKS_CHARS]}... (--json has all of it)"
    return wait.run_id, wait.workflow, wait.signal, str(timedelta(seconds=int(wait.age_seconds))), asks


@app.command(epilog="Example: awp-celery status 3f9a1c07b2e4")
def status(run_id: RunId, as_json: AsJson = False) -> None:
    """Print where a run and each of its steps stand."""
    with awp_celery.Client() as client:
        found = client.get(run_id)._status(values=as_json)
    show(display.as_json(found.to_json()) if as_json else _status_text(found))
    raise typer.Exit(display.exit_code(found))


@app.command(epilog=f"{RUN_EXIT_CODES}\n\nExample: awp-celery result 3f9a1c07b2e4 --wait 60 --json")
def result(
    run_id: RunId,
    wait: Annotated[float, Option(min=0, metavar="SECONDS", help="How long to wait for the end.")] = 0,
    output_dir: OutputDir = None,
    as_json: AsJson = False,
) -> None:
    """Print a run's result."""
    from awp_celery.cli.unserved import hint_if_unserved

    with awp_celery.Client() as client:
        handle = client.get(run_id)
        with hint_if_unserved(handle), suppress(TimeoutError):
            handle._await_end(wait)
        finish(handle, output_dir, as_json)


@app.command(epilog="Example: awp-celery events 3f9a1c07b2e4 --follow")
def events(
    run_id: RunId,
    follow: Annotated[bool, Option("--follow", "-f", help="Go on until the run ends.")] = False,
    as_json: AsJson = False,
) -> None:
    """Print a run's log."""
    from awp_celery.cli.unserved import hint_if_unserved

    with awp_celery.Client() as client:
        handle = client.get(run_id)
        with hint_if_unserved(handle):
            for event in handle._events(follow=follow, values=as_json):
                line = display.as_json(asdict(event), indent=None) if as_json else display.event_line(event)
                show(line)


@app.command(epilog="Example: awp-celery trace 3f9a1c07b2e4 --json")
def trace(run_id: RunId, as_json: AsJson = False) -> None:
    """Print each model call of a run, and what its code printed. --json has the calls alone."""
    has_calls = False
    with awp_celery.Client() as client:
        handle = client.get(run_id)
        for entry in handle._calls_and_printouts():
            if "model" in entry:
                has_calls = True
                show(display.as_json(entry, indent=None) if as_json else display.call_text(entry))
            elif not as_json:
                show(display.printout_text(entry))
        steps = handle._refresh().steps.values()
        children = {child: step.spec.id for step in steps for child in step.children}
    if not has_calls:
        say(f"Run {run_id} has no model calls of its own on record.")
    for child, step_id in list(children.items())[:_CHILDREN_NAMED]:
        say(f"{step_id} worked in a child run. For its calls, run: awp-celery trace {child}")
    if len(children) > _CHILDREN_NAMED:
        say(f"`status --json` lists all {len(children)} child runs.")


@app.command(
    epilog="Exit codes: 0 printed or verified, 1 the saved trail differs, 2 bad input or setup, 3 it is cut short."
    "\n\nExample: awp-celery audit 3f9a1c07b2e4 --verify audit.jsonl"
)
def audit(
    run_id: RunId,
    verify: Annotated[
        Path | None, Option(metavar="FILE", help="Check a saved trail against itself and the run's log.")
    ] = None,
) -> None:
    """Print a run's hash-chained audit trail as JSON lines, and its head on standard error."""
    from awp_celery.cli import audit as trails

    if verify:
        raise typer.Exit(trails.verify(verify, run_id))
    with awp_celery.Client() as client:
        entries = client.get(run_id)._trail()
    sys.stdout.write(trails.as_lines(entries))
    say(trails.summary(entries))


@app.command(epilog="Example: awp-celery dead-letters 3f9a1c07b2e4 --json")
def dead_letters(run_id: RunId, as_json: AsJson = False) -> None:
    """List the messages that a run's agents gave up on. --json has their content too."""
    with awp_celery.Client() as client:
        listed = client.get(run_id).dead_letters()
    if as_json:
        show(display.as_json([asdict(each) for each in listed]))
    elif listed:
        rows = [(each.id, each.sender, each.recipient, each.channel, each.reason) for each in listed]
        show(display.table([("MESSAGE", "FROM", "TO", "CHANNEL", "REASON"), *rows]))
    else:
        say(f"Run {run_id} has no dead letters.")


def _status_text(found: "RunResult") -> str:
    lines = [display.headline(found), display.caps_line(found)]
    if found.loss:
        lines.append(display.loss_line(found.loss))
    return "\n".join([*lines, "", display.steps_table(found), *found.warnings])


@app.command(epilog="Example: awp-celery spend --by day,model --since 7d")
def spend(
    by: Annotated[
        str, Option(metavar="NAMES", help="model, workflow, tenant or day, or several with commas.")
    ] = "model",
    since: Annotated[
        str | None, Option(metavar="DAY", help="The first UTC day, as YYYY-MM-DD, or 7d for the last 7 days.")
    ] = None,
    until: Annotated[str | None, Option(metavar="DAY", help="The last UTC day, as YYYY-MM-DD.")] = None,
    as_json: AsJson = False,
    as_csv: Annotated[bool, Option("--csv", help="Print CSV.")] = False,
) -> None:
    """Print the tokens and dollars that runs have used, deleted runs too."""
    from awp_celery.cli import spend as formats
    from awp_celery.spend import group_names, report

    if as_json and as_csv:
        raise InvalidInput("--json and --csv cannot go together.", remedy="Leave one out.")
    names = group_names(by)
    with awp_celery.Client() as client:
        rows = report(client._link.store.spend, names, since, until)
    if as_json:
        show(display.as_json(rows))
    elif as_csv:
        show(formats.as_csv(rows, names))
    else:
        show(formats.as_table(rows, names) if rows else "No spend is recorded for this period.")
    if warning := formats.price_warning(rows):
        say(warning)
