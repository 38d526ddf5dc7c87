"""Whether a node runs, given how its dependencies ended."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from awp_celery.engine.events import Outcome
from awp_celery.spec.expressions import ExpressionError, evaluate
from awp_celery.spec.orchestration import Dependency, Node
from awp_celery.spec.workflow import Workflow


@dataclass(frozen=True, slots=True)
class Skip:
    reason: str | None
    message: str | None


def reason_to_skip(
    workflow: Workflow,
    node: Node,
    ended: Mapping[str, Outcome],
    state: Mapping[str, Any],
    warn: Callable[[str], None],
) -> Skip | None:
    if not node.enabled:
        return Skip("disabled", "The node has `enabled: false`.")
    conditional = workflow.manifest.orchestration.execution.mode == "conditional"
    for dependency in node.depends_on:
        skip = _unmet(workflow, dependency, ended[dependency.agent])
        # In conditional mode a pruned branch does not hold back a join that another branch reached.
        if skip and not (conditional and skip.reason == "dependency_skipped"):
            return skip
    if conditional and _all_skipped(node, ended):
        return Skip("dependency_skipped", "Every node it depends on was skipped.")
    for expression in filter(None, [node.when, *(dependency.when for dependency in node.depends_on)]):
        try:
            if not evaluate(expression, {"state": state}):
                return Skip("condition_false", f"`{expression}` is false.")
        except ExpressionError as error:
            warn(f"Node {node.id} runs because its condition `{expression}` cannot be evaluated: {error}")
    return None


def _unmet(workflow: Workflow, dependency: Dependency, parent: Outcome) -> Skip | None:
    name = dependency.agent
    if dependency.condition == "always":
        return None
    if dependency.condition == "failure":
        failed = parent.status == "failed"
        return None if failed else Skip("condition_false", f"It runs only when {name} fails.")
    blocks = parent.status == "failed" and workflow.on_failure(workflow.nodes[name]) == "skip_dependents"
    if (
        blocks
        or parent.reason == "dependency_failed"
        or (dependency.condition == "success" and not parent.ok)
    ):
        pruned = parent.status == "skipped" and parent.reason != "dependency_failed"
        return Skip("dependency_skipped" if pruned else "dependency_failed", f"{name} did not complete.")
    return None


def _all_skipped(node: Node, ended: Mapping[str, Outcome]) -> bool:
    return bool(node.depends_on) and all(
        ended[dependency.agent].status == "skipped" and dependency.condition != "always"
        for dependency in node.depends_on
    )
