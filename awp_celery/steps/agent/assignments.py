"""What each kind of agent is asked, with which model and tools, and what its answer must be like."""

import json
import os
from dataclasses import dataclass, replace

from awp_celery.definition.models.agent_file import OutputValidation
from awp_celery.definition.workflow import Agent, Skill, Workflow
from awp_celery.json_object import Json
from awp_celery.steps import prompts
from awp_celery.steps.agent.contract import Contract, with_confidence
from awp_celery.steps.agent.prompt_parts import filled
from awp_celery.steps.attempt import Attempt
from awp_celery.steps.delegation.decision_format import decision_format, decision_problem, read_reply
from awp_celery.steps.model_calls.calls import ModelChoice
from awp_celery.tools import access
from awp_celery.tools.access import Grant
from awp_celery.tools.custom import custom_tools
from awp_celery.tools.registry import BUILT_IN

# For a manager's plan, and for a worker that writes whole files as tool arguments.
_LONG_OUTPUT_TOKENS = 16384

_BUILT_IN_MANAGER = """You manage a team of workers. Split the task into parts that can be done side by side, \
delegate them, read what comes back, and complete as soon as the results answer the task."""

# AWP's, for a run in which nothing names a model.
_DEFAULT_MANAGER_MODEL = "nvidia/nemotron-3-super-120b-a12b"
_DEFAULT_WORKER_MODEL = "openai/gpt-5-mini"
_TEMPERATURE = 0.2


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
    shows_state: bool = True
    skills: str = ""


def for_node(attempt: Attempt, agent: Agent, *, needs_json: bool = False) -> Assignment:
    output, schema = agent.file.output, with_confidence(agent.schema)
    prose = output.format != "json" and not needs_json
    feedback = prompts.titled("Evaluation Feedback", attempt.spec.input.get("feedback", ""))
    return Assignment(
        prompts.join(attempt.run.task, feedback) if feedback else attempt.run.task,
        _model_of(agent, agent.file.model.name or attempt.run.models.get("default", "")),
        Contract.for_prose(output.validation) if prose else Contract(schema, output.validation),
        filled(agent.system_prompt, agent.file.prompt, attempt),
        _grant_of(attempt, agent),
        agent,
        _intro(attempt, agent),
        prompts.prose_format_block(output.format)
        if prose
        else prompts.output_format_block(schema, agent.schema_description),
        skills=_skills(attempt.workflow, agent),
    )


def for_manager(attempt: Attempt, *, built_in: bool = False) -> Assignment:
    """`built_in` asks for the built-in manager although the workflow has its own."""
    workflow, agent, model = attempt.workflow, attempt.workflow.manager, _manager_model(attempt)
    assert workflow.loop is not None
    task = prompts.join(prompts.titled("Original Task", attempt.run.task), attempt.spec.input["briefing"])
    rules = prompts.join(
        decision_format(workflow.loop), f"Tools you can grant: {', '.join(_grantable(attempt))}."
    )
    standard = Assignment(
        task,
        replace(model, max_tokens=_LONG_OUTPUT_TOKENS, temperature=_TEMPERATURE),
        Contract(None, OutputValidation(max_retries=1), decision_problem, read_reply),
        prompts.join(_BUILT_IN_MANAGER, prompts.skills_block(workflow.skills)),
        Grant(),
        rules=rules,
        shows_state=not attempt.spec.input.get("compressed"),
    )
    if agent is None or built_in:
        return standard
    asks_again = OutputValidation(max_retries=agent.file.output.validation.max_retries)
    return replace(
        standard,
        model=model,
        contract=replace(standard.contract, validation=asks_again),
        system=filled(agent.system_prompt, agent.file.prompt, attempt),
        skills=_skills(workflow, agent),
        grant=_grant_of(attempt, agent),
        agent=agent,
        intro=_intro(attempt, agent),
    )


def for_worker(attempt: Attempt, envelope: Json) -> Assignment:
    workflow = attempt.workflow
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
        prompts.titled("Known Pitfalls", "\n".join(f"- {each}" for each in envelope.get("pitfalls", ()))),
        prompts.titled("Instructions", envelope["instructions"]),
        prompts.titled("Tools You Must Call", ", ".join(envelope.get("required_tool_invocations", ()))),
        _repair_block(envelope.get("repair")),
        prompts.skills_block(skills),
        prompts.titled("Output Contract", json.dumps(wanted, ensure_ascii=False) if wanted else ""),
        prompts.output_format_block(None),
    )
    grant = access.for_worker(workflow, envelope, attempt.settings.denied_tools)
    output_tokens = (
        max(_LONG_OUTPUT_TOKENS, attempt.settings.default_output_tokens) if grant.allowed else None
    )
    model = replace(
        worker_model(attempt), max_tokens=output_tokens, temperature=granted.get("temperature", _TEMPERATURE)
    )
    return Assignment(attempt.run.task, model, Contract(None, OutputValidation()), system, grant)


def _grant_of(attempt: Attempt, agent: Agent) -> Grant:
    workflow = attempt.workflow
    # A name that another agent made up must not match a rule of security.access_control.
    # A rule about a node holds for each of its items and passes, whose steps have other names.
    caller = agent.id if attempt.added_node else attempt.spec.node or attempt.spec.name
    return access.for_agent(workflow, agent, caller, custom_tools(workflow), attempt.settings.denied_tools)


def _grantable(attempt: Attempt) -> list[str]:
    names = [
        *BUILT_IN,
        *custom_tools(attempt.workflow),
        *(f"{server}.*" for server in attempt.settings.mcp_servers),
    ]
    grant = access.for_worker(
        attempt.workflow, {"worker_id": "", "tools_allowed": names}, attempt.settings.denied_tools
    )
    return sorted({name for name in names if not grant.refusal(name)})


def _intro(attempt: Attempt, agent: Agent) -> str:
    return filled(prompts.join(agent.intro, *agent.additional), agent.file.prompt, attempt)


def _skills(workflow: Workflow, agent: Agent) -> str:
    shared = workflow.skills if agent.file.capabilities.skills.project_skills else ()
    return prompts.skills_block([*shared, *agent.skills])


def _model_of(agent: Agent, name: str) -> ModelChoice:
    model = agent.file.model
    provider = model.provider if name == model.name else None
    reasons = "reasoning" in model.model_fields_set and model.reasoning.enabled
    sampling, effort = model.parameters, model.reasoning.effort if reasons else None
    return ModelChoice(
        name, provider, sampling.max_tokens, sampling.temperature, sampling.top_p, effort, model.fallback
    )


def _named_manager_model(attempt: Attempt) -> ModelChoice:
    loop, agent, chosen = attempt.workflow.loop, attempt.workflow.manager, attempt.run.models
    assert loop is not None
    own = agent.file.model.name if agent else ""
    name = chosen.get("manager") or loop.models.manager or own or chosen.get("default", "")
    return _model_of(agent, name) if agent else ModelChoice(name)


def _manager_model(attempt: Attempt) -> ModelChoice:
    return _or_default(_named_manager_model(attempt), _DEFAULT_MANAGER_MODEL)


def worker_model(attempt: Attempt) -> ModelChoice:
    assert attempt.workflow.loop is not None
    if name := attempt.run.models.get("worker") or attempt.workflow.loop.models.worker:
        return ModelChoice(name)
    manager = _named_manager_model(attempt)
    return _or_default(ModelChoice(manager.name, manager.provider), _DEFAULT_WORKER_MODEL)


def _or_default(model: ModelChoice, default: str) -> ModelChoice:
    named = model.name.strip() or os.environ.get("LLM_MODEL", "").strip()
    return model if named else replace(model, name=default, provider=None)


def _repair_block(repair: Json | None) -> str:
    if not repair:
        return ""
    return prompts.join(
        "## Repair",
        "An earlier try at this had defects. Mend them, keep what was right, and give the whole result again.",
        f"Its result: {repair['result']}",
        "\n".join(f"- {line}" for line in (*repair["defects"], *repair["prescriptions"])),
        f"Its code's last error output:\n{repair['stderr']}" if repair["stderr"] else "",
    )
