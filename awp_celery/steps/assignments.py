"""What each kind of agent is asked, with which model, and what its answer must be like."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from awp_celery.engine.delegation.decisions import UnusableDecision, read_decision
from awp_celery.engine.events import Json, RunSpec
from awp_celery.spec.agent_file import OutputValidation
from awp_celery.spec.context_budget import ContextBudget
from awp_celery.spec.workflow import Agent, Skill, Workflow
from awp_celery.steps import prompts
from awp_celery.steps.calls import ModelChoice
from awp_celery.steps.contract import Contract, with_confidence

_MANAGER_OUTPUT_TOKENS = 16384

_BUILT_IN_MANAGER = """You manage a team of workers. Split the task into parts that can be done side by side, \
delegate them, read what comes back, and complete as soon as the results answer the task."""

_DECISION_FORMAT = f"""## Decision Format

{prompts.JSON_ONLY} It is one of these:

{{"decision": "delegate", "reasoning": "...", "delegations": [{{"worker_id": "short_name", "instructions": "..."}}]}}
{{"decision": "complete", "final_result": {{"answer": "..."}}, "confidence": 0.8}}
{{"decision": "fail", "reason": "...", "partial_result": {{}}}}

The workers of one decision run at the same time. Each sees the task, earlier results and its own \
instructions. A delegation may also have "skills" (a list of Markdown texts), "output_contract" \
({{"required_fields": [...], "description": "..."}}) and "temperature". You cannot choose models or budgets. \
"confidence" is a number from 0 to 1."""


@dataclass(frozen=True, slots=True)
class Assignment:
    task: str
    model: ModelChoice
    contract: Contract
    system: str
    context_budget: ContextBudget
    intro: str = ""
    output_format: str = ""
    # Added to the system prompt even when agent.py writes its own.
    rules: str = ""

    def user_message(self, task: str, state: Mapping[str, Any]) -> str:
        context, _ = prompts.context_block(state, self.context_budget)
        return prompts.join(self.intro, context, self.output_format, prompts.titled("Task", task))


def for_node(workflow: Workflow, run: RunSpec, agent: Agent) -> Assignment:
    schema = with_confidence(agent.schema)
    return Assignment(
        run.task,
        _model_of(agent, agent.file.model.name or run.models.get("default", "")),
        Contract(schema, agent.file.output.validation),
        _system_prompt(workflow, agent),
        workflow.manifest.orchestration.context_budget,
        prompts.join(agent.intro, *agent.additional),
        prompts.output_format_block(schema),
    )


def for_manager(workflow: Workflow, run: RunSpec, briefing: str) -> Assignment:
    assert workflow.loop is not None
    agent = workflow.manager
    asks_again = (
        OutputValidation(max_retries=agent.file.output.validation.max_retries)
        if agent
        else OutputValidation()
    )
    return Assignment(
        prompts.join(prompts.titled("Original Task", run.task), briefing),
        _manager_model(workflow, run),
        Contract(None, asks_again, _decision_problem),
        _system_prompt(workflow, agent)
        if agent
        else prompts.join(_BUILT_IN_MANAGER, prompts.skills_block(workflow.skills)),
        workflow.loop.context_budget,
        prompts.join(agent.intro, *agent.additional) if agent else "",
        rules=_DECISION_FORMAT,
    )


def for_worker(workflow: Workflow, run: RunSpec, envelope: Json) -> Assignment:
    assert workflow.loop is not None
    granted = {
        name: value
        for name, value in envelope.items()
        if name in workflow.loop.worker_policy.manager_controlled
    }
    listed = granted.get("skills", [])
    texts = [text for text in (listed if isinstance(listed, list) else [listed]) if isinstance(text, str)]
    stored = {skill.name: skill for skill in workflow.skills}
    skills = [stored.get(text) or Skill(f"Skill {number}", text) for number, text in enumerate(texts, 1)]
    wanted = granted.get("output_contract")
    system = prompts.join(
        f"You are the worker {envelope['worker_id']}. Do your part of the task, as your manager sets it out here.",
        prompts.titled("Instructions", envelope["instructions"]),
        prompts.skills_block(skills),
        prompts.titled("Output Contract", json.dumps(wanted, ensure_ascii=False) if wanted else ""),
        prompts.output_format_block(None),
    )
    manager = _manager_model(workflow, run)
    name = run.models.get("worker") or workflow.loop.models.worker
    temperature = granted.get("temperature")
    model = ModelChoice(
        name or manager.name,
        None if name else manager.provider,
        temperature=min(max(temperature, 0), 2) if isinstance(temperature, int | float) else None,
    )
    return Assignment(
        run.task, model, Contract(None, OutputValidation()), system, workflow.loop.context_budget
    )


def _system_prompt(workflow: Workflow, agent: Agent) -> str:
    shared = workflow.skills if agent.file.capabilities.skills.project_skills else ()
    return prompts.join(agent.system_prompt, prompts.skills_block([*shared, *agent.skills]))


def _model_of(agent: Agent, name: str) -> ModelChoice:
    model = agent.file.model
    provider = model.provider if name == model.name else None
    return ModelChoice(name, provider, model.parameters.max_tokens, model.parameters.temperature)


def _manager_model(workflow: Workflow, run: RunSpec) -> ModelChoice:
    assert workflow.loop is not None
    agent = workflow.manager
    own = agent.file.model.name if agent else ""
    name = run.models.get("manager") or workflow.loop.models.manager or own or run.models.get("default", "")
    return _model_of(agent, name) if agent else ModelChoice(name, max_tokens=_MANAGER_OUTPUT_TOKENS)


def _decision_problem(answer: Json) -> str | None:
    try:
        read_decision(answer)
    except UnusableDecision as error:
        return str(error)
    return None
