"""The step in which a manager takes one turn, and decides what the loop does next."""

from dataclasses import replace

from awp_celery.definition.models.agent_file import OutputValidation
from awp_celery.definition.workflow import Agent
from awp_celery.engine.delegation.decisions import read_decision
from awp_celery.runlog import kinds
from awp_celery.runlog.artifacts import EARLIER_RUNS_HINT, PLANNING_PREAMBLE
from awp_celery.runlog.events import Outcome
from awp_celery.runlog.loop_inputs import Envelope
from awp_celery.runlog.reasons import Reason
from awp_celery.steps import prompts
from awp_celery.steps.agent import assignments
from awp_celery.steps.agent.assignments import LOOP_TEMPERATURE, Assignment
from awp_celery.steps.agent.contract import Contract
from awp_celery.steps.attempt import Attempt
from awp_celery.steps.delegation import recall
from awp_celery.steps.delegation.decision_format import decision_format, decision_problem, read_reply
from awp_celery.steps.delegation.manager_call import ManagerCall
from awp_celery.steps.failures import StepFailure
from awp_celery.steps.improve.head_start import refinement_context
from awp_celery.steps.model_calls.choice import LONG_OUTPUT_TOKENS
from awp_celery.tools import access
from awp_celery.tools.custom import custom_tools
from awp_celery.tools.registry import BUILT_IN

_BUILT_IN_MANAGER = """You manage a team of workers. Split the task into parts that can be done side by side, \
delegate them, read what comes back, and complete as soon as the results answer the task."""


def take_turn(attempt: Attempt) -> Outcome:
    """Ask the workflow's own manager. If it has none, or that gives no usable decision, ask the built-in one."""
    if own_manager := attempt.workflow.manager:
        outcome = _ask(attempt, own_manager)
        if outcome.ok:
            return outcome
        attempt.warnings.append(
            "The workflow's manager gave no usable decision, so the built-in one was asked."
        )
    return _ask(attempt, None)


def _ask(attempt: Attempt, agent: Agent | None) -> Outcome:
    assignment = for_manager(attempt, agent)
    try:
        answer, _ = ManagerCall(attempt, assignment).answer()
    except StepFailure as failed:
        if failed.outcome.reason != Reason.INVALID_OUTPUT:
            raise
        # This is not retried as a step. The loop asks again in a new turn, and says what was wrong.
        return failed.outcome
    return Outcome("complete", output=read_decision(answer))


def for_manager(attempt: Attempt, agent: Agent | None) -> Assignment:
    """The turn's assignment for the workflow's own manager, or for the built-in one if `agent` is None."""
    workflow = attempt.workflow
    assert workflow.loop is not None
    given = kinds.MANAGER.input_of(attempt.spec)
    model = assignments.manager_model(attempt)
    grantable = ", ".join(_grantable_tools(attempt))
    advice = prompts.titled("Advice on Planning", attempt.artifact(PLANNING_PREAMBLE))
    rules = prompts.join(advice, decision_format(workflow.loop), f"Tools you can grant: {grantable}.")
    if agent:
        contract = _contract(agent.file.output.validation.max_retries)
        assignment = assignments.for_agent(attempt, agent, attempt.run.task, model, contract)
    else:
        assignment = Assignment(
            task=attempt.run.task,
            model=replace(model, usual_tokens=LONG_OUTPUT_TOKENS, temperature=LOOP_TEMPERATURE),
            contract=_contract(max_retries=1),
            system=prompts.join(_BUILT_IN_MANAGER, prompts.skills_block(workflow.skills)),
            grant=access.for_built_in_manager(workflow, attempt.spec.name, attempt.settings.denied_tools),
        )
    # An agent.py may write its prompt from the task alone, without our list of files.
    has_code = bool(agent and agent.code)
    original_task = prompts.join(prompts.titled("Original Task", attempt.run.task))
    context = refinement_context(attempt, has_delegated=bool(given.get("latest_rounds")))
    if context:
        context = prompts.join(context, attempt.artifact(EARLIER_RUNS_HINT))
    task = prompts.join(original_task, context, recall.whole_briefing(attempt, given, lists_inputs=has_code))
    grant = replace(assignment.grant, dispensable=access.READING_TOOLS)
    return replace(assignment, grant=grant, task=task, stable_task=original_task, rules=rules)


def _contract(max_retries: int) -> Contract:
    return Contract(None, OutputValidation(max_retries=max_retries), decision_problem, read_reply)


def _grantable_tools(attempt: Attempt) -> list[str]:
    """The tools that a delegate would get if its envelope asked for all there are."""
    servers = [f"{server}.*" for server in attempt.settings.mcp_servers]
    names = [*BUILT_IN, *custom_tools(attempt.workflow), *servers]
    asking_for_all = Envelope(worker_id="", instructions="", tools_allowed=names)
    grant = access.for_delegate(attempt.workflow, asking_for_all, attempt.settings.denied_tools)
    return sorted({name for name in names if not grant.refusal(name)})
