"""Rules that a manifest must meet on its own."""

from awp_celery.definition.checks.graph import check_graph
from awp_celery.definition.checks.naming import (
    check_described,
    check_protocol_version,
    check_version,
    check_workflow_name,
)
from awp_celery.definition.checks.phase import check_phases
from awp_celery.definition.checks.tool import check_declared_tools, check_sandbox
from awp_celery.definition.models.manifest import Manifest
from awp_celery.definition.models.observability import Evaluation
from awp_celery.definition.models.orchestration import Orchestration
from awp_celery.definition.models.state import State
from awp_celery.definition.syntax import rule_names
from awp_celery.definition.syntax.report import Source

_SECTIONS_OF_ENGINE = {
    "dag": ("graph", "subworkflows", "degradation"),
    "delegation_loop": ("delegation_loop",),
}
_DESCRIPTION_CHARS = 500
_USUAL_DEPTH = 5
_MAX_DEPTH = 10
_RESERVED_STATE = ("_meta", "_errors", "_trace", "_workflow")
_EVALUATION = ("observability", "evaluation")


def check_manifest(manifest: Manifest, source: Source) -> None:
    _check_metadata(manifest, source)
    _check_engine(manifest.orchestration, source)
    _check_degradation(manifest.orchestration, source)
    _check_depth(manifest.orchestration.delegation_loop.budget.max_depth, source)
    check_graph(manifest, source)
    check_phases(manifest.orchestration, source)
    _check_state(manifest.state, source)
    _check_evaluation(manifest.observability.evaluation, source)
    check_declared_tools(manifest.custom_tools, source, "custom_tools")
    check_sandbox(manifest.sandbox, source, "sandbox")


def check_has_work(orchestration: Orchestration, source: Source) -> None:
    if orchestration.engine == "dag" and not orchestration.graph and not orchestration.phases:
        source.at("orchestration", "graph").error(
            rule_names.NO_NODES,
            "The workflow has nothing to run.",
            "List nodes under `orchestration.graph`, or set `orchestration.engine: delegation_loop`.",
        )


def _check_metadata(manifest: Manifest, source: Source) -> None:
    check_protocol_version(manifest.awp, source, "awp")
    check_workflow_name(manifest.workflow.name, source)
    check_version(manifest.workflow.version, source.at("workflow", "version"))
    check_described(source, "workflow", ("version", "description"))
    for name, value in manifest.workflow.env.defaults.items():
        if not name or "=" in name or "\0" in name + value:
            message = f"{name!r} and its default cannot be an environment variable."
            source.at("workflow", "env").error(rule_names.VALUE, message, "Leave out `=` and NUL characters.")
    if len(manifest.workflow.description) > _DESCRIPTION_CHARS:
        source.at("workflow", "description").breach(
            rule_names.VALUE,
            f"The description is longer than {_DESCRIPTION_CHARS} characters.",
            "Shorten it.",
        )


def _check_engine(orchestration: Orchestration, source: Source) -> None:
    """Warn of each section that is filled in for the engine that was not chosen."""
    other_engine = "delegation_loop" if orchestration.engine == "dag" else "dag"
    for unused in _SECTIONS_OF_ENGINE[other_engine]:
        if unused in orchestration.model_fields_set and getattr(orchestration, unused):
            source.at("orchestration", unused).warn(
                rule_names.NO_EFFECT,
                f"`orchestration.{unused}` has no effect under the engine `{orchestration.engine}`.",
                f"Remove it, or set `orchestration.engine: {other_engine}`.",
            )


def _check_degradation(orchestration: Orchestration, source: Source) -> None:
    for index, rule in enumerate(orchestration.degradation):
        if rule.fallback == "cached_results":
            message = "`cached_results` has no effect: no result is cached between runs."
            source.at("orchestration", "degradation", index).warn(
                rule_names.NO_EFFECT, message, "Name an agent."
            )


def _check_depth(depth: int, source: Source) -> None:
    place = source.at("orchestration", "delegation_loop", "budget", "max_depth")
    if depth > _MAX_DEPTH:
        place.error(
            rule_names.DEPTH_LIMIT, f"`max_depth` is {depth}, and AWP allows {_MAX_DEPTH}.", "Lower it."
        )
    elif depth > _USUAL_DEPTH:
        message = f"`max_depth` is {depth}, which leaves the deepest managers very little budget."
        place.warn(rule_names.DEPTH_LIMIT, message, f"Keep it at {_USUAL_DEPTH} or below.")


def _check_state(state: State, source: Source) -> None:
    for section, values in (("initial", state.initial), ("auto_inject", state.auto_inject)):
        for key in _RESERVED_STATE:
            if key in values:
                message = f"The state key `{key}` belongs to the runtime."
                source.at("state", section, key).error(rule_names.RESERVED_STATE, message, "Rename it.")


def _check_evaluation(evaluation: Evaluation, source: Source) -> None:
    thresholds = evaluation.thresholds
    if not thresholds.accept >= thresholds.retry >= thresholds.fail:
        source.at(*_EVALUATION, "thresholds").error(
            rule_names.THRESHOLDS,
            f"The thresholds are out of order: {thresholds.accept}, {thresholds.retry}, {thresholds.fail}.",
            "Keep accept >= retry >= fail.",
        )
    if evaluation.metrics and not any(metric.weight for metric in evaluation.metrics):
        source.at(*_EVALUATION, "metrics").error(
            rule_names.METRIC_WEIGHTS, "Every metric has weight 0.", "Give at least one a positive weight."
        )
