"""What an epoch's measurements mean: whether its candidate is kept, and what the proposer may see and change."""

from collections.abc import Sequence
from statistics import fmean

from awp_celery.engine.improve import noise
from awp_celery.runlog import artifacts
from awp_celery.runlog.artifacts import Change
from awp_celery.runlog.improvement import TrialResult
from awp_celery.runlog.optimization import Candidate, PlannedTask, ShownTask

_PLACES = 4
_MOST_TASKS_SHOWN = 20

# For each task, the result of each repeat.
Measurement = Sequence[Sequence[TrialResult]]


def mean_loss(*measurements: Measurement) -> float:
    losses = [run["loss"]["total"] for each in measurements for runs in each for run in runs]
    return round(fmean(losses), _PLACES)


def verdict_on(candidate: Candidate, before: Measurement, after: Measurement) -> Change:
    """Keep or drop a candidate, given the measurements without it and with it."""
    # A milder critic lowers the loss and improves nothing. So a rubric is judged by the evaluation's part alone.
    is_rubric = candidate["artifact"] == artifacts.CRITIQUE_RUBRIC
    tasks = [
        noise.Losses(_losses(without, only_eval=is_rubric), _losses(with_it, only_eval=is_rubric))
        for without, with_it in zip(before, after, strict=True)
    ]
    judging = [tasks[index] for index in noise.judges(len(tasks))]
    comparison = noise.compare(judging)
    helps_the_suite = sum(fmean(task.before) - fmean(task.after) for task in tasks) > 0

    what = "The evaluation's part of the loss" if is_rubric else "The mean loss"
    where = f" on the {len(judging)} held-out tasks" if len(judging) < len(tasks) else ""
    moved = f"{what} {'rose' if comparison.gain < 0 else 'fell'} by {abs(comparison.gain):.4f}{where}"
    luck = f"luck alone does as well with a chance of {comparison.chance:.2g}"
    if comparison.gain < 0:
        reason = f"{moved}."
    elif not comparison.is_large_enough:
        reason = f"{moved}, and {noise.LEAST_GAIN:g} is needed."
    elif not comparison.beats_noise:
        reason = f"{moved}, but {luck}, which is above {noise.MOST_CHANCE:g}. More repeats can show a smaller gain."
    elif not helps_the_suite:
        reason = f"{moved}, but the other tasks lost more."
    else:
        reason = f"{moved}, and {luck}."
    return Change(
        type="update" if comparison.beats_noise and helps_the_suite else "dropped",
        artifact=candidate["artifact"],
        from_version=candidate["parent"],
        to_version=candidate["version"],
        reason=reason,
        rationale=candidate["rationale"],
    )


def _losses(runs: Sequence[TrialResult], *, only_eval: bool) -> list[float]:
    return [run["loss"]["eval"] if only_eval else run["loss"]["total"] for run in runs]


def changeable(measurement: Measurement) -> list[str]:
    """The artifacts for which a next epoch could show a gain: those that the judging tasks had in their prompts."""
    runs = [run for index in noise.judges(len(measurement)) for run in measurement[index]]
    used = {name for run in runs for name in run["artifacts"]}
    if all(run["loss"]["eval_score"] is None for run in runs):
        used.discard(artifacts.CRITIQUE_RUBRIC)
    return [name for name in artifacts.NAMES if name in used]


def shown_tasks(tasks: Sequence[PlannedTask], measurement: Measurement) -> list[ShownTask]:
    """The worst of the tasks that are not held out, worst first."""
    held_out = set(noise.held_out(len(tasks)))
    shown = []
    for index, (task, runs) in enumerate(zip(tasks, measurement, strict=True)):
        if index in held_out:
            continue
        worst = max(runs, key=lambda run: run["loss"]["total"])
        shown.append(
            ShownTask(
                name=task["name"],
                task=task["trial"]["task"],
                mean_loss=mean_loss([runs]),
                status=worst["status"],
                message=worst["message"],
                loss=worst["loss"],
                feedback=worst["feedback"],
            )
        )
    return sorted(shown, key=lambda task: -task["mean_loss"])[:_MOST_TASKS_SHOWN]
