"""A workflow's own agent.py."""

import json
from dataclasses import replace
from functools import lru_cache
from importlib import metadata
from typing import Any

from packaging.requirements import InvalidRequirement, Requirement

from awp_celery.engine.events import Json
from awp_celery.llm.json_reply import UnreadableReply, read_json
from awp_celery.llm.types import Request
from awp_celery.spec.workflow import Agent
from awp_celery.steps import prompts
from awp_celery.steps.assignments import Assignment
from awp_celery.steps.calls import ModelCalls
from awp_celery.steps.child import Services, run_in_child
from awp_celery.steps.context import StepContext, failure
from awp_celery.steps.conversation import converse

_RESERVED_STATE = {"_meta", "_errors", "_trace", "_workflow"}


def run_own_agent(context: StepContext, agent: Agent, assignment: Assignment) -> tuple[Json, Json]:
    """The agent's result, and the other state entries it returned."""
    context.warnings += _unmet_requirements(context.workflow.requirements)
    job = {
        "job": "agent",
        "path": agent.code,
        "class_name": agent.file.runtime.class_name,
        "agent_id": agent.id,
        "task": assignment.task,
        "state": context.state,
    }
    _, spilled = prompts.context_block(context.state, assignment.context_budget)
    files = {**context.workflow.bundle.files, **spilled}
    returned = run_in_child(context, job, _services(ModelCalls(context), assignment), files)
    result, others = _split(returned, (agent.id, context.spec.name))
    if result is None:
        problem: str | None = f'run() must return {{"{agent.id}": {{..., "confidence": 0.9}}}}.'
    elif reserved := sorted(_RESERVED_STATE & others.keys()):
        result, problem = None, f"The state entry {reserved[0]} is reserved. Use another name."
    elif (problem := assignment.contract.problem(result)) is None:
        return result, others
    return assignment.contract.last_word(result, problem or "", json.dumps(returned)), others


def _split(returned: Any, own_names: tuple[str, ...]) -> tuple[Json | None, Json]:
    if not isinstance(returned, dict):
        return None, {}
    only_name = [*returned] if len(returned) == 1 else []  # an agent that gave itself another name
    for name in (*own_names, *only_name):
        if isinstance(returned.get(name), dict):
            return returned[name], {
                other: value for other, value in returned.items() if other not in (name, "task")
            }
    return (returned if returned.keys() & {"confidence", "decision"} else None), {}


def _services(calls: ModelCalls, assignment: Assignment) -> Services:
    def chat(
        messages: list[Json],
        as_json: bool,
        model: str | None,
        max_tokens: int | None,
        temperature: float | None,
    ) -> Any:
        own = assignment.model
        choice = replace(own, name=model, provider=None) if model else own
        choice = replace(choice, max_tokens=max_tokens or own.max_tokens)
        # Providers refuse JSON mode unless the prompt asks for JSON.
        json_mode = as_json and any("json" in message["content"].lower() for message in messages)
        request = Request(
            tuple(messages),
            json=json_mode,
            temperature=own.temperature if temperature is None else temperature,
        )
        text = calls.ask(choice, request).text
        try:
            return read_json(text) if as_json else text
        except UnreadableReply:
            raise failure(
                "invalid_output", f"The model's reply is not JSON: {text[:200]}", "validation_error"
            ) from None

    return {
        "chat": chat,
        "system_prompt": lambda: assignment.system,
        "user_message": assignment.user_message,
        "converse": lambda system, user: converse(calls, assignment, system, user),
    }


@lru_cache(maxsize=64)
def _unmet_requirements(lines: tuple[str, ...]) -> tuple[str, ...]:
    unmet = []
    for line in lines:
        try:
            requirement = Requirement(line)
            if requirement.marker and not requirement.marker.evaluate():
                continue
            if requirement.specifier.contains(metadata.version(requirement.name), prereleases=True):
                continue
        except InvalidRequirement:
            continue  # a pip option or a URL
        except metadata.PackageNotFoundError:
            pass
        unmet.append(f"requirements.txt asks for {line}, which a worker lacks. Install it on the workers.")
    return tuple(unmet)
