"""What each kind of agent is asked, with which model and tools, and what its answer must be like."""

import json
from dataclasses import dataclass

from awp_celery.engine.delegation.decisions import UnusableDecision, read_decision
from awp_celery.engine.events import Json
from awp_celery.spec.agent_file import OutputValidation
from awp_celery.spec.workflow import Agent, Skill, Workflow
from awp_celery.steps import prompts
from awp_celery.steps.calls import ModelChoice
from awp_celery.steps.context import StepContext
from awp_celery.steps.contract import Contract, with_confidence
from awp_celery.tools import access
from awp_celery.tools.access import Grant
from awp_celery.tools.custom import custom_tools
from awp_celery.tools.registry import BUILT_IN

# For a manager's plan, and for a worker that writes whole files as tool arguments.
_LONG_OUTPUT_TOKENS = 16384

_BUILT_IN_MANAGER = """You manage a team of workers. Split the task into parts that can be done side by side, \
delegate them, read what comes back, and complete as soon as the results answer the task."""

_DECISION_FORMAT = f"""## Decision Format

{prompts.JSON_ONLY} It is one of these:

{{"decision": "delegate", "reasoning": "...", "delegations": [{{"worker_id": "short_name", "instructions": "..."}}]}}
{{"decision": "complete", "final_result": {{"answer": "..."}}, "confidence": 0.8}}
{{"decision": "fail", "reason": "...", "partial_result": {{}}}}

The workers of one decision run at the same time. Each sees the task, earlier results and its own \
instructions. A delegation may also have "skills" (a list of Markdown texts), "output_contract" \
({{"required_fields": [...], "description": "..."}}), "temperature" and "tools_allowed". Without that, a worker \
can run Python and read and write files. You cannot choose models or budgets. "confidence" is a number from 0 to 1."""


@dataclass(frozen=True, slots=True)
class Assignment:
    task: str
    model: ModelChoice
    contract: Contract
    system: str
    grant: Grant
    agent: Agent | None = None
    intro: str = ""
    output_format: str = ""
    # Added to the system prompt even when agent.py writes its own.
    rules: str = ""


def for_node(context: StepContext, agent: Agent) -> Assignment:
    schema = with_confidence(agent.schema)
    feedback = prompts.titled("Evaluation Feedback", context.spec.input.get("feedback", ""))
    return Assignment(
        prompts.join(context.run.task, feedback) if feedback else context.run.task,
        _model_of(agent, agent.file.model.name or context.run.models.get("default", "")),
        Contract(schema, agent.file.output.validation),
        _system_prompt(context.workflow, agent),
        _grant_of(context, agent),
        agent,
        prompts.join(agent.intro, *agent.additional),
        prompts.output_format_block(schema),
    )


def for_manager(context: StepContext) -> Assignment:
    workflow, agent = context.workflow, context.workflow.manager
    task = prompts.join(prompts.titled("Original Task", context.run.task), context.spec.input["briefing"])
    rules = prompts.join(_DECISION_FORMAT, f"Tools you can grant: {', '.join(_grantable(context))}.")
    asks_again = agent.file.output.validation.max_retries if agent else OutputValidation().max_retries
    contract = Contract(None, OutputValidation(max_retries=asks_again), _decision_problem)
    if agent is None:
        system = prompts.join(_BUILT_IN_MANAGER, prompts.skills_block(workflow.skills))
        return Assignment(task, _manager_model(context), contract, system, Grant(), rules=rules)
    system, intro = _system_prompt(workflow, agent), prompts.join(agent.intro, *agent.additional)
    return Assignment(
        task, _manager_model(context), contract, system, _grant_of(context, agent), agent, intro, rules=rules
    )


def for_worker(context: StepContext) -> Assignment:
    workflow, envelope = context.workflow, context.spec.input
    assert workflow.loop is not None
    granted = {
        name: value
        for name, value in envelope.items()
        if name in workflow.loop.worker_policy.manager_controlled
    }
    stored = {skill.name: skill for skill in workflow.skills}
    skills = [
        stored.get(text) or Skill(f"Skill {number}", text)
        for number, text in enumerate(granted.get("skills", ()), 1)
    ]
    wanted = granted.get("output_contract")
    system = prompts.join(
        f"You are the worker {envelope['worker_id']}. Do your part of the task, as your manager sets it out here.",
        prompts.titled("Instructions", envelope["instructions"]),
        prompts.skills_block(skills),
        prompts.titled("Output Contract", json.dumps(wanted, ensure_ascii=False) if wanted else ""),
        prompts.output_format_block(None),
    )
    grant = access.for_worker(workflow, envelope, context.settings.denied_tools)
    manager, name = _manager_model(context), context.run.models.get("worker") or workflow.loop.models.worker
    output_tokens = (
        max(_LONG_OUTPUT_TOKENS, context.settings.default_output_tokens) if grant.allowed else None
    )
    model = ModelChoice(
        name or manager.name, None if name else manager.provider, output_tokens, granted.get("temperature")
    )
    return Assignment(context.run.task, model, Contract(None, OutputValidation()), system, grant)


def _grant_of(context: StepContext, agent: Agent) -> Grant:
    workflow = context.workflow
    return access.for_agent(
        workflow, agent, context.spec.name, custom_tools(workflow), context.settings.denied_tools
    )


def _grantable(context: StepContext) -> list[str]:
    names = [
        *BUILT_IN,
        *custom_tools(context.workflow),
        *(f"{server}.*" for server in context.settings.mcp_servers),
    ]
    grant = access.for_worker(
        context.workflow, {"worker_id": "", "tools_allowed": names}, context.settings.denied_tools
    )
    return sorted({name for name in names if not grant.refusal(name)})


def _system_prompt(workflow: Workflow, agent: Agent) -> str:
    shared = workflow.skills if agent.file.capabilities.skills.project_skills else ()
    return prompts.join(agent.system_prompt, prompts.skills_block([*shared, *agent.skills]))


def _model_of(agent: Agent, name: str) -> ModelChoice:
    model = agent.file.model
    provider = model.provider if name == model.name else None
    return ModelChoice(name, provider, model.parameters.max_tokens, model.parameters.temperature)


def _manager_model(context: StepContext) -> ModelChoice:
    loop, agent, chosen = context.workflow.loop, context.workflow.manager, context.run.models
    assert loop is not None
    own = agent.file.model.name if agent else ""
    name = chosen.get("manager") or loop.models.manager or own or chosen.get("default", "")
    return _model_of(agent, name) if agent else ModelChoice(name, max_tokens=_LONG_OUTPUT_TOKENS)


def _decision_problem(answer: Json) -> str | None:
    try:
        read_decision(answer)
    except UnusableDecision as error:
        return str(error)
    return None
