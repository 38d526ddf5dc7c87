"""How long an attempt at a step may take, and whether a failed one gets another."""

from awp_celery.definition.workflow import Workflow
from awp_celery.runlog.events import StepSpec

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
