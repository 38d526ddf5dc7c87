"""What an agent is asked, with which model and tools, and what its answer must be like.

This file has the `Assignment` itself, that of a graph's node, and the choice of models. A manager's assignment and a
delegate's are built in `steps/delegation`.
"""

import os
from dataclasses import field, replace
from functools import partial

from awp_celery.definition.models.agent_file import Vision
from awp_celery.definition.workflow import Agent, Workflow
from awp_celery.json_object import Json
from awp_celery.lazy import cached_on_argument
from awp_celery.read_only import read_only
from awp_celery.sandbox.jobs import ValidatorJob, Verdict
from awp_celery.steps import prompts
from awp_celery.steps.agent.contract import Contract, no_problem, with_confidence
from awp_celery.steps.agent.prompt_parts import filled
from awp_celery.steps.attempt import Attempt
from awp_celery.steps.journal import digest_of
from awp_celery.steps.model_calls.choice import ModelChoice
from awp_celery.steps.subprocesses import run_validator_job
from awp_celery.tools import access
from awp_celery.tools.access import Grant
from awp_celery.tools.custom import custom_tools

# The built-in manager and the delegates have no file that could give them another.
LOOP_TEMPERATURE = 0.2

# These are for a run in which nothing names a model. The first is AWP's, and the second the successor of AWP's.
_DEFAULT_MANAGER_MODEL = "nvidia/nemotron-3-super-120b-a12b"
_DEFAULT_DELEGATE_MODEL = "openai/gpt-6.1-terra"


@read_only
class Assignment:
    """Everything that one agent needs in order to give one answer."""

    task: str
    model: ModelChoice
    contract: Contract
    system: str
    grant: Grant
    # This is None for an agent that has no file, such as a delegate or a critic.
    agent: Agent | None = None
    # These two go into the user message, ahead of the task.
    intro: str = ""
    output_format: str = ""
    # This is added to the system prompt even when agent.py writes its own.
    rules: str = ""
    # The block of the system prompt that holds the agent's skills.
    skills: str = ""
    # The start of `task` that the agent's later assignments begin with too, as a manager's turns do.
    stable_task: str = ""
    # Whether its caller can write a shorter user message, and so wants `OpeningTooLong` raised.
    can_narrow: bool = False
    # Its first reply is likely to be its last, so the first request is not worth a place in a provider's cache.
    seldom_calls_tools: bool = False
    vision: Vision = field(default_factory=Vision)


def for_node(attempt: Attempt, agent: Agent, *, needs_json: bool = False) -> Assignment:
    """The assignment that an agent's file describes. With `needs_json`, it answers in JSON whatever the file says."""
    output = agent.file.output
    is_json = output.format == "json" or needs_json
    if is_json and not output.needs_confidence:
        contract = Contract(agent.schema, output.validation, no_problem)
        output_format = _json_format_of(agent)
    elif is_json:
        contract = Contract(with_confidence(agent.schema), output.validation)
        output_format = _json_format_of(agent)
    else:
        contract = Contract.for_prose(output.validation)
        output_format = prompts.prose_format_block(output.format)
    if output.validator:
        contract = replace(contract, validator=partial(_validated, attempt, output.validator))
    task = attempt.run.task
    # Steps of several kinds come here. One has feedback if an evaluation has sent its node back to work.
    if feedback := prompts.titled("Evaluation Feedback", attempt.spec.input.get("feedback", "")):
        task = prompts.join(task, feedback)
    model_name = _declared_name(agent) or attempt.run.models.get("default", "")
    return for_agent(
        attempt, agent, task, _model_of(agent, model_name), contract, output_format=output_format
    )


@cached_on_argument
def _json_format_of(agent: Agent) -> str:
    """The block of the prompt that asks the agent for its result as JSON."""
    needs_confidence = agent.file.output.needs_confidence
    schema = with_confidence(agent.schema) if needs_confidence else agent.schema
    return prompts.output_format_block(schema, agent.schema_description, confidence=needs_confidence)


def _validated(attempt: Attempt, validator: str, result: Json) -> tuple[Json, str | None]:
    job = ValidatorJob(job="validator", name=validator, result=result)
    verdict: Verdict = run_validator_job(attempt, job, f"validator|{digest_of(result)}")
    return verdict["result"], verdict["problem"]


def for_agent(
    attempt: Attempt,
    agent: Agent,
    task: str,
    model: ModelChoice,
    contract: Contract,
    *,
    output_format: str = "",
) -> Assignment:
    """An assignment whose prompts, skills and tools are those of the agent's file."""
    return Assignment(
        task=task,
        model=model,
        contract=contract,
        system=filled(agent.system_prompt, agent.file.prompt, attempt),
        grant=_grant_of(attempt, agent),
        agent=agent,
        intro=filled(prompts.join(agent.intro, *agent.additional), agent.file.prompt, attempt),
        output_format=output_format,
        skills=_skills_of(attempt.workflow, agent),
        vision=agent.file.vision,
    )


def _grant_of(attempt: Attempt, agent: Agent) -> Grant:
    # A rule about a node holds for each of its items and passes, whose steps have other names.
    caller = attempt.spec.node or attempt.spec.name
    if attempt.added_node:
        # A name that another agent made up must not match a rule of security.access_control.
        caller = agent.id
    workflow = attempt.workflow
    return access.for_agent(workflow, agent, caller, custom_tools(workflow), attempt.settings.denied_tools)


def _skills_of(workflow: Workflow, agent: Agent) -> str:
    shared = workflow.skills if agent.file.capabilities.skills.project_skills else ()
    return prompts.skills_block([*shared, *agent.skills])


def _declared_name(agent: Agent) -> str:
    """The model that the agent's file names. One that is named for vision wins while that is enabled."""
    vision = agent.file.vision
    return vision.model if vision.enabled and vision.model else agent.file.model.name


def _model_of(agent: Agent, name: str) -> ModelChoice:
    """The model of that name, with the settings in the agent's file."""
    model = agent.file.model
    # The file's provider goes with the file's model, and not with one that was chosen in its place.
    provider = model.provider if name == model.name else None
    asks_for_reasoning = "reasoning" in model.model_fields_set and model.reasoning.enabled
    effort = model.reasoning.effort if asks_for_reasoning else None
    sampling = model.parameters
    return ModelChoice(
        name, provider, sampling.max_tokens, sampling.temperature, sampling.top_p, effort, model.fallback
    )


def manager_model(attempt: Attempt) -> ModelChoice:
    return _or_default(_named_manager_model(attempt), _DEFAULT_MANAGER_MODEL)


def proposer_model(attempt: Attempt, of_tasks: str) -> ModelChoice:
    """The model that proposes prompts. `of_tasks` is one that the suite names, for when nothing else names one."""
    submitted = attempt.run.models
    name = submitted.get("manager") or submitted.get("default", "")
    return _or_default(ModelChoice(name), of_tasks or _DEFAULT_MANAGER_MODEL)


def delegate_model(attempt: Attempt) -> ModelChoice:
    """The model of a loop's delegates. If nothing names one for them, it is the one that is named for the manager."""
    assert attempt.workflow.loop is not None
    if name := attempt.run.models.get("worker") or attempt.workflow.loop.models.worker:
        return ModelChoice(name)
    manager = _named_manager_model(attempt)
    return _or_default(ModelChoice(manager.name, manager.provider), _DEFAULT_DELEGATE_MODEL)


def _named_manager_model(attempt: Attempt) -> ModelChoice:
    """The model that the submitter or the workflow names for the manager. Its name is empty if neither does."""
    loop = attempt.workflow.loop
    assert loop is not None
    agent = attempt.workflow.manager
    submitted = attempt.run.models
    in_agent_file = _declared_name(agent) if agent else ""
    name = submitted.get("manager") or loop.models.manager or in_agent_file or submitted.get("default", "")
    return _model_of(agent, name) if agent else ModelChoice(name)


def _or_default(model: ModelChoice, default: str) -> ModelChoice:
    """The model, or AWP's default if it has no name and LLM_MODEL gives it none."""
    if model.name.strip() or os.environ.get("LLM_MODEL", "").strip():
        return model
    return replace(model, name=default, provider=None)
