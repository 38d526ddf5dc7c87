"""The commands that work on a workflow's files."""

import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

import awp_celery
from awp_celery.cli import display
from awp_celery.cli.display import say, show
from awp_celery.errors import InvalidInput

app = typer.Typer()

Workflow = Annotated[Path, Argument(metavar="DIR", help="A workflow folder, a .awp.zip, or a FILE.py.")]


class Engine(StrEnum):
    dag = "dag"
    delegation_loop = "delegation_loop"


class FileKind(StrEnum):
    workflow = "workflow"
    agent = "agent"
    suite = "suite"


class Drawing(StrEnum):
    ascii = "ascii"
    mermaid = "mermaid"


@app.command(epilog="Example: awp-celery init my-team --engine delegation_loop")
def init(
    folder: Annotated[Path, Argument(metavar="DIR", help="Where to write it. Its name is the workflow's.")],
    engine: Annotated[Engine, Option(help="A fixed graph, or a manager that delegates.")] = Engine.dag,
    python: Annotated[
        bool, Option("--python", help="Write one Python file: DIR/workflow.py, or DIR if it ends in .py.")
    ] = False,
) -> None:
    """Write a small working workflow to start from."""
    from awp_celery.authoring.starting import start_python_workflow, start_workflow

    if python or folder.suffix == ".py":
        if engine is not Engine.dag:
            raise InvalidInput(
                "The Python starter is a graph. Leave out --engine, and add a `flow.manager` to it."
            )
        folder = start_python_workflow(folder)
        written = [folder]
    else:
        written = start_workflow(folder, engine.value)
    for path in written:
        say(f"Wrote {path}")
    # A bare name would mean a deployed workflow of that name, if there were one.
    is_bare_name = folder.name == str(folder)
    where = shlex.quote(f"./{folder}" if is_bare_name else str(folder))
    models = "-m gpt-6.1-terra"
    if engine is Engine.delegation_loop:
        models = "--manager-model gpt-6.2-sol --worker-model gpt-6.1-terra"
    say("\nNext, give it a model and a task:")
    say("  export OPENAI_API_KEY=...   # or, for any other server, LLM_BASE_URL and its model's name")
    say(f'  awp-celery run {where} {models} -t "Explain why the sky is blue"')


@app.command(
    epilog="Exit codes: 0 no errors, 2 at least one error.\n\nExample: awp-celery validate examples/review"
)
def validate(
    path: Annotated[
        Path,
        Argument(help="A workflow folder, a .awp.zip, a FILE.py, a suite, or one manifest or agent file."),
    ],
) -> None:
    """Report every error and warning in a workflow."""
    from awp_celery.authoring.checking import find_problems
    from awp_celery.settings import load_settings

    problems = find_problems(path, load_settings())
    for problem in problems:
        show(str(problem))
    errors = sum(problem.severity == "error" for problem in problems)
    verdict = "not valid" if errors else "valid"
    show(f"{path} is {verdict}. Errors: {errors}. Warnings: {len(problems) - errors}.")
    raise typer.Exit(display.BAD_INPUT if errors else 0)


@app.command(
    epilog="Exit codes: 0 drawn, 1 bad input."
    "\n\nExample: awp-celery visualize examples/review --format mermaid"
)
def visualize(
    path: Workflow,
    drawing: Annotated[
        Drawing, Option("--format", help="Lines of text, or a Mermaid diagram.")
    ] = Drawing.ascii,
) -> None:
    """Draw a workflow's graph."""
    from awp_celery.authoring.diagrams import as_ascii, as_mermaid
    from awp_celery.authoring.parsing import manifest_at
    from awp_celery.settings import load_settings

    with _failing_as_awp_does():
        manifest = manifest_at(path, load_settings().limits)
        if "orchestration" not in manifest.model_fields_set:
            raise InvalidInput(f"{path} has nothing to draw. Give it an `orchestration` section.")
    draw = as_ascii if drawing is Drawing.ascii else as_mermaid
    show(draw(manifest.orchestration))


@app.command(
    epilog="Exit codes: 0 the level is met, 1 it is not met or the input is bad."
    "\n\nExample: awp-celery compliance examples/review --level A1"
)
def compliance(
    path: Workflow,
    level: Annotated[
        str,
        Option(
            metavar="A0..A4",
            help="The level to reach. The old names L0 to L5 work too.",
            autocompletion=lambda: ["A0", "A1", "A2", "A3", "A4"],
        ),
    ] = "A4",
) -> None:
    """Report a workflow's autonomy level."""
    from awp_celery.authoring.compliance import LEVELS, NUMBERS, assess, level_reached
    from awp_celery.fleet.submit.sources import workflow_at
    from awp_celery.settings import load_settings

    target = NUMBERS.get(level.upper())
    if target is None:
        raise typer.BadParameter(f"{level!r} is not one of {', '.join(NUMBERS)}.", param_hint="--level")
    with _failing_as_awp_does():
        workflow = workflow_at(path, load_settings().limits)
    checks = assess(workflow)
    reached = level_reached(checks)
    show(f"Workflow: {workflow.name}\nTarget:   {LEVELS[target]}")
    achieved = "no level" if reached is None else LEVELS[reached]
    show(f"Achieved: {achieved}\n")
    rows = [("[ok]" if each.passed else "[FAIL]", f"A{each.level} needs {each.needs}") for each in checks]
    show(display.table(rows))
    is_met = reached is not None and reached >= target
    raise typer.Exit(0 if is_met else 1)


@app.command(
    epilog="Exit codes: 0 written, 1 bad input.\n\nExample: awp-celery pack examples/review -o review.awp.zip"
)
def pack(
    folder: Annotated[Path, Argument(metavar="DIR", help="A workflow folder.")],
    output: Annotated[
        Path | None, Option("--output", "-o", help="The file to write. Otherwise DIR.awp.zip, beside DIR.")
    ] = None,
    force: Annotated[bool, Option("--force", help="Replace that file if it exists.")] = False,
) -> None:
    """Make a .awp.zip of a folder, without its secrets."""
    from awp_celery.authoring import packing
    from awp_celery.settings import load_settings

    with _failing_as_awp_does():
        show(str(packing.pack(folder, output, load_settings(), replace=force)))


@app.command(
    epilog="Exit codes: 0 written, 1 bad input.\n\nExample: awp-celery unpack review.awp.zip -o review"
)
def unpack(
    file: Annotated[Path, Argument(metavar="FILE", help="A .awp.zip, in either of AWP's layouts.")],
    output: Annotated[
        Path | None, Option("--output", "-o", help="The folder to write. Otherwise the workflow's name.")
    ] = None,
) -> None:
    """Check a .awp.zip and write out its files."""
    from awp_celery.authoring import packing
    from awp_celery.settings import load_settings

    with _failing_as_awp_does():
        folder, package = packing.unpack(file, output, load_settings().limits)
    if package.secrets:
        say(
            f"Left out, as secrets: {', '.join(package.secrets)}. Whoever packed them should change those keys."
        )
    show(str(folder))


@app.command(epilog="Example: awp-celery export examples/refunds.py -o refunds")
def export(
    file: Annotated[Path, Argument(metavar="FILE", help="A FILE.py, or FILE.py:name if it has several.")],
    output: Annotated[
        Path | None, Option("--output", "-o", help="The folder to write. Otherwise the workflow's name.")
    ] = None,
) -> None:
    """Write the folder that a Python workflow compiles to."""
    from awp_celery.authoring import exporting
    from awp_celery.settings import load_settings

    show(str(exporting.export(file, output, load_settings().limits)))


@app.command(epilog="Example: awp-celery deploy examples/review")
def deploy(folder: Workflow) -> None:
    """Register a workflow under its name, and print that name."""
    with awp_celery.Client() as client:
        show(client.deploy(folder))


@app.command(epilog="Example: awp-celery schema workflow > workflow.schema.json")
def schema(
    kind: Annotated[FileKind, Argument(help="workflow.awp.yaml, agent.awp.yaml or a suite file.")],
) -> None:
    """Print the JSON Schema of a YAML file, for an editor."""
    from awp_celery.definition.editor.schemas import schema_for

    show(display.as_json(schema_for(kind.value)))


@contextmanager
def _failing_as_awp_does() -> Iterator[None]:
    """Exit with 1 on bad input, as scripts written for the `awp` command expect. Our other commands give 2."""
    try:
        yield
    except InvalidInput as error:
        say(str(error))
        raise typer.Exit(1) from None
