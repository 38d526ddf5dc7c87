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
    """The skip of a node whose dependency a cap or a provider cut short."""
    return Skip(Reason.DEPENDENCY_FAILED, f"{dependency} was cut short, and `retry` goes on from there.")


def reason_to_skip(
    workflow: Workflow,
    node: Node,
    ended: Mapping[str, Outcome],
    state: Mapping[str, Any],
    warn: Callable[[str], None],
) -> Skip | None:
    """Why the node is skipped, or None if it runs. All of its dependencies are in `ended`."""
    if not node.enabled:
        return Skip(Reason.DISABLED, "The node has `enabled: false`.")
    if skip := _pruned(workflow, node, ended):
        return skip

    is_conditional = workflow.manifest.orchestration.execution.mode == "conditional"
    for dependency in node.depends_on:
        skip = _unmet(workflow, dependency, ended[dependency.agent])
        if skip is None:
            continue
        # In conditional mode a pruned branch does not hold back a join that another branch reached.
        if not (is_conditional and skip.reason == Reason.DEPENDENCY_SKIPPED):
            return skip
    if is_conditional and _follows_only(node, ended, lambda parent: parent.status == "skipped"):
        return Skip(Reason.DEPENDENCY_SKIPPED, "Every node it depends on was skipped.")

    conditions = [node.when, *(dependency.when for dependency in node.depends_on)]
    for expression in filter(None, conditions):
        try:
            if not evaluate(expression, {"state": state}):
                return Skip(Reason.CONDITION_FALSE, f"`{expression}` is false.")
        except ExpressionError as error:
            warn(f"Node {node.id} runs because its condition `{expression}` cannot be evaluated: {error}")
    return None


def _pruned(workflow: Workflow, node: Node, ended: Mapping[str, Outcome]) -> Skip | None:
    """The skip of a node that lies on a branch which a `classify` node did not choose."""
    for dependency in node.depends_on:
        name = dependency.agent
        branches = workflow.nodes[name].branches
        if not any(node.id in branch for branch in branches.values()):
            continue
        classifier = ended[name]
        if classifier.status == "failed":
            return Skip(Reason.DEPENDENCY_FAILED, f"{name} gave no label.")
        if not classifier.ok or node.id not in branches[classifier.output["label"]]:
            return Skip(Reason.PRUNED, f"{name} did not choose this branch.")
    if _follows_only(node, ended, lambda parent: parent.reason == Reason.PRUNED):
        return Skip(Reason.PRUNED, "It follows only branches that were not chosen.")
    return None


def _unmet(workflow: Workflow, dependency: Dependency, parent: Outcome) -> Skip | None:
    """The skip that one dependency calls for, given the outcome of the node that it names."""
    name = dependency.agent
    has_failed = parent.status == "failed"
    if dependency.condition == "always":
        return None
    if dependency.condition == "failure":
        return None if has_failed else Skip(Reason.CONDITION_FALSE, f"It runs only when {name} fails.")
    if parent.blocks:
        return cut_short(name)

    skips_dependents = has_failed and workflow.on_failure(workflow.nodes[name]) == "skip_dependents"
    always_holds_back = parent.reason in (Reason.QUARANTINE_REFUSED, Reason.DEPENDENCY_FAILED)
    lacks_success = dependency.condition == "success" and not parent.ok
    if not (skips_dependents or always_holds_back or lacks_success):
        return None
    was_left_out = parent.status == "skipped" and parent.reason != Reason.DEPENDENCY_FAILED
    reason = Reason.DEPENDENCY_SKIPPED if was_left_out else Reason.DEPENDENCY_FAILED
    return Skip(reason, f"{name} did not complete.")


def _follows_only(node: Node, ended: Mapping[str, Outcome], is_such: Callable[[Outcome], bool]) -> bool:
    """Whether the node has dependencies, all of which ended in such a way, and none of which it follows `always`."""
    if not node.depends_on:
        return False
    return all(is_such(ended[each.agent]) and each.condition != "always" for each in node.depends_on)
