"""The commands. Each imports what it needs when it runs, so that `--help` is quick."""

import json
import os
import sys
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NoReturn

import typer
from typer import Argument, Option

import awp_celery
from awp_celery.cli import display, operating
from awp_celery.cli.display import say, show
from awp_celery.errors import InvalidInput

if TYPE_CHECKING:
    from awp_celery.results import RunResult

app = typer.Typer(
    help="Run Agent Workflow Protocol folders on Celery and Redis.",
    epilog="Exit codes: 0 complete, 1 failed or cancelled, 2 bad input or setup, 3 partial, 4 not ended yet.",
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
app.add_typer(operating.app)

Source = Annotated[
    str, Argument(metavar="DIR|NAME", help="A workflow folder, or the name of a deployed one.")
]
RunId = Annotated[str, Argument(metavar="RUN", help="A run id.")]
Task = Annotated[str, Option("--task", "-t", help="What the workflow should do.")]
NewId = Annotated[str | None, Option("--id", help="The run's id. Giving it again gives the same run.")]
State = Annotated[str | None, Option(metavar="JSON", help="Values that the run's state starts with.")]
Model = Annotated[str | None, Option("--model", "-m", help="The model for agents that name none.")]
ManagerModel = Annotated[str | None, Option(help="The manager's model, whatever the files say.")]
WorkerModel = Annotated[str | None, Option(help="The delegated workers' model, whatever the files say.")]
Evaluate = Annotated[bool, Option("--eval", help="Score the result even if evaluation is not enabled.")]
Tenant = Annotated[str | None, Option(metavar="NAME", help="Whose limits the run counts against.")]
Priority = Annotated[str, Option(metavar="high|normal|low", help="How soon workers take its steps.")]
InputPaths = Annotated[
    list[str] | None,
    Option("--input", "-i", metavar="PATH", help="A file or folder for workspace/inputs/. Repeatable."),
]
OutputDir = Annotated[Path | None, Option("--output-dir", "-o", help="Where to write the run's files.")]
AsJson = Annotated[bool, Option("--json", help="Print JSON.")]


@app.command(epilog="Example: awp-celery run examples/survey -t json")
def run(
    workflow: Source,
    task: Task,
    run_id: NewId = None,
    state: State = None,
    inputs: InputPaths = None,
    model: Model = None,
    manager_model: ManagerModel = None,
    worker_model: WorkerModel = None,
    evaluate: Evaluate = False,
    tenant: Tenant = None,
    priority: Priority = "normal",
    output_dir: OutputDir = None,
    as_json: AsJson = False,
) -> None:
    """Submit a run, follow it, print its result, and write its files to awp-runs/RUN. Ctrl-C cancels it."""
    from awp_celery.cli.progress import follow
    from awp_celery.fleet.submission import checked_run_id

    run_id = checked_run_id(run_id)
    output_dir = output_dir or Path("awp-runs", run_id)
    with awp_celery.Client() as client:
        try:
            handle = client.submit(
                workflow,
                task,
                state=_json_object(state, "--state"),
                inputs=inputs,
                run_id=run_id,
                model=model,
                manager_model=manager_model,
                worker_model=worker_model,
                evaluate=evaluate,
                tenant=tenant,
                priority=priority,
            )
            say(f"Run {run_id}")
            follow(handle)
        except KeyboardInterrupt:
            with suppress(awp_celery.UnknownRun):
                handle = client.get(run_id)
                handle.cancel()
                _finish(handle, output_dir, as_json)
            raise
        _finish(handle, output_dir, as_json)


@app.command(epilog='Example: awp-celery submit review --task "Check order 1234" --id order-1234')
def submit(
    workflow: Source,
    task: Task,
    run_id: NewId = None,
    state: State = None,
    inputs: InputPaths = None,
    model: Model = None,
    manager_model: ManagerModel = None,
    worker_model: WorkerModel = None,
    evaluate: Evaluate = False,
    tenant: Tenant = None,
    priority: Priority = "normal",
) -> None:
    """Submit a run, and print its id."""
    from awp_celery.fleet.submission import Submission

    models = {"default": model, "manager": manager_model, "worker": worker_model}
    asked = Submission(
        task, _json_object(state, "--state"), inputs, models, evaluate, tenant=tenant, priority=priority
    )
    with awp_celery.Client() as client:
        handle = client._submit(workflow, asked, run_id, start_worker=False)
        # An embedded run has no worker yet, which the hint below explains.
        for warning in handle._refresh().warnings if client._link.embedded else handle.status().warnings:
            say(warning)
        show(handle.run_id)
        _hint_if_embedded(client, handle.run_id)


@app.command(epilog="Example: awp-celery result 3f9a1c07b2e4 --wait 60 --json")
def result(
    run_id: RunId,
    wait: Annotated[float, Option(min=0, metavar="SECONDS", help="How long to wait for the end.")] = 0,
    output_dir: OutputDir = None,
    as_json: AsJson = False,
) -> None:
    """Print a run's result."""
    with awp_celery.Client() as client:
        handle = client.get(run_id)
        with suppress(TimeoutError):
            handle.result(wait)
        _finish(handle, output_dir, as_json)


@app.command(epilog="Example: awp-celery status 3f9a1c07b2e4")
def status(run_id: RunId, as_json: AsJson = False) -> None:
    """Print where a run and each of its steps stand."""
    with awp_celery.Client() as client:
        found = client.get(run_id).status()
    show(display.as_json(found.to_json()) if as_json else _status_text(found))
    raise typer.Exit(display.exit_code(found))


@app.command(epilog="Example: awp-celery events 3f9a1c07b2e4 --follow")
def events(
    run_id: RunId,
    follow: Annotated[bool, Option("--follow", "-f", help="Go on until the run ends.")] = False,
    as_json: AsJson = False,
) -> None:
    """Print a run's log."""
    with awp_celery.Client() as client:
        for event in client.get(run_id).events(follow=follow):
            show(display.as_json(asdict(event), indent=None) if as_json else display.event_line(event))


@app.command(epilog="Example: awp-celery trace 3f9a1c07b2e4 --json")
def trace(run_id: RunId, as_json: AsJson = False) -> None:
    """Print each model call of a run that has trace_enabled: messages, reply, usage and latency."""
    call = None
    with awp_celery.Client() as client:
        for call in client.get(run_id).trace():
            show(display.as_json(call, indent=None) if as_json else display.call_text(call))
    if call is None:
        say(
            f"Run {run_id} has no traced calls. Set orchestration.delegation_loop.trace_enabled to keep them."
        )


@app.command(epilog="Example: awp-celery audit 3f9a1c07b2e4 --verify audit.jsonl")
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
        entries = client.get(run_id).audit()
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


@app.command(epilog="Example: awp-celery runs --status failed --limit 5")
def runs(
    limit: Annotated[int, Option(min=1, help="How many to list.")] = 50,
    workflow: Annotated[str | None, Option(metavar="NAME", help="Only runs of this workflow.")] = None,
    status: Annotated[str | None, Option(help="Only runs with this status.")] = None,
    tenant: Annotated[str | None, Option(metavar="NAME", help="Only this tenant's runs.")] = None,
    before: Annotated[str | None, Option(metavar="RUN", help="Only runs older than this one.")] = None,
    as_json: AsJson = False,
) -> None:
    """List runs, newest first."""
    with awp_celery.Client() as client:
        listed = client.runs(limit, workflow=workflow, status=status, tenant=tenant, before=before)
    rows = [
        (each.run_id, each.workflow, each.status, f"{each.created:%Y-%m-%d %H:%M:%S}", each.tenant or "")
        for each in listed
    ]
    heading = ("RUN", "WORKFLOW", "STATUS", "CREATED (UTC)", "TENANT")
    show(display.as_json([asdict(each) for each in listed]) if as_json else display.table([heading, *rows]))


@app.command(epilog="Example: awp-celery cancel 3f9a1c07b2e4")
def cancel(run_id: RunId) -> None:
    """Stop a run, keeping what has finished. No worker needs to be up."""
    with awp_celery.Client() as client:
        say(display.headline(client.get(run_id).cancel()))


@app.command(epilog="Example: awp-celery retry 3f9a1c07b2e4 --max-tokens 200000")
def retry(
    run_id: RunId,
    max_tokens: Annotated[int | None, Option(help="A new token cap, counting what is used.")] = None,
    max_cost_usd: Annotated[float | None, Option(help="A new dollar cap.")] = None,
    max_tool_calls: Annotated[int | None, Option(help="A new cap on tool calls.")] = None,
    max_workers: Annotated[
        int | None, Option(help="A new cap on workers, or on a graph's agent runs.")
    ] = None,
    max_loops: Annotated[int | None, Option(help="A new cap on the manager's turns.")] = None,
    max_wall_time: Annotated[float | None, Option(help="A new time limit in seconds, from now.")] = None,
) -> None:
    """Reopen a partial, failed or cancelled run, to do only what is left."""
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
        _hint_if_embedded(client, run_id)


@app.command(epilog="Example: awp-celery fork 3f9a1c07b2e4 --from editor --workflow examples/review")
def fork(
    run_id: RunId,
    step: Annotated[
        str, Option("--from", metavar="STEP", help="A node, a worker, or a turn such as turn-3.")
    ],
    workflow: Annotated[
        str | None, Option(metavar="DIR|NAME", help="An edited workflow to go on with.")
    ] = None,
    new_id: NewId = None,
) -> None:
    """Start a new run that reuses the results before a step, and print its id."""
    with awp_celery.Client() as client:
        handle = client.get(run_id)._fork(step, workflow, new_id, start_worker=False)
        show(handle.run_id)
        _hint_if_embedded(client, handle.run_id)


@app.command(epilog="Example: awp-celery delete 3f9a1c07b2e4")
def delete(run_id: RunId) -> None:
    """Remove an ended run for good, with its child runs and files."""
    with awp_celery.Client() as client:
        client.get(run_id).delete()
    say(f"Deleted run {run_id}.")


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
    try:
        value = None if payload is None else json.loads(payload)
    except (ValueError, RecursionError):
        raise InvalidInput("""The payload must be JSON, such as '{"ok": true}' or '"some text"'.""") from None
    with awp_celery.Client() as client:
        handle = client.get(run_id)
        awaited = [wait.signal for wait in handle.status().waiting if wait.signal]
        if not handle.signal(name, value, signal_id=signal_id):
            say(f"{name} was sent before, so nothing changes. To send it anew, add --id.")
        elif name in awaited:
            say(f"Sent {name}.")
            _hint_if_embedded(client, run_id)
        else:
            say(f"{name} is kept until a step waits for it. Awaited now: {', '.join(awaited) or 'nothing'}.")


@app.command(epilog="Example: awp-celery validate examples/review")
def validate(
    path: Annotated[Path, Argument(help="A workflow folder, or one manifest or agent file.")],
) -> None:
    """Report every error and warning in a workflow."""
    from awp_celery.settings import load_settings
    from awp_celery.spec.load import validate as find_problems

    problems = find_problems(path, load_settings().limits)
    for problem in problems:
        show(str(problem))
    errors = sum(problem.severity == "error" for problem in problems)
    show(
        f"{path} is {'not valid' if errors else 'valid'}. Errors: {errors}. Warnings: {len(problems) - errors}."
    )
    raise typer.Exit(display.BAD_INPUT if errors else 0)


@app.command(epilog="Example: awp-celery deploy examples/review")
def deploy(folder: Annotated[Path, Argument(metavar="DIR", help="A workflow folder.")]) -> None:
    """Register a folder under its workflow.name, and print that name."""
    with awp_celery.Client() as client:
        show(client.deploy(folder))


@app.command(
    context_settings={"allow_extra_args": True, "ignore_unknown_options": True},
    epilog="Example: awp-celery worker --concurrency 50 --loglevel info",
)
def worker(context: typer.Context) -> None:
    """Run a worker. It takes all the flags of `celery worker`."""
    os.execv(
        sys.executable, [sys.executable, "-P", "-m", "celery", "-A", "awp_celery", "worker", *context.args]
    )


@app.command(epilog="Example: awp-celery serve --port 8000")
def serve(
    host: Annotated[str, Option(help="Any address but loopback needs AWP_API_TOKEN.")] = "127.0.0.1",
    port: Annotated[int, Option(min=0, max=65535, help="0 picks a free one.")] = 8000,
) -> None:
    """Serve the HTTP API and the run page."""
    try:
        from awp_celery.web import app as web
    except ModuleNotFoundError as error:
        raise InvalidInput(f"`serve` needs {error.name}. Install awp-celery with its extra `web`.") from None
    web.serve(host, port, lambda url: say(f"Serving the API and the run page at {url}"))


def _finish(handle: "awp_celery.RunHandle", output_dir: Path | None, as_json: bool) -> NoReturn:
    found = handle.status()
    if text := display.as_json(found.to_json()) if as_json else display.state_text(found):
        show(text)
    say(display.headline(found))
    if found.files and output_dir:
        say("\n".join(f"Wrote {path}" for path in handle.save_files(output_dir)))
    elif found.files:
        say(f"Files, which --output-dir writes out: {', '.join(found.files)}")
    if handle._refresh().spec.audit:
        from awp_celery.cli import audit as trails

        entries = handle.audit()
        if output_dir:
            trails.save(entries, output_dir / "data/audit" / f"{handle.run_id}.jsonl")
        say(trails.summary(entries))
    raise typer.Exit(display.exit_code(found))


def _status_text(found: "RunResult") -> str:
    return "\n".join([display.headline(found), "", display.steps_table(found), *found.warnings])


def _hint_if_embedded(client: "awp_celery.Client", run_id: str) -> None:
    if client._link.embedded and not client._link.dev_serves(client.get(run_id)._refresh().spec.queue):
        say(
            f"AWP_REDIS_URL is not set, so there is no fleet. To run it here: awp-celery result {run_id} --wait 600"
        )


def _json_object(text: str | None, flag: str) -> dict[str, Any] | None:
    with suppress(ValueError, RecursionError):
        value = None if text is None else json.loads(text)
        if text is None or isinstance(value, dict):
            return value
    raise InvalidInput(f"""{flag} must be a JSON object, such as '{{"customer": "acme"}}'.""")
