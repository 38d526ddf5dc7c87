"""The commands that show the history of a suite's prompts, and go back in it."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

import awp_celery
from awp_celery.cli import display
from awp_celery.cli.display import say, show
from awp_celery.cli.parameters import AsJson

if TYPE_CHECKING:
    from awp_celery.suite_history import Epoch, SuiteReport

app = typer.Typer()

Owner = Annotated[str | None, Option(metavar="NAME", help="The tenant that the suite was run for.")]


@app.command(epilog="Example: awp-celery optimize-inspect reports --artifact worker_pitfalls")
def optimize_inspect(
    suite: Annotated[str | None, Argument(metavar="[SUITE]", help="The `name` in a suite's file.")] = None,
    artifact: Annotated[
        str | None, Option(metavar="NAME", help="Show only the versions of this artifact.")
    ] = None,
    tenant: Owner = None,
    as_json: AsJson = False,
) -> None:
    """List the suites, or show one's epochs and how its prompts have changed."""
    with awp_celery.Client() as client:
        reports = client.optimize_inspect(suite, artifact=artifact, tenant=tenant)
    if as_json:
        show(display.as_json(reports if suite is None else reports[0]))
    elif not reports:
        whose = f"the tenant {tenant}" if tenant else "runs with no tenant. A tenant's suites need --tenant"
        say(f"`awp-celery optimize` has recorded no suite for {whose}.")
    elif artifact is not None:
        show("\n\n".join(block for report in reports for block in _artifact_blocks(report, artifact)))
    elif suite is None:
        show(_suites_table(reports))
    else:
        show("\n\n".join(_suite_blocks(reports[0])))


@app.command(epilog="Example: awp-celery optimize-rollback worker_pitfalls 0 --suite reports")
def optimize_rollback(
    name: Annotated[str, Argument(metavar="NAME", help="An artifact, such as worker_pitfalls.")],
    version: Annotated[int, Argument(metavar="VERSION", help="Its number. 0 is the built-in text.")],
    suite: Annotated[str, Option("--suite", metavar="SUITE", help="The `name` in a suite's file.")],
    tenant: Owner = None,
) -> None:
    """Make another version of a prompt the active one. Runs that have begun keep theirs."""
    with awp_celery.Client() as client:
        was_active = client.optimize_rollback(name, version, suite=suite, tenant=tenant)
    if was_active == version:
        say(f"Version {version} of {name} is active in {suite} already.")
    else:
        say(f"Version {version} of {name} is now active in {suite}, in place of version {was_active}.")


def _suites_table(reports: list["SuiteReport"]) -> str:
    rows = [("SUITE", "EPOCHS", "LAST MEAN LOSS", "ACTIVE PROMPTS")]
    for report in reports:
        epochs = report["epochs"]
        last_loss = _loss(epochs[-1]["mean_loss"] if epochs else None)
        rows.append((report["suite"], str(len(epochs)), last_loss, display.versions_text(report["active"])))
    return display.table(rows)


def _suite_blocks(report: "SuiteReport") -> Iterator[str]:
    yield f"Suite {report['suite']}. Active prompts: {display.versions_text(report['active'])}."
    yield from map(_epoch_text, report["epochs"])
    for name in report["versions"]:
        yield from _diffs(report, name)


def _artifact_blocks(report: "SuiteReport", name: str) -> Iterator[str]:
    yield f"Suite {report['suite']}. Version {report['active'][name]} of {name} is active."
    yield f"=== {name} v0, built in ===\n{report['versions'][name][0]['text'] or '(empty)'}"
    yield from _diffs(report, name)


def _diffs(report: "SuiteReport", name: str) -> Iterator[str]:
    for each in report["versions"][name][1:]:
        mark = " (active)" if each["active"] else ""
        made = f"made by run {each['run_id']} at {each['created']:%Y-%m-%d %H:%M} UTC"
        yield f"=== {name} v{each['version']}{mark}, {made} ===\n{each['diff']}"


def _epoch_text(epoch: "Epoch") -> str:
    from awp_celery.runlog.scoreboard import change_in_words

    rows = [("TASK", "STATUS", "LOSS", "RUN")]
    for task in epoch["tasks"]:
        rows.append((task["name"], task["status"], _loss(task["loss"]), task["run_id"] or ""))
    lines = [
        f"=== Epoch {epoch['epoch']} of run {epoch['run_id']}, {epoch['at']:%Y-%m-%d %H:%M} UTC ===",
        f"Mean loss {_loss(epoch['mean_loss'])}. Prompts: {display.versions_text(epoch['artifacts'])}.",
        display.table(rows),
    ]
    return "\n".join([*lines, *map(change_in_words, epoch["events"])])


def _loss(loss: float | None) -> str:
    return "-" if loss is None else f"{loss:.4f}"
