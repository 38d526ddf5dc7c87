"""Which agent a step runs, and which queue it asks for."""

from awp_celery.definition.workflow import Agent, Workflow
from awp_celery.runlog.events import StepSpec


def agent_of(workflow: Workflow, spec: StepSpec) -> Agent | None:
    """None for a step with no agent file behind it."""
    if spec.kind == "manager":
        return workflow.manager
    if spec.node is None or spec.kind not in ("node", "match"):
        return None
    if spec.kind == "match":
        return workflow.named_agents.get(workflow.nodes[spec.node].judge or "")
    if "agent" in spec.input:
        return workflow.named_agents[spec.input["agent"]]
    return workflow.agents.get(spec.node)


def queue_of(workflow: Workflow, spec: StepSpec) -> str | None:
    """None is the run's own queue."""
    if spec.node and spec.kind in ("node", "match", "reduce") and (named := workflow.nodes[spec.node].queue):
        return named
    agent = agent_of(workflow, spec)
    return agent.file.runtime.queue if agent else None
