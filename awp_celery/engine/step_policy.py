"""How long an attempt at a step may take, and whether a failed one gets another."""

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


# Doubling has no bound of its own, and the store needs a finite time.
_LONGEST_DELAY_SECONDS = 365 * 86400
_PHASE_SLACK_SECONDS = 120


def timeout(workflow: Workflow, spec: StepSpec, default: float) -> float:
    if spec.kind == "phase":  # only a backstop: the step itself times its function and each check
        phase = workflow.phase(spec.name)
        return phase.seconds * (1 + len(phase.invariants)) + _PHASE_SLACK_SECONDS
    own = workflow.nodes[spec.node].timeout if spec.node else None
    usual = own or workflow.manifest.orchestration.execution.timeout.per_agent
    asked: float | None = spec.input["added"].get("max_seconds") if spec.kind == "added" else None
    # An agent may ask for less time for a node it adds, never for more.
    return min(asked, usual or default) if asked else usual or default


def retry_delay(workflow: Workflow, spec: StepSpec, error_class: str, earlier_failures: int) -> float | None:
    """Seconds until the next attempt, or None when this failure is final."""
    policy = workflow.retry_policy(workflow.nodes[spec.node] if spec.node else None)
    wanted = error_class not in policy.never_on and (
        policy.retry_on is None or error_class in policy.retry_on
    )
    if not wanted or earlier_failures >= policy.retries:
        return None
    return min(policy.delays[min(earlier_failures, len(policy.delays) - 1)], _LONGEST_DELAY_SECONDS)
