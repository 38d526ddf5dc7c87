"""What a run starts with: its state, and the terms that it takes from its files."""

from collections.abc import Iterator, Mapping
from typing import Any

from awp_celery.definition.models.orchestration import Node
from awp_celery.definition.workflow import Agent, Workflow
from awp_celery.engine.caps import LARGEST_CAP
from awp_celery.engine.graph.shape import state_names
from awp_celery.json_object import Json
from awp_celery.lazy import cached_on_argument
from awp_celery.runlog.events import AuditTerms
from awp_celery.runlog.privacy import Privacy


def initial_state(
    workflow: Workflow, task: str, given: Mapping[str, Any], run_id: str, timestamp: str
) -> Json:
    """The workflow's own initial values, overlaid by the caller's, with the task and what `auto_inject` adds."""
    declared = workflow.manifest.state
    state = {**declared.initial, **given, "task": task}
    for name, value in declared.auto_inject.items():
        if isinstance(value, str):
            value = value.replace("{{RUN_ID}}", run_id)
            value = value.replace("{{TIMESTAMP}}", timestamp).replace("${now}", timestamp)
        state.setdefault(name, value)
    return state


def growth_quotas(workflow: Workflow, budget: Mapping[str, int]) -> dict[str, int]:
    """The limits on the agents that a run's tree may add and spawn, for `RunSpec.growth`."""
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
    """How many agent runs the nodes of a workflow make, with those of the workflows inside it."""
    own = sum(node.is_agent_run for node in workflow.nodes.values())
    return own + sum(agent_nodes(inner) for inner in workflow.inner.values())


def audit_terms(workflow: Workflow) -> AuditTerms | None:
    """What the run's audit trail includes, or None if it has none."""
    audit = workflow.manifest.observability.audit
    if not audit.enabled:
        return None
    return AuditTerms(
        events=list(audit.include_events), inputs=audit.include_inputs, outputs=audit.include_outputs
    )


def private_fields(workflow: Workflow) -> list[str]:
    """The rules for `Privacy` that the workflow and its agents declare."""
    return list(_private_fields(workflow))


@cached_on_argument
def _private_fields(workflow: Workflow) -> tuple[str, ...]:
    sharing = workflow.manifest.state.sharing
    rules = [rule.removeprefix("state.") for rule in (*sharing.never_share, *sharing.sensitive_fields)]
    rules += [f"delegation_loop.{field}" for field in marked_fields(workflow.manager)]
    for node_id, own_entry in state_names(workflow).items():
        node = workflow.nodes[node_id]
        target_entry = (node.fan_out.target_field or "").removeprefix("state.")
        for entry in filter(None, [own_entry, target_entry]):
            rules += [f"{entry}.{field}" for field in _private_in_result(workflow, node)]
    return tuple(dict.fromkeys(rules))


def _private_in_result(workflow: Workflow, node: Node) -> Iterator[str]:
    """The names of the private fields that the node's result may hold, from any agent that works for it."""
    yield from marked_fields(workflow.agents.get(node.id))
    for name in (*node.entrants, node.fan_out.agent_template, workflow.fallback_for(node)):
        yield from marked_fields(workflow.named_agents.get(name or ""))
    inner = workflow.inner.get(node.id)
    if not inner:
        return
    inner_rules = private_fields(inner)
    yield from (rule.rpartition(".")[2] for rule in inner_rules)

    # A new name does not make a field public.
    sharing = workflow.manifest.state.sharing
    privacy = Privacy([*inner_rules, *sharing.never_share, *sharing.sensitive_fields])
    for new_name, source in node.output_mapping.items():
        path = source.removeprefix("state.").split(".")
        if any(privacy.covers(path[:end]) for end in range(1, len(path) + 1)):
            yield new_name


def marked_fields(agent: Agent | None) -> tuple[str, ...]:
    return agent.private if agent else ()
