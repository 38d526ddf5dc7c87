"""Runs one assignment: with the built-in agent, the class in the agent's own agent.py, or another executor."""

import json
from dataclasses import replace
from typing import Any

from awp_celery.definition.models.agent_file import Prompt
from awp_celery.definition.models.memory import Memory
from awp_celery.definition.workflow import Agent
from awp_celery.engine.start import marked_fields
from awp_celery.json_object import Json
from awp_celery.runlog import kinds
from awp_celery.runlog.privacy import Privacy
from awp_celery.runlog.reasons import Reason
from awp_celery.steps import prompts
from awp_celery.steps.agent.assignments import Assignment
from awp_celery.steps.agent.conversation import Conversation
from awp_celery.steps.agent.executors.executions import Executions
from awp_celery.steps.agent.own_code import BuiltIn, OwnCode
from awp_celery.steps.agent.prompt_parts import in_order
from awp_celery.steps.attempt import Attempt
from awp_celery.steps.delegation.inheritance import matching
from awp_celery.steps.failures import failure
from awp_celery.steps.model_calls.calls import ModelCalls
from awp_celery.steps.requirements import unmet_requirements
from awp_celery.steps.tool_calls.calls import ToolCalls
from awp_celery.steps.tool_calls.unmatched import warn_of_unmatched
from awp_celery.tools.file_checks import faults_in
from awp_celery.tools.memory.automatic import injected_memory, log_result, may_inject
from awp_celery.tools.unmatched import unmatched_guards

_RESERVED_STATE = {"_meta", "_errors", "_trace", "_workflow"}
_TEXT_FILES = (".csv", ".json", ".yaml", ".yml")
_STDERR_CHARS = 2000
_MOST_BAD_FILES = 30


class AgentCall:
    def __init__(self, attempt: Attempt, assignment: Assignment) -> None:
        self._attempt = attempt
        if self._attempt.quarantined:
            assignment = replace(assignment, grant=replace(assignment.grant, read_only=True))
        self._assignment = assignment
        self._is_analyst = bool(assignment.agent and assignment.agent.file.runtime.role == "analyst")
        self._state = {} if self._is_analyst else self._attempt.state
        self._prompt = assignment.agent.file.prompt if assignment.agent else Prompt()
        self._models = ModelCalls(attempt)
        self._tools = ToolCalls(attempt, assignment.grant, assignment)
        self._files_block = (
            prompts.files_block(attempt.files) if assignment.grant.allowed and not self._is_analyst else ""
        )

    def answer(self) -> tuple[Json, Json]:
        """The agent's result, and the other state entries it returned."""
        agent = self._assignment.agent
        self._check_quarantine()
        if unmatched_guards(self._attempt.workflow):
            warn_of_unmatched(self._attempt, self._tools.scope, self._assignment.grant)
        if agent and agent.code:
            result, others = self._run_own_class(agent)
        else:
            user = self._user_message(self._assignment.task, self._state)
            result, others = self._converse(self._system_prompt(), user), {}
        if self._may_log_result():
            shared = self._attempt.privacy.hidden(result, *self._attempt.result_names)
            shared = Privacy(marked_fields(agent)).hidden(shared)
            log_result(self._tools.scope, self._attempt.secrets.redact(shared))
        return result, others

    def evidence(self) -> Json:
        """What a review needs to know beyond the result."""
        files = self._attempt.files
        written = [path for path, ref in files.changes.items() if ref and path.startswith("output/")]
        faults = faults_in(files, written) | {path: "is empty." for path in written if not files.size(path)}
        found = {
            "tools": sorted(self._tools.made),
            "stderr": self._tools.last_stderr[-_STDERR_CHARS:],
            "bad_files": [
                # A text file of the wrong form can still be read. An empty file or a broken image cannot.
                {
                    "path": path,
                    "fault": fault,
                    "critical": not files.size(path) or not path.endswith(_TEXT_FILES),
                }
                for path, fault in sorted(faults.items())[:_MOST_BAD_FILES]
            ],
        }
        return {name: value for name, value in found.items() if value}

    def _may_log_result(self) -> bool:
        """Other agents can read the daily log, and a submanager's workers are among them."""
        attempt = self._attempt
        loop = self._attempt.workflow.loop
        is_withheld = loop is not None and bool(
            matching([attempt.spec.name], loop.forbidden_inheritance_keys)
        )
        has_memory = "memory" in attempt.workflow.manifest.model_fields_set
        return has_memory and not attempt.quarantined and not is_withheld

    def _check_quarantine(self) -> None:
        """Patterns are narrowed to what only reads. Naming a tool that writes is asking for more."""
        attempt = self._attempt
        agent = self._assignment.agent
        if (
            not attempt.quarantined
            or attempt.kind not in (kinds.NODE, kinds.ADDED)
            or attempt.spec.input.get("read_only")
        ):
            return
        asked = attempt.spec.input.get("added", {}).get(
            "tools", self._assignment.grant.allowed if agent else ()
        )
        if writing := self._tools.that_write(asked):
            message = (
                f"It reads untrusted content, so it cannot have {', '.join(writing)}. Let another node write."
            )
            raise failure(Reason.QUARANTINE_REFUSED, message)

    def _system_prompt(self) -> str:
        agent, remembered = self._assignment.agent, ""
        memory = agent.file.memory if agent else Memory()
        if agent and not self._is_analyst and may_inject(self._attempt.workflow, memory):
            remembered = self._attempt.pinned("memory", lambda: injected_memory(self._tools.scope, memory))
        parts = {
            "system_prompt": self._assignment.system,
            "skills": self._assignment.skills,
            "memory": prompts.titled("Long-term Memory", remembered),
        }
        return in_order(parts, self._prompt)

    def _user_message(self, task: str, state: Json) -> str:
        assignment = self._assignment
        shared, _ = prompts.context_block(
            state if assignment.shows_state else {}, self._attempt.context_budget
        )
        asked = prompts.join(assignment.output_format, prompts.titled("Task", task))
        if "injection_order" not in self._prompt.model_fields_set:
            return prompts.join(assignment.intro, shared, self._files_block, asked)
        parts = {
            "previous_agents": shared,
            "user_prompt": prompts.join(assignment.intro, asked),
            "context": self._files_block,
        }
        return in_order(parts, self._prompt)

    def _converse(self, system: str, user: str) -> Json:
        agent = self._assignment.agent
        if agent and agent.file.executor.type != "router":
            return Executions(self._attempt, self._assignment, agent, self._tools).result(system, user)
        return Conversation(self._attempt, self._models, self._tools, self._assignment, system, user).result()

    def _run_own_class(self, agent: Agent) -> tuple[Json, Json]:
        attempt = self._attempt
        contract = self._assignment.contract
        attempt.warnings += unmet_requirements(attempt.workflow.requirements)
        request = {
            "job": "agent",
            "path": agent.code,
            "class_name": agent.file.runtime.class_name,
            "agent_id": agent.id,
            "task": self._assignment.task,
            "state": self._state,
        }
        built_in = BuiltIn(self._system_prompt, self._user_message, self._converse)
        returned = OwnCode(self._attempt, self._assignment, self._models, self._tools, built_in).run(request)
        if contract.prose:
            returned = _text_as_result(returned, agent.id)
        result, others = _split(returned, (agent.id, attempt.spec.name))
        if result is None:
            problem: str | None = f'run() must return {{"{agent.id}": {{..., "confidence": 0.9}}}}.'
        elif reserved := sorted(_RESERVED_STATE & others.keys()):
            result, problem = None, f"The state entry {reserved[0]} is reserved. Use another name."
        elif (problem := contract.problem(result)) is None:
            return result, others
        return contract.last_word(result, problem or "", json.dumps(returned)), others


def _text_as_result(returned: Any, agent_id: str) -> Any:
    entries = {agent_id: returned} if isinstance(returned, str) else returned
    if isinstance(entries, dict) and isinstance(entries.get(agent_id), str):
        return {**entries, agent_id: {"result": entries[agent_id]}}
    return entries


def _split(returned: Any, own_names: tuple[str, ...]) -> tuple[Json | None, Json]:
    if not isinstance(returned, dict):
        return None, {}
    only_name = [*returned] if len(returned) == 1 else []  # an agent that gave itself another name
    for name in (*own_names, *only_name):
        if isinstance(returned.get(name), dict):
            return returned[name], {
                other: value for other, value in returned.items() if other not in (name, "task")
            }
    return (returned if returned.keys() & {"confidence", "decision", "winner"} else None), {}
