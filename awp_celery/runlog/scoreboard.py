"""The losses of an improvement run so far, in one shape for both kinds. The terminal and the console show this."""

from collections.abc import Iterator, Mapping
from typing import Any, TypedDict

from awp_celery.runlog.artifacts import Change, EpochTask
from awp_celery.runlog.improvement import REFINEMENT, Refinement
from awp_celery.runlog.optimization import OPTIMIZATION, Epoch, Optimization, TaskRun

# The state entries that a scoreboard is made from.
ENTRIES = (REFINEMENT, OPTIMIZATION)


class Line(TypedDict):
    """The seed or an iteration of a refinement, or an epoch of an optimization."""

    label: str
    # An epoch has the mean loss of its tasks, if they were all measured.
    loss: float | None
    # An epoch has no run of its own.
    run_id: str | None
    # It has the best files so far, or is the first epoch with the best prompts.
    is_best: bool
    # Only of an epoch.
    tasks: list[EpochTask]
    # What else is to be said of it, in sentences.
    remarks: list[str]


def scoreboard(state: Mapping[str, Any]) -> list[Line]:
    """The lines for an improvement run's state, oldest first."""
    if REFINEMENT in state:
        return list(_iterations(state[REFINEMENT]))
    if optimization := state.get(OPTIMIZATION):
        return [_epoch(each, optimization) for each in optimization["epochs"]]
    return []


def _iterations(refinement: Refinement) -> Iterator[Line]:
    def line(label: str, run_id: str, loss: float, remarks: list[str]) -> Line:
        is_best = run_id == refinement["best_run_id"]
        return Line(label=label, loss=loss, run_id=run_id, is_best=is_best, tasks=[], remarks=remarks)

    yield line("Seed", refinement["seed_run_id"], refinement["seed_loss"], [])
    for each in refinement["iterations"]:
        remarks = []
        if each["status"] != "complete":
            remarks.append(f"It ended {each['status']} ({each['reason']}).")
        if not each["changed_files"]:
            remarks.append("It changed no file.")
        yield line(f"Iteration {each['k']}", each["run_id"], each["loss"], remarks)


def _epoch(epoch: Epoch, optimization: Optimization) -> Line:
    remarks = [change_in_words(change) for change in epoch["events"]]
    proposal = epoch["proposal"]
    if proposal and proposal["status"] == "proposed":  # Any other is among the run's warnings.
        remarks.append(proposal["message"])
    return Line(
        label=f"Epoch {epoch['epoch']}",
        loss=epoch["mean_loss"],
        run_id=None,
        # With one epoch there is nothing to be better than.
        is_best=optimization["max_epochs"] > 1 and epoch["epoch"] == optimization["best_epoch"],
        tasks=[_task(task, repeats=optimization["repeats"]) for task in epoch["tasks"]],
        remarks=remarks,
    )


def _task(task: TaskRun, repeats: int) -> EpochTask:
    name = task["name"]
    if repeats > 1:
        name += f" ({task['repeat']})"
    if task["held_out"]:
        name += ", held out"
    return EpochTask(name=name, run_id=task["run_id"], status=task["status"], loss=task["loss"])


def change_in_words(change: Change) -> str:
    verdict = "Kept" if change["type"] == "update" else "Dropped"
    version = "" if change["to_version"] is None else f" (v{change['to_version']})"
    return f"{verdict} a change to {change['artifact']}{version}: {change['reason']}"
