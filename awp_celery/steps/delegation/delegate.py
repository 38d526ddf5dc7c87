"""The step in which a delegate does what its envelope asks, or repairs its earlier result."""

import json
from collections.abc import Sequence
from dataclasses import replace

from awp_celery.definition.models.agent_file import OutputValidation, Vision
from awp_celery.definition.workflow import Skill, Workflow
from awp_celery.runlog import kinds
from awp_celery.runlog.artifacts import WORKER_PITFALLS
from awp_celery.runlog.events import Outcome
from awp_celery.runlog.loop_inputs import Envelope, Repair
from awp_celery.steps import prompts
from awp_celery.steps.agent.assignments import (
    LOOP_TEMPERATURE,
    Assignment,
    delegate_model,
)
from awp_celery.steps.agent.contract import Contract
from awp_celery.steps.agent.run import AgentCall
from awp_celery.steps.attempt import Attempt
from awp_celery.steps.delegation import recall
from awp_celery.steps.delegation.submanager import run_submanager
from awp_celery.steps.failures import StepFailure
from awp_celery.steps.model_calls.choice import LONG_OUTPUT_TOKENS
from awp_celery.tools import access


def run_delegate(attempt: Attempt) -> Outcome:
    envelope = kinds.DELEGATE.input_of(attempt.spec)
    if "submanager" in envelope:
        outcome = run_submanager(attempt, envelope)
        if outcome is not None:
            return outcome
    call = AgentCall(attempt, for_delegate(attempt, recall.with_stored_skills(attempt, envelope)))
    try:
        result, _ = call.answer()
    except StepFailure as failed:
        # Its manager may hand the work to another, and has to know what must not be done twice.
        if done := attempt.effects.made_so_far():
            told = f"{failed.outcome.message} Before that it made these calls, whose effects stand: {done}"
            failed.outcome = replace(failed.outcome, message=told)
        raise
    return Outcome("complete", output=result, evidence=call.evidence())


def for_delegate(attempt: Attempt, envelope: Envelope) -> Assignment:
    """The assignment that an envelope describes, as far as `worker_policy` lets a manager choose."""
    workflow = attempt.workflow
    assert workflow.loop is not None
    controlled = workflow.loop.worker_policy.manager_controlled
    system = _system_prompt(attempt, envelope, controlled)
    grant = access.for_delegate(workflow, envelope, attempt.settings.denied_tools)
    output_tokens = None
    if grant.allowed:
        output_tokens = max(LONG_OUTPUT_TOKENS, attempt.settings.default_output_tokens)
    temperature = LOOP_TEMPERATURE
    if "temperature" in controlled:
        temperature = envelope.get("temperature", LOOP_TEMPERATURE)
    model = replace(delegate_model(attempt), usual_tokens=output_tokens, temperature=temperature)
    # A delegate has no file, so its manager's says whether it is shown the pictures that its tools give.
    vision = workflow.manager.file.vision if workflow.manager else Vision()
    return Assignment(
        attempt.run.task, model, Contract(None, OutputValidation()), system, grant, vision=vision
    )


def _system_prompt(attempt: Attempt, envelope: Envelope, controlled: Sequence[str]) -> str:
    learnt = "\n".join(f"- {pitfall}" for pitfall in envelope.get("pitfalls", ()))
    pitfalls = prompts.join(attempt.artifact(WORKER_PITFALLS), learnt)
    required_tools = ", ".join(envelope.get("required_tool_invocations", ()))
    repair = ""
    if attempt.kind is kinds.REPAIR:
        repair = _repair_block(kinds.REPAIR.input_of(attempt.spec)["repair"])
    skills = _skills_of(attempt.workflow, envelope) if "skills" in controlled else []
    contract = ""
    if "output_contract" in controlled and envelope.get("output_contract"):
        contract = json.dumps(envelope["output_contract"], ensure_ascii=False)
    return prompts.join(
        f"You are the worker {envelope['worker_id']}. Do your part of the task, as your manager sets it out here.",
        prompts.titled("Known Pitfalls", pitfalls),
        prompts.titled("Instructions", envelope["instructions"]),
        prompts.titled("Tools You Must Call", required_tools),
        repair,
        prompts.skills_block(skills),
        prompts.titled("Output Contract", contract),
        prompts.output_format_block(None),
    )


def _skills_of(workflow: Workflow, envelope: Envelope) -> list[Skill]:
    """The envelope's skills. An entry that names none of the workflow's is taken as a skill's text."""
    by_name = {skill.name: skill for skill in workflow.skills}
    listed = envelope.get("skills", ())
    return [by_name.get(entry) or Skill(f"Skill {number}", entry) for number, entry in enumerate(listed, 1)]


def _repair_block(repair: Repair) -> str:
    parts = [
        "## Repair",
        "An earlier try at this had defects. Mend them, keep what was right, and give the whole result again.",
        f"Its result: {repair['result']}",
        "\n".join(f"- {line}" for line in (*repair["defects"], *repair["prescriptions"])),
    ]
    if repair["stderr"]:
        parts.append(f"Its code's last error output:\n{repair['stderr']}")
    return prompts.join(*parts)
