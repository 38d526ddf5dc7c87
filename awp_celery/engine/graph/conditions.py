"""Whether a node runs, given how its dependencies ended."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from awp_celery.definition.expressions import ExpressionError, evaluate
from awp_celery.definition.models.orchestration import Dependency, Node
from awp_celery.definition.workflow import Workflow
from awp_celery.runlog.events import Outcome
from awp_celery.runlog.reasons import Reason

# Skips that the workflow asked for. Any other one leaves work for `retry` to do.
INTENDED_SKIPS = (Reason.DISABLED, Reason.CONDITION_FALSE, Reason.DEPENDENCY_SKIPPED, Reason.PRUNED)


@dataclass(frozen=True, slots=True)
class Skip:
    reason: str | None
    message: str | None


def cut_short(dependency: str) -> Skip:
    return Skip(Reason.DEPENDENCY_FAILED, f"{dependency} was cut short, and `retry` goes on from there.")


def reason_to_skip(
    workflow: Workflow,
    node: Node,
    ended: Mapping[str, Outcome],
    state: Mapping[str, Any],
    warn: Callable[[str], None],
) -> Skip | None:
    if not node.enabled:
        return Skip(Reason.DISABLED, "The node has `enabled: false`.")
    conditional = workflow.manifest.orchestration.execution.mode == "conditional"
    if skip := _pruned(workflow, node, ended):
        return skip
    for dependency in node.depends_on:
        skip = _unmet(workflow, dependency, ended[dependency.agent])
        # In conditional mode a pruned branch does not hold back a join that another branch reached.
        if skip and not (conditional and skip.reason == Reason.DEPENDENCY_SKIPPED):
            return skip
    if conditional and _all_skipped(node, ended):
        return Skip(Reason.DEPENDENCY_SKIPPED, "Every node it depends on was skipped.")
    for expression in filter(None, [node.when, *(dependency.when for dependency in node.depends_on)]):
        try:
            if not evaluate(expression, {"state": state}):
                return Skip(Reason.CONDITION_FALSE, f"`{expression}` is false.")
        except ExpressionError as error:
            warn(f"Node {node.id} runs because its condition `{expression}` cannot be evaluated: {error}")
    return None


def _pruned(workflow: Workflow, node: Node, ended: Mapping[str, Outcome]) -> Skip | None:
    for name in (dependency.agent for dependency in node.depends_on):
        branches, parent = workflow.nodes[name].branches, ended[name]
        if not any(node.id in names for names in branches.values()):
            continue
        if parent.status == "failed":
            return Skip(Reason.DEPENDENCY_FAILED, f"{name} gave no label.")
        if not parent.ok or node.id not in branches[parent.output["label"]]:
            return Skip(Reason.PRUNED, f"{name} did not choose this branch.")
    if node.depends_on and all(
        ended[each.agent].reason == Reason.PRUNED and each.condition != "always" for each in node.depends_on
    ):
        return Skip(Reason.PRUNED, "It follows only branches that were not chosen.")
    return None


def _unmet(workflow: Workflow, dependency: Dependency, parent: Outcome) -> Skip | None:
    name = dependency.agent
    if dependency.condition == "always":
        return None
    if dependency.condition == "failure":
        failed = parent.status == "failed"
        return None if failed else Skip(Reason.CONDITION_FALSE, f"It runs only when {name} fails.")
    if parent.blocks:
        return cut_short(name)
    blocks = parent.status == "failed" and workflow.on_failure(workflow.nodes[name]) == "skip_dependents"
    blocks |= parent.reason == Reason.QUARANTINE_REFUSED
    if (
        blocks
        or parent.reason == Reason.DEPENDENCY_FAILED
        or (dependency.condition == "success" and not parent.ok)
    ):
        pruned = parent.status == "skipped" and parent.reason != Reason.DEPENDENCY_FAILED
        return Skip(
            Reason.DEPENDENCY_SKIPPED if pruned else Reason.DEPENDENCY_FAILED, f"{name} did not complete."
        )
    return None


def _all_skipped(node: Node, ended: Mapping[str, Outcome]) -> bool:
    return bool(node.depends_on) and all(
        ended[dependency.agent].status == "skipped" and dependency.condition != "always"
        for dependency in node.depends_on
    )
