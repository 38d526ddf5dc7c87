"""Scores a result by `observability.evaluation`, and says what follows from the score."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from awp_celery.definition import expressions
from awp_celery.definition.models.observability import Evaluation, Metric
from awp_celery.definition.workflow import Workflow
from awp_celery.engine.flow import Flow
from awp_celery.json_object import Json
from awp_celery.runlog import kinds
from awp_celery.runlog.event_data import EvaluationReport, FinalEval, MetricScore, StepEval, StepScore
from awp_celery.runlog.events import Ending, Kind, StepSpec
from awp_celery.runlog.fold import Facts
from awp_celery.runlog.graph_inputs import JudgeInput
from awp_celery.runlog.reasons import Reason

_FILES_JUDGED = 10


@dataclass(frozen=True, slots=True)
class Scored:
    report: EvaluationReport
    summary: str
    # This is set if the score ends the run.
    ending: Ending | None = None

    @property
    def wants_repair(self) -> bool:
        return self.report["action"] == "retry_with_repair"

    @property
    def feedback(self) -> str:
        """What the agent that repairs the result is told."""
        lines = [f"{self.summary} Improve the result where it fell short:"]
        for metric in self.report["metrics"]:
            if metric["score"] is not None and metric["score"] < 1:
                lines.append(f"- {metric['name']} scored {metric['score']:.2f}. {metric['detail']}".rstrip())
        return "\n".join(lines)


def action_for(score: float, config: Evaluation, repairs_used: int) -> str:
    """What AWP's thresholds and retry policy call for at this score."""
    thresholds, policy = config.thresholds, config.retry_policy
    if score >= thresholds.accept:
        return "accept"
    if score >= thresholds.retry or not policy.enabled:
        return "accept_with_warning"
    repairs_remain = repairs_used < policy.max_repairs
    if score >= thresholds.fail:
        return policy.actions.below_retry if repairs_remain else "accept_with_warning"
    return policy.actions.below_fail if repairs_remain else "fail_workflow"


def weighted_mean(metrics: Sequence[MetricScore]) -> float | None:
    """The mean of the scores, or None if no metric has weight or one that has weight lacks a score."""
    scores, weights = [], []
    for metric in metrics:
        if not metric["weight"]:
            continue
        if metric["score"] is None:
            return None
        scores.append(metric["score"] * metric["weight"])
        weights.append(metric["weight"])
    if not weights:
        return None
    # It is rounded, so that a score exactly at a threshold is not a hair below it.
    return float(round(sum(scores) / sum(weights), 6))


def measure(metric: Metric, names: Mapping[str, Any], facts: Facts) -> tuple[float, str]:
    """The score of a metric that needs no model, and what held it down. Its expressions may read `names`."""
    if metric.kind == "budget_utility":
        caps = facts.budget
        shares = [left / caps[resource] for resource, left in facts.unused().items() if caps[resource]]
        return round(min(shares, default=1.0), 6), "This is the share of the budget that is left."

    key = "expr" if metric.kind == "deterministic_test" else "assertions"
    given = metric.params.get(key) or []
    sources = given if isinstance(given, list | tuple) else [given]
    if not sources and metric.kind == "policy_score":
        return 1.0, ""
    if not sources:
        return 0.0, "It has nothing to test."
    verdicts = [_fault(str(source), names) for source in sources]
    faults = [fault for fault in verdicts if fault]
    return 1 - len(faults) / len(sources), " ".join(faults)


def _fault(source: str, names: Mapping[str, Any]) -> str | None:
    """Why the expression does not hold, or None if it does."""
    try:
        return None if expressions.evaluate(source, names) else f"`{source}` is false."
    except expressions.ExpressionError as error:
        return f"`{source}` cannot be worked out: {str(error)[:300]}."


class Evaluator:
    def __init__(self, flow: Flow, workflow: Workflow) -> None:
        self._flow = flow
        self._config = workflow.manifest.observability.evaluation
        # How many repairs there have been. The caller makes them, and counts them here.
        self.repairs = 0
        spec = flow.facts.spec
        asked = (self._config.enabled or spec.evaluate) and spec.stands_alone
        self.active = asked and bool(self._config.metrics)
        if asked and not self.active:
            flow.warn("Nothing is evaluated: observability.evaluation.metrics is empty. Add a metric.")

    async def conclude(self, iteration: int, result: Json) -> Scored:
        """Score the run's final result, and record the score."""
        metrics = await self._measure_all(f"eval-{iteration}", result, self._outputs())
        score = weighted_mean(metrics)
        action = "not_scored" if score is None else action_for(score, self._config, self.repairs)
        report = EvaluationReport(
            final_score=score, action=action, metrics=metrics, retries_used=self.repairs
        )
        threshold = self._config.thresholds.accept
        event: FinalEval = {"iteration": iteration, "hook": "final_answer", "threshold": threshold, **report}
        self._flow.record(f"eval:{iteration}", Kind.METRIC_EVAL, event)

        if score is None:
            unscored = next(each for each in metrics if each["weight"] and each["score"] is None)
            summary = f"The judge gave no score for {unscored['name']}: {unscored['detail']}"
            ending = self._flow.facts.stopping or Ending("partial", unscored["error"], summary)
            return Scored(report, summary, ending)
        summary = f"The evaluation scored {score:.2f}; {threshold:g} is accepted."
        if action == "fail_workflow":
            return Scored(report, summary, Ending("failed", Reason.EVAL_FAIL, summary))
        if action == "accept_with_warning":
            self._flow.warn(summary)
        return Scored(report, summary)

    async def score_steps(self, iteration: int, results: Mapping[str, Json]) -> dict[str, StepScore]:
        """Score the results of a round's delegates, by name. These scores are only noted, and decide nothing."""
        wanted = self._config.step_scores
        if not (self.active and wanted.enabled and "worker_result" in wanted.hooks):
            return {}
        measured = await self._flow.gather(
            self._measure_all(f"eval-{iteration}/{name}", result, {}) for name, result in results.items()
        )
        scores = {}
        for name, metrics in zip(results, measured, strict=True):
            scores[name] = StepScore(score=weighted_mean(metrics), metrics=metrics)
            event: StepEval = {
                "iteration": iteration,
                "hook": "worker_result",
                "worker_id": name,
                **scores[name],
            }
            self._flow.record(f"eval:{iteration}:{name}", Kind.METRIC_EVAL, event)
        return scores

    def _outputs(self) -> dict[str, str]:
        """By path, the digests of the newest files in output/."""
        made = self._flow.facts.files.worked_on()
        newest = [path for path in made if path.startswith("output/")][-_FILES_JUDGED:]
        return {path: made[path].digest for path in sorted(newest)}

    async def _measure_all(self, label: str, result: Json, files: dict[str, str]) -> list[MetricScore]:
        async def measure_one(index: int, metric: Metric) -> MetricScore:
            if metric.kind == "rubric_judge":
                return await self._judge(f"{label}/judge-{index}", metric, result, files)
            names = {"result": result, "state": self._flow.state}
            return _scored(metric, *measure(metric, names, self._flow.facts))

        numbered = enumerate(self._config.metrics)
        return await self._flow.gather(measure_one(index, metric) for index, metric in numbered)

    async def _judge(self, label: str, metric: Metric, result: Json, files: dict[str, str]) -> MetricScore:
        shown = JudgeInput(rubric=str(metric.params.get("rubric") or metric.name), result=result, files=files)
        # The step is named by what it is shown, so that after a `retry` a verdict is reused only for the same work.
        digest = hashlib.sha256(json.dumps(shown, sort_keys=True).encode()).hexdigest()[:8]
        spec = StepSpec(f"{label}-{digest}", kinds.JUDGE.name, "judge", [], input=shown)
        outcome = await self._flow.step(spec)
        if outcome.ok:
            return _scored(metric, outcome.output["score"], outcome.output.get("rationale", ""))
        return {**_scored(metric, None, outcome.message or ""), "error": outcome.reason}


def _scored(metric: Metric, score: float | None, detail: str) -> MetricScore:
    return MetricScore(name=metric.name, kind=metric.kind, weight=metric.weight, score=score, detail=detail)
