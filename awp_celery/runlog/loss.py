"""The loss of a run that has ended: one number for how well it went, by AWP's formula. Lower is better.

Two runs that did the same work have the same loss, however busy the fleet was. So where AWP counts the share of the
time limit that is left, we count time only if it ran out.
"""

from dataclasses import dataclass, replace

from awp_celery.read_only import as_dict
from awp_celery.runlog.events import Ending
from awp_celery.runlog.fold import Facts
from awp_celery.runlog.gates import USUAL_MAX_REJECTIONS
from awp_celery.runlog.reasons import Reason
from awp_celery.runlog.standing import standing_critiques

_PLACES = 4
# What stands in for a score that nobody gave.
_UNSCORED = 0.5
_COST_OF_STATUS = {"complete": 0.0, "partial": 0.5, "failed": 1.0, "cancelled": 1.0}
_COUNTED_RESOURCES = ("loops", "workers", "tokens", "tool_calls")
# A run that failed for one of these has broken down. Its missing scores must not rank it above poor work.
_CRASHES = {
    Reason.CRASHED,
    Reason.WORKER_LOST,
    Reason.LOAD_ERROR,
    Reason.REPLAY_DIVERGED,
    Reason.EXECUTOR_REFUSED,
    Reason.PROVIDER_ERROR,
    Reason.CIRCUIT_OPEN,
    Reason.NO_PRICE,
    Reason.REFUSED,
    Reason.INVALID_WORKFLOW,
    Reason.INTERNAL_ERROR,
}


@dataclass(frozen=True, slots=True)
class Weights:
    """The most that each part can add to a loss. The names and the defaults are AWP's, and they need not sum to 1."""

    eval: float = 0.4
    critique: float = 0.3
    gate_rejections: float = 0.15
    budget: float = 0.05
    status: float = 0.1


USUAL_WEIGHTS = Weights()


@dataclass(frozen=True, slots=True, kw_only=True)
class Loss:
    """How well a run went. Lower is better."""

    total: float
    """The sum of the five parts below, each of which is already multiplied by its weight."""
    eval: float
    """The part for what the evaluation's score falls short by."""
    critique: float
    """The part for what the critics' score falls short by."""
    gate_rejections: float
    """The part for the answers that gates rejected."""
    budget: float
    """The part for the share that was used of the fullest cap."""
    status: float
    """The part for the status with which the run ended."""
    eval_score: float | None = None
    """The evaluation's score, from 0 to 1. If there is none, it counts as 0.5."""
    critique_score: float | None = None
    """The critics' score, from 0 to 1. If there is none, it counts as 0.5."""
    rejections: int = 0
    """How many answers the gates rejected."""
    crashed: bool = False
    """Whether the run broke down, so that each part is at its worst."""


def loss_of(facts: Facts, weights: Weights | None = None) -> Loss:
    """The loss of a run that has ended. It reads none of the values that an outline leaves out.

    A trial's run has the weights that its trial was given, unless others are.
    """
    trial = facts.spec.trial
    weights = weights or (Weights(**trial.get("weights", {})) if trial else USUAL_WEIGHTS)
    ending = facts.ending
    assert ending is not None, "A run has no loss until it has ended."
    if _has_crashed(facts, ending):
        return worst_loss(weights)
    eval_score = _eval_score(facts)
    critique_score = _mean([each.critique["score"] for each in standing_critiques(facts)])
    parts = _rounded_parts(
        Weights(
            eval=weights.eval * _shortfall(eval_score),
            critique=weights.critique * _shortfall(critique_score),
            gate_rejections=weights.gate_rejections * _share_of_rejections(facts),
            budget=weights.budget * _share_spent(facts, ending),
            status=weights.status * _COST_OF_STATUS[ending.status],
        )
    )
    rejections = len(facts.scores.rejections)
    return replace(parts, eval_score=eval_score, critique_score=critique_score, rejections=rejections)


def worst_loss(weights: Weights = USUAL_WEIGHTS) -> Loss:
    """The loss of a run that crashed, which is the sum of the weights."""
    return replace(_rounded_parts(weights), crashed=True)


def _rounded_parts(parts: Weights) -> Loss:
    rounded = {name: round(part, _PLACES) for name, part in as_dict(parts).items()}
    return Loss(total=round(sum(rounded.values()), _PLACES), **rounded)


def _has_crashed(facts: Facts, ending: Ending) -> bool:
    if ending.status != "failed":
        return False
    if ending.reason == Reason.ABORTED:
        return any(step.status == "failed" and step.reason in _CRASHES for step in facts.steps.values())
    return ending.reason in _CRASHES


def _eval_score(facts: Facts) -> float | None:
    """The score of the final result, or else the mean score of the delegates' results."""
    final = facts.scores.final
    if final and final["final_score"] is not None:
        return final["final_score"]
    return _mean(list(facts.scores.of_delegates.values()))


def _mean(scores: list[float]) -> float | None:
    return round(sum(scores) / len(scores), _PLACES) if scores else None


def _shortfall(score: float | None) -> float:
    return 1 - (_UNSCORED if score is None else min(1.0, max(0.0, score)))


def _share_of_rejections(facts: Facts) -> float:
    rejections = list(facts.scores.rejections.values())
    if not rejections:
        return 0.0
    allowed = rejections[-1].get("max_rejected_completions") or USUAL_MAX_REJECTIONS
    return min(1.0, len(rejections) / allowed)


def _share_spent(facts: Facts, ending: Ending) -> float:
    """The share that is gone of the cap that is most used."""
    trial = facts.spec.trial
    caps = trial["yardstick"] if trial else facts.budget
    ran_out_of_time = facts.stopping is not None and facts.stopping.reason == Reason.TIMEOUT
    if ran_out_of_time and ending.status != "complete":
        return 1.0
    shares = [facts.used[name] / caps[name] for name in _COUNTED_RESOURCES if caps.get(name)]
    return min(1.0, max(shares, default=0.0))
