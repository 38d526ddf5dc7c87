"""Asks for trials, and tells a measurement from an interruption."""

from collections.abc import Iterable

from awp_celery.engine.flow import Flow
from awp_celery.runlog import kinds
from awp_celery.runlog.events import Ending, Outcome, StepSpec
from awp_celery.runlog.improvement import TrialInput


def trial_step(step_id: str, order: list[int], given: TrialInput, name: str | None = None) -> StepSpec:
    """The step of one trial. If its outcome is whole, the output is a `TrialResult`."""
    return StepSpec(step_id, kinds.TRIAL.name, name or step_id, order, input=given)


def interruption(flow: Flow, outcomes: Iterable[Outcome]) -> Ending | None:
    """The run's ending if one of these trials gave no measurement, and otherwise None."""
    for outcome in outcomes:
        if not outcome.whole:
            return flow.facts.stopping or Ending("partial", outcome.reason, outcome.message)
    return None
