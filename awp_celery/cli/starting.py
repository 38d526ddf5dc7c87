"""The commands that start runs."""

import json
import sys
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

import awp_celery
from awp_celery.cli import refining
from awp_celery.cli.ctrl_c import cancelling_on_ctrl_c
from awp_celery.cli.display import RUN_EXIT_CODES, repeated_id_line, say, show
from awp_celery.cli.endings import finish, hint_if_embedded
from awp_celery.cli.parameters import (
    AsJson,
    MaxCostUsd,
    MaxLoops,
    MaxTokens,
    MaxToolCalls,
    MaxWallTime,
    MaxWorkers,
    NewId,
    OutputDir,
    RunId,
)
from awp_celery.errors import InvalidInput
from awp_celery.json_object import Json

app = typer.Typer()

Source = Annotated[
    str,
    Argument(
        metavar="DIR|NAME", help="A workflow folder, a .awp.zip, a FILE.py, or the name of a deployed one."
    ),
]
Task = Annotated[str | None, Option("--task", "-t", help="What the workflow should do.")]
TaskFile = Annotated[
    str | None, Option(metavar="PATH", help="Read the task from this file, or with - from standard input.")
]
State = Annotated[str | None, Option(metavar="JSON", help="Values that the run's state starts with.")]
Model = Annotated[str | None, Option("--model", "-m", help="The model for agents that name none.")]
ManagerModel = Annotated[str | None, Option(help="The manager's model, whatever the files say.")]
WorkerModel = Annotated[str | None, Option(help="The delegated workers' model, whatever the files say.")]
Evaluate = Annotated[bool, Option("--eval", help="Score the result even if evaluation is not enabled.")]
Tenant = Annotated[str | None, Option(metavar="NAME", help="Whose limits the run counts against.")]
Prompts = Annotated[
    str | None, Option(metavar="SUITE", help="Use the prompts that `optimize` has made for this suite.")
]
Priority = Annotated[
    str,
    Option(
        metavar="high|normal|low",
        help="How soon workers take its steps.",
        autocompletion=lambda: ["high", "normal", "low"],
    ),
]
InputPaths = Annotated[
    list[str] | None,
    Option("--input", "-i", metavar="PATH", help="A file or folder for workspace/inputs/. Repeatable."),
]


@app.command(epilog=f"{RUN_EXIT_CODES}\n\nExample: awp-celery run examples/survey -t json")
def run(
    workflow: Source,
    task: Task = None,
    task_file: TaskFile = None,
    run_id: NewId = None,
    state: State = None,
    inputs: InputPaths = None,
    model: Model = None,
    manager_model: ManagerModel = None,
    worker_model: WorkerModel = None,
    evaluate: Evaluate = False,
    prompts: Prompts = None,
    tenant: Tenant = None,
    priority: Priority = "normal",
    max_tokens: MaxTokens = None,
    max_cost_usd: MaxCostUsd = None,
    max_tool_calls: MaxToolCalls = None,
    max_workers: MaxWorkers = None,
    max_loops: MaxLoops = None,
    max_wall_time: MaxWallTime = None,
    output_dir: OutputDir = None,
    as_json: AsJson = False,
) -> None:
    """Submit a run, follow it, and print its result. Its files go to awp-runs/RUN. Ctrl-C cancels it."""
    from awp_celery.cli.progress import follow
    from awp_celery.fleet.submit.improving import stored_spec
    from awp_celery.fleet.submit.submission import checked_run_id

    task = _task_text(task, task_file)
    is_named = run_id is not None
    run_id = checked_run_id(run_id)
    output_dir = output_dir or Path("awp-runs", run_id)
    with awp_celery.Client() as client:
        try:
            is_repeat = is_named and stored_spec(client._link, run_id) is not None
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
                prompts=prompts,
                tenant=tenant,
                priority=priority,
                max_tokens=max_tokens,
                max_cost_usd=max_cost_usd,
                max_tool_calls=max_tool_calls,
                max_workers=max_workers,
                max_loops=max_loops,
                max_wall_time=max_wall_time,
            )
            with cancelling_on_ctrl_c(handle):
                say(repeated_id_line(run_id) if is_repeat else f"Run {run_id}")
                follow(handle)
        except KeyboardInterrupt:  # It came during the submit, or is the second one.
            with suppress(awp_celery.UnknownRun):
                handle = client.get(run_id)
                handle.cancel()
                finish(handle, output_dir, as_json)
            raise
        finish(handle, output_dir, as_json)


@app.command(epilog='Example: awp-celery submit review --task "Check order 1234" --id order-1234')
def submit(
    workflow: Source,
    task: Task = None,
    task_file: TaskFile = None,
    run_id: NewId = None,
    state: State = None,
    inputs: InputPaths = None,
    model: Model = None,
    manager_model: ManagerModel = None,
    worker_model: WorkerModel = None,
    evaluate: Evaluate = False,
    prompts: Prompts = None,
    tenant: Tenant = None,
    priority: Priority = "normal",
    max_tokens: MaxTokens = None,
    max_cost_usd: MaxCostUsd = None,
    max_tool_calls: MaxToolCalls = None,
    max_workers: MaxWorkers = None,
    max_loops: MaxLoops = None,
    max_wall_time: MaxWallTime = None,
) -> None:
    """Submit a run, and print its id."""
    from awp_celery.fleet.submit.submission import Submission

    task = _task_text(task, task_file)
    models = {"default": model, "manager": manager_model, "worker": worker_model}
    caps = {
        "max_tokens": max_tokens,
        "max_cost_usd": max_cost_usd,
        "max_tool_calls": max_tool_calls,
        "max_workers": max_workers,
        "max_loops": max_loops,
        "max_wall_time": max_wall_time,
    }
    submission = Submission(
        task=task,
        state=_json_object(state, "--state"),
        inputs=inputs,
        models=models,
        evaluate=evaluate,
        prompts=prompts,
        tenant=tenant,
        priority=priority,
        caps=caps,
    )
    with awp_celery.Client() as client:
        handle = client._submit(workflow, submission, run_id, start_worker=False)
        if client._link.store.connection.archive.has_bookmark(handle.run_id):
            # The id is that of an ended run. Repeating a submit must not need the archive.
            show(handle.run_id)
            return
        # The status would also warn that an embedded run has no worker yet, which the hint below explains.
        warnings = (
            handle._refresh().warnings if client._link.embedded else handle._status(values=False).warnings
        )
        for warning in warnings:
            say(warning)
        show(handle.run_id)
        hint_if_embedded(client, handle.run_id)


@app.command(epilog="Example: awp-celery fork 3f9a1c07b2e4 --from editor --workflow examples/review")
def fork(
    run_id: RunId,
    step: Annotated[
        str,
        Option(
            "--from",
            metavar="STEP",
            help="The first step to do again: a node, an agent that a manager started, or a turn such as turn-3.",
        ),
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
        hint_if_embedded(client, handle.run_id)


app.command(epilog=refining.EPILOG)(refining.refine)


def _json_object(text: str | None, flag: str) -> Json | None:
    if text is None:
        return None
    with suppress(ValueError, RecursionError):
        value = json.loads(text)
        if isinstance(value, dict):
            return value
    raise InvalidInput(f"""{flag} must be a JSON object, such as '{{"customer": "acme"}}'.""")


def _task_text(task: str | None, file: str | None) -> str:
    if task is not None and file is None:
        return task
    if file is not None and task is None:
        return _read_task(file)
    raise InvalidInput('Give the task once: as --task "TEXT", or as --task-file PATH.')


def _read_task(file: str) -> str:
    """The text of this file, or of standard input if it is `-`."""
    from awp_celery.definition.files.text import decode, refuse_other_code_page
    from awp_celery.settings import expand_home, load_settings

    limits = load_settings().limits
    is_piped = file == "-"
    name = "Standard input" if is_piped else file
    if is_piped and sys.stdin is None:
        raise InvalidInput("Standard input is closed. Pipe the task in, or give --task-file a file.")
    try:
        with nullcontext(sys.stdin.buffer) if is_piped else expand_home(file).open("rb") as stream:
            data = stream.read(limits.blob_bytes + 1)  # A pipe has no size, and may have no end.
    except OSError as error:
        raise InvalidInput(
            f"{name} cannot be read: {error.strerror}. Give --task-file a text file."
        ) from None
    limits.check("blob_bytes", len(data), f"The task in {name}")
    text = decode(data)
    if "\0" in text:
        raise InvalidInput(
            f"{name} is not text. Save the task as plain text, and pass other files with --input."
        )
    refuse_other_code_page(data, name)
    return text.rstrip("\n")
