"""What a workflow says about one of its steps: its agent, its queue, its timeout and its retries."""

from awp_celery.definition.workflow import Agent, Workflow
from awp_celery.runlog import kinds
from awp_celery.runlog.events import StepSpec

# Doubling has no bound of its own, and the store needs a finite time.
_LONGEST_DELAY_SECONDS = 365 * 86400
_PHASE_SLACK_SECONDS = 120


def agent_of(workflow: Workflow, spec: StepSpec) -> Agent | None:
    """The agent whose file the step runs, or None for a step that has no such file."""
    kind = kinds.kind_of(spec)
    if kind is kinds.MANAGER:
        return workflow.manager
    if spec.node is None:
        return None
    if kind is kinds.MATCH:
        return workflow.named_agents.get(workflow.nodes[spec.node].judge or "")
    if kind is kinds.NODE:
        given = kinds.NODE.input_of(spec)
        if "agent" in given:
            return workflow.named_agents[given["agent"]]
        return workflow.agents.get(spec.node)
    return None


def queue_of(workflow: Workflow, spec: StepSpec) -> str | None:
    """The queue that the step's node or agent asks for, or None if it goes to the run's own."""
    if spec.node and kinds.kind_of(spec).follows_node_queue:
        node_queue = workflow.nodes[spec.node].queue
        if node_queue:
            return node_queue
    agent = agent_of(workflow, spec)
    return agent.file.runtime.queue if agent else None


def timeout(workflow: Workflow, spec: StepSpec, default: float) -> float:
    """The seconds that one attempt at the step may work for."""
    kind = kinds.kind_of(spec)
    if kind is kinds.PHASE:
        # This is only a backstop, since the step itself times its function and each check.
        phase = workflow.phase(spec.name)
        return phase.seconds * (1 + len(phase.invariants)) + _PHASE_SLACK_SECONDS
    of_node = workflow.nodes[spec.node].timeout if spec.node else None
    seconds = of_node or workflow.manifest.orchestration.execution.timeout.per_agent or default
    if kind is kinds.ADDED:
        # An agent may ask for less time for a node that it adds, never for more.
        asked = kinds.ADDED.input_of(spec)["added"].get("max_seconds")
        if asked:
            seconds = min(asked, seconds)
    return seconds


def retry_delay(workflow: Workflow, spec: StepSpec, error_class: str, earlier_failures: int) -> float | None:
    """The seconds until the next attempt, or None when this failure is final."""
    node = workflow.nodes[spec.node] if spec.node else None
    policy = workflow.retry_policy(node)
    if earlier_failures >= policy.retries or error_class in policy.never_on:
        return None
    if policy.retry_on is not None and error_class not in policy.retry_on:
        return None
    last_listed = len(policy.delays) - 1
    delay = policy.delays[min(earlier_failures, last_listed)]
    return min(delay, _LONGEST_DELAY_SECONDS)
