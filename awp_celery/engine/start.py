"""What a run starts with: its state and its caps."""

from collections.abc import Mapping
from typing import Any

from awp_celery.engine.events import Json
from awp_celery.spec.workflow import Workflow

MICRO = 1_000_000
# Lua's JSON keeps 14 digits. No run gets near this, so a larger cap is the same as this one.
_LARGEST_CAP = 10**13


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


def caps(workflow: Workflow, timeout_factor: float) -> dict[str, int]:
    orchestration = workflow.manifest.orchestration
    wall_seconds: list[float | None] = [orchestration.execution.timeout.total]
    found: dict[str, float | None] = {}
    if workflow.loop:
        budget = workflow.loop.budget
        wall_seconds.append(budget.max_wall_time)
        found = {
            "loops": budget.max_loops,
            "workers": budget.max_total_workers,
            "tokens": budget.max_total_tokens or None,
            "tool_calls": budget.max_tool_calls or None,
        }
    elif declared := orchestration.run_budget:
        enabled = {name: getattr(declared, name) for name in declared.enabled_limits}
        wall_seconds.append(enabled.get("max_wall_time"))
        dollars = enabled.get("max_cost_usd")
        found = {
            "workers": enabled.get("max_agent_runs"),
            "tokens": enabled.get("max_total_tokens"),
            "tool_calls": enabled.get("max_tool_calls"),
            "micro_usd": None if dollars is None else dollars * MICRO,
        }
    if limits := [seconds for seconds in wall_seconds if seconds]:
        found["wall_ms"] = min(limits) * timeout_factor * 1000
    return {resource: round(min(cap, _LARGEST_CAP)) for resource, cap in found.items() if cap is not None}


def growth_quotas(workflow: Workflow) -> dict[str, int]:
    growth = workflow.manifest.orchestration.growth
    quotas = growth.model_dump(exclude={"budget_fraction"}, exclude_none=True)
    quotas["budget_percent"] = round(growth.budget_fraction * 100)
    if not workflow.loop:
        quotas["counts_as_runs"] = 1
        if (runs := caps(workflow, 1).get("workers")) is not None:
            # The nodes in the file come first, so that what agents start cannot crowd them out.
            quotas["max_spawns"] = min(growth.max_spawns, max(0, runs - _agent_nodes(workflow)))
    return {name: min(value, _LARGEST_CAP) for name, value in quotas.items()}


def _agent_nodes(workflow: Workflow) -> int:
    return sum(node.is_agent_run for node in workflow.nodes.values()) + sum(
        map(_agent_nodes, workflow.inner.values())
    )


def audit_terms(workflow: Workflow) -> Json | None:
    audit = workflow.manifest.observability.audit
    terms = {
        "events": list(audit.include_events),
        "inputs": audit.include_inputs,
        "outputs": audit.include_outputs,
    }
    return terms if audit.enabled else None


def declares_dollar_cap(workflow: Workflow) -> bool:
    declared = workflow.manifest.orchestration.run_budget
    return bool(
        declared
        and not workflow.loop
        and "max_cost_usd" in declared.model_fields_set
        and "max_cost_usd" in declared.enabled_limits
    )
