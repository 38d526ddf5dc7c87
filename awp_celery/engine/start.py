"""What a run starts with: its state, and the terms that it takes from its files."""

from collections.abc import Mapping
from typing import Any

from awp_celery.definition.workflow import Workflow
from awp_celery.engine.caps import LARGEST_CAP
from awp_celery.runlog.events import Json


def initial_state(
    workflow: Workflow, task: str, given: Mapping[str, Any], run_id: str, timestamp: str
) -> Json:
    declared = workflow.manifest.state
    state = {**declared.initial, **given, "task": task}
    for name, value in declared.auto_inject.items():
        if isinstance(value, str):
            value = value.replace("{{RUN_ID}}", run_id)
            value = value.replace("{{TIMESTAMP}}", timestamp).replace("${now}", timestamp)
        state.setdefault(name, value)
    return state


def growth_quotas(workflow: Workflow, budget: Mapping[str, int]) -> dict[str, int]:
    growth = workflow.manifest.orchestration.growth
    quotas = growth.model_dump(exclude={"budget_fraction"}, exclude_none=True)
    if "budget_fraction" in growth.model_fields_set:
        quotas["budget_percent"] = round(growth.budget_fraction * 100)
    if not workflow.loop:
        quotas["counts_as_runs"] = 1
        if (runs := budget.get("workers")) is not None:
            # The nodes in the file come first, so that what agents start cannot crowd them out.
            quotas["max_spawns"] = min(growth.max_spawns, max(0, runs - agent_nodes(workflow)))
    return {name: min(value, LARGEST_CAP) for name, value in quotas.items()}


def agent_nodes(workflow: Workflow) -> int:
    return sum(node.is_agent_run for node in workflow.nodes.values()) + sum(
        map(agent_nodes, workflow.inner.values())
    )


def audit_terms(workflow: Workflow) -> Json | None:
    audit = workflow.manifest.observability.audit
    terms = {
        "events": list(audit.include_events),
        "inputs": audit.include_inputs,
        "outputs": audit.include_outputs,
    }
    return terms if audit.enabled else None
