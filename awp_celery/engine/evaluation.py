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
from awp_celery.runlog.events import Ending, Kind, StepSpec
from awp_celery.runlog.fold import Facts
from awp_celery.runlog.reasons import Reason

_FILES_JUDGED = 10


@dataclass(frozen=True, slots=True)
class Scored:
    report: Json  # the state's `_evaluation`
    summary: str
    ending: Ending | None = None

    @property
    def wants_repair(self) -> bool:
        return bool(self.report["action"] == "retry_with_repair")

    @property
    def feedback(self) -> str:
        lines = [
            f"- {metric['name']} scored {metric['score']:.2f}. {metric['detail']}".rstrip()
            for metric in self.report["metrics"]
            if metric["score"] is not None and metric["score"] < 1
        ]
        return "\n".join([f"{self.summary} Improve the result where it fell short:", *lines])


def action_for(score: float, config: Evaluation, repairs_used: int) -> str:
    thresholds, policy = config.thresholds, config.retry_policy
    if score >= thresholds.accept:
        return "accept"
    if score >= thresholds.retry or not policy.enabled:
        return "accept_with_warning"
    repairs_remain = repairs_used < policy.max_repairs
    if score >= thresholds.fail:
        return policy.actions.below_retry if repairs_remain else "accept_with_warning"
    return policy.actions.below_fail if repairs_remain else "fail_workflow"


def weighted_mean(metrics: Sequence[Json]) -> float | None:
    """None if a metric that counts has no score."""
    counted = [metric for metric in metrics if metric["weight"]]
    if not counted or any(metric["score"] is None for metric in counted):
        return None
    total = sum(metric["score"] * metric["weight"] for metric in counted)
    # Rounded, so that a score exactly at a threshold is not a hair below it.
    return float(round(total / sum(metric["weight"] for metric in counted), 6))


def measure(metric: Metric, names: Mapping[str, Any], facts: Facts) -> tuple[float, str]:
    """The score of a metric that needs no model, and what held it down."""
    if metric.kind == "budget_utility":
        shares = [left / cap for resource, left in facts.unused().items() if (cap := facts.budget[resource])]
        return round(min(shares, default=1.0), 6), "This is the share of the budget that is left."
    given = metric.params.get("expr" if metric.kind == "deterministic_test" else "assertions") or []
    sources = given if isinstance(given, list | tuple) else [given]
    if not sources:
        return (1.0, "") if metric.kind == "policy_score" else (0.0, "It has nothing to test.")
    faults = [fault for source in sources if (fault := _fault(str(source), names))]
    return 1 - len(faults) / len(sources), " ".join(faults)


def _fault(source: str, names: Mapping[str, Any]) -> str | None:
    try:
        return None if expressions.evaluate(source, names) else f"`{source}` is false."
    except expressions.ExpressionError as error:
        return f"`{source}` cannot be worked out: {str(error)[:300]}."


class Evaluator:
    def __init__(self, flow: Flow, workflow: Workflow) -> None:
        self._flow = flow
        self._config = workflow.manifest.observability.evaluation
        # Counted by the caller, which makes them.
        self.repairs = 0
        spec = flow.facts.spec
        asked = (self._config.enabled or spec.evaluate) and spec.parent is None
        self.active = asked and bool(self._config.metrics)
        if asked and not self.active:
            flow.warn("Nothing is evaluated: observability.evaluation.metrics is empty. Add a metric.")

    async def conclude(self, iteration: int, result: Json) -> Scored:
        metrics = await self._measure_all(f"eval-{iteration}", result, self._outputs())
        score = weighted_mean(metrics)
        action = "not_scored" if score is None else action_for(score, self._config, self.repairs)
        report = {"final_score": score, "action": action, "metrics": metrics, "retries_used": self.repairs}
        event = {"iteration": iteration, "hook": "final_answer", **report}
        self._flow.record(f"eval:{iteration}", Kind.METRIC_EVAL, event)
        if score is None:
            unscored = next(each for each in metrics if each["weight"] and each["score"] is None)
            summary = f"The judge gave no score for {unscored['name']}: {unscored['detail']}"
            return Scored(
                report, summary, self._flow.facts.stopping or Ending("partial", unscored["error"], summary)
            )
        summary = f"The evaluation scored {score:.2f}; {self._config.thresholds.accept:g} is accepted."
        if action == "accept_with_warning":
            self._flow.warn(summary)
        return Scored(
            report,
            summary,
            Ending("failed", Reason.EVAL_FAIL, summary) if action == "fail_workflow" else None,
        )

    async def score_steps(self, iteration: int, results: Mapping[str, Json]) -> dict[str, Json]:
        """Annotations only: they decide nothing."""
        wanted = self._config.step_scores
        if not (self.active and wanted.enabled and "worker_result" in wanted.hooks):
            return {}
        measured = await self._flow.gather(
            self._measure_all(f"eval-{iteration}/{name}", result, {}) for name, result in results.items()
        )
        scores = {}
        for name, metrics in zip(results, measured, strict=True):
            scores[name] = {"score": weighted_mean(metrics), "metrics": metrics}
            event = {"iteration": iteration, "hook": "worker_result", "worker_id": name, **scores[name]}
            self._flow.record(f"eval:{iteration}:{name}", Kind.METRIC_EVAL, event)
        return scores

    def _outputs(self) -> Json:
        made = self._flow.facts.files.worked_on()
        newest = [path for path in made if path.startswith("output/")][-_FILES_JUDGED:]
        return {path: made[path].digest for path in sorted(newest)}

    async def _measure_all(self, label: str, result: Json, files: Json) -> list[Json]:
        async def one(index: int, metric: Metric) -> Json:
            about = {"name": metric.name, "kind": metric.kind, "weight": metric.weight}
            if metric.kind == "rubric_judge":
                return about | await self._judge(f"{label}/judge-{index}", metric, result, files)
            score, detail = measure(metric, {"result": result, "state": self._flow.state}, self._flow.facts)
            return about | {"score": score, "detail": detail}

        return await self._flow.gather(one(*each) for each in enumerate(self._config.metrics))

    async def _judge(self, label: str, metric: Metric, result: Json, files: Json) -> Json:
        shown = {"rubric": str(metric.params.get("rubric") or metric.name), "result": result, "files": files}
        # Named by what it is shown, so that after a `retry` a verdict is reused only for the same work.
        digest = hashlib.sha256(json.dumps(shown, sort_keys=True).encode()).hexdigest()[:8]
        outcome = await self._flow.step(
            StepSpec(f"{label}-{digest}", kinds.JUDGE.name, "judge", [], input=shown)
        )
        if not outcome.ok:
            return {"score": None, "detail": outcome.message or "", "error": outcome.reason}
        return {"score": outcome.output["score"], "detail": outcome.output.get("rationale", "")}
