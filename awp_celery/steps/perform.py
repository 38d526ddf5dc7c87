"""Does a step's work, by its kind."""

from collections.abc import Callable

from awp_celery.engine.delegation.decisions import read_decision
from awp_celery.engine.events import Json, Outcome
from awp_celery.spec.workflow import Agent
from awp_celery.steps import assignments
from awp_celery.steps.assignments import Assignment
from awp_celery.steps.calls import ModelCalls
from awp_celery.steps.context import StepContext
from awp_celery.steps.conversation import converse
from awp_celery.steps.own_agent import run_own_agent


def perform(context: StepContext) -> Outcome:
    """Raises StepFailure if the attempt fails, and LeaseGone if it has ended some other way."""
    return _BY_KIND[context.spec.kind](context)


def _node(context: StepContext) -> Outcome:
    assert context.spec.node is not None
    agent = context.workflow.agents[context.spec.node]
    result, others = _answer(context, agent, assignments.for_node(context.workflow, context.run, agent))
    return Outcome("complete", output=result, extra_state=others)


def _manager(context: StepContext) -> Outcome:
    assignment = assignments.for_manager(context.workflow, context.run, context.spec.input["briefing"])
    answer, _ = _answer(context, context.workflow.manager, assignment)
    return Outcome("complete", output=read_decision(answer))


def _worker(context: StepContext) -> Outcome:
    result, _ = _answer(
        context, None, assignments.for_worker(context.workflow, context.run, context.spec.input)
    )
    return Outcome("complete", output=result)


def _answer(context: StepContext, agent: Agent | None, assignment: Assignment) -> tuple[Json, Json]:
    if agent and agent.code:
        return run_own_agent(context, agent, assignment)
    user = assignment.user_message(assignment.task, context.state)
    return converse(ModelCalls(context), assignment, assignment.system, user), {}


_BY_KIND: dict[str, Callable[[StepContext], Outcome]] = {
    "node": _node,
    "manager": _manager,
    "worker": _worker,
}
