"""Runs one assignment: with the built-in agent, the class in the agent's own agent.py, or another executor."""

import json
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from awp_celery.definition.models.agent_file import Prompt
from awp_celery.definition.workflow import Agent
from awp_celery.engine.start import marked_fields
from awp_celery.json_object import Json
from awp_celery.runlog import kinds
from awp_celery.runlog.loop_outputs import BadFile, Evidence
from awp_celery.runlog.privacy import Privacy
from awp_celery.runlog.reasons import Reason
from awp_celery.sandbox.jobs import AgentJob
from awp_celery.steps import prompts
from awp_celery.steps.agent.assignments import Assignment
from awp_celery.steps.agent.conversation import Conversation
from awp_celery.steps.agent.executors.executions import Executions
from awp_celery.steps.agent.openings import NO_DEPARTURES, Departures
from awp_celery.steps.agent.own_code import OwnCode
from awp_celery.steps.agent.prompt_parts import in_order
from awp_celery.steps.attempt import Attempt
from awp_celery.steps.delegation.inheritance import matching
from awp_celery.steps.failures import failure
from awp_celery.steps.model_calls.calls import ModelCalls
from awp_celery.steps.requirements import unmet_requirements
from awp_celery.steps.tool_calls.calls import ToolCalls
from awp_celery.steps.tool_calls.unmatched import warn_of_unmatched
from awp_celery.tools.file_checks import EMPTY, faults_in, is_empty_side_file
from awp_celery.tools.memory.automatic import injected_memory, log_result, may_inject
from awp_celery.tools.unmatched import unmatched_guards

# The state entries that an agent.py may not return.
_RESERVED_STATE = {"_meta", "_errors", "_trace", "_workflow"}
# An object with one of these keys is the result of an agent, a manager or a judge.
_RESULT_KEYS = {"confidence", "decision", "winner"}
_TEXT_FILES = (".csv", ".json", ".yaml", ".yml")
_STDERR_CHARS = 2000
_MOST_BAD_FILES = 30


class AgentCall:
    """One agent's work on one assignment, from its prompts to its result."""

    def __init__(self, attempt: Attempt, assignment: Assignment) -> None:
        if attempt.quarantined:
            assignment = replace(assignment, grant=replace(assignment.grant, read_only=True))
        agent = assignment.agent
        self._attempt = attempt
        self._assignment = assignment
        # An analyst is shown no state, files or memory. It has only the trace that it reads.
        self._is_analyst = agent is not None and agent.file.runtime.role == "analyst"
        self._state = {} if self._is_analyst else attempt.state
        self._prompt = agent.file.prompt if agent else Prompt()
        self._models = ModelCalls(attempt)
        self._tools = ToolCalls(attempt, assignment.grant, assignment)
        self._files_block = "" if self._is_analyst else self._list_files()

    def answer(self) -> tuple[Json, Json]:
        """Run the agent, and give its result and any other state entries that its agent.py returned."""
        agent = self._assignment.agent
        self._check_quarantine()
        if unmatched_guards(self._attempt.workflow):
            warn_of_unmatched(self._attempt, self._tools.scope, self._assignment.grant)
        if agent and agent.code:
            result, others = self._run_own_class(agent, agent.code)
        else:
            user = self.user_message(self._assignment.task, self._state)
            result = self.converse(self.system_prompt(), user)
            others = {}
        if self._may_log_result():
            self._log_result(result)
        return result, others

    def evidence(self) -> Evidence:
        """What a review needs to know beyond the result, once `answer` has returned. Empty entries are left out."""
        evidence = Evidence()
        if called := sorted(self._tools.made):
            evidence["tools"] = called
        if stderr := self._tools.last_stderr[-_STDERR_CHARS:]:
            evidence["stderr"] = stderr
        if bad_files := self._bad_files():
            evidence["bad_files"] = bad_files
        return evidence

    def _bad_files(self) -> list[BadFile]:
        """The files that the agent wrote under output/ and that are empty or not what their names say."""
        files = self._attempt.files
        written = [path for path, ref in files.changes.items() if ref and path.startswith("output/")]
        faults = faults_in(files, written) | {path: EMPTY for path in written if not files.size(path)}
        asked = self._assignment.task + self._assignment.system
        faults = {path: fault for path, fault in faults.items() if not is_empty_side_file(path, fault, asked)}
        bad_files = []
        for path, fault in sorted(faults.items())[:_MOST_BAD_FILES]:
            # A text file of the wrong form can still be read. An empty file or a broken image cannot.
            is_readable = files.size(path) > 0 and path.endswith(_TEXT_FILES)
            bad_files.append(BadFile(path=path, fault=fault, critical=not is_readable))
        return bad_files

    def _may_log_result(self) -> bool:
        """Whether the result may go in the daily log, which other agents read, a submanager's delegates among them."""
        attempt = self._attempt
        loop = attempt.workflow.loop
        if loop is not None and matching([attempt.spec.name], loop.forbidden_inheritance_keys):
            return False
        has_memory = "memory" in attempt.workflow.manifest.model_fields_set
        return has_memory and not attempt.quarantined

    def _log_result(self, result: Json) -> None:
        attempt = self._attempt
        shared = attempt.privacy.hidden(result, *attempt.result_names)
        shared = Privacy(marked_fields(self._assignment.agent)).hidden(shared)
        log_result(self._tools.scope, attempt.secrets.redact(shared))

    def _check_quarantine(self) -> None:
        """Fail a quarantined node that names a tool that writes. A pattern is only narrowed to the tools that read."""
        attempt = self._attempt
        is_node = attempt.kind in (kinds.NODE, kinds.ADDED)
        if not attempt.quarantined or not is_node or attempt.spec.input.get("read_only"):
            return
        if writing := self._tools.that_write(self._tools_asked_for()):
            message = (
                f"It reads untrusted content, so it cannot have {', '.join(writing)}. Let another node write."
            )
            raise failure(Reason.QUARANTINE_REFUSED, message)

    def _tools_asked_for(self) -> Sequence[str]:
        """The tools that a node's submitter or its own file names. Those that it was merely lent are not among them."""
        added = self._attempt.added_node
        if added and "tools" in added:
            return added["tools"]
        return self._assignment.grant.allowed if self._assignment.agent else ()

    def system_prompt(self, skills: str | None = None, memory: str | None = None) -> str:
        """The system prompt. An agent.py may give its own text for the skills and the memory."""
        parts = {
            "system_prompt": self._assignment.system,
            "skills": self._assignment.skills if skills is None else prompts.titled("Skills", skills),
            "memory": prompts.titled("Long-term Memory", self.remembered() if memory is None else memory),
        }
        return in_order(parts, self._prompt)

    def remembered(self) -> str:
        """The text from memory that goes in the system prompt, as it was when the step first read it."""
        agent = self._assignment.agent
        if agent is None or self._is_analyst:
            return ""
        memory = agent.file.memory
        if not may_inject(self._attempt.workflow, memory):
            return ""
        return self._attempt.pinned("memory", lambda: injected_memory(self._tools.scope, memory))

    def context(self, state: Json) -> str:
        """What the user message shows of the state and the files."""
        return prompts.join(self._state_block(state), self._files_block)

    def _list_files(self) -> str:
        if not self._assignment.grant.allowed:
            return ""
        files = self._attempt.files
        return prompts.files_block(files, prompts.listed_files(files))

    def _state_block(self, state: Json) -> str:
        block, _ = prompts.context_block(state, self._attempt.context_budget)
        return block

    def user_message(self, task: str, state: Json, context: str | None = None) -> str:
        """The first message. An agent.py may give its own `context`, in place of both the state and the files."""
        assignment = self._assignment
        if context is None:
            shared, files = self._state_block(state), self._files_block
        else:
            has_heading = context.startswith("## ")
            shared, files = context if has_heading else prompts.titled(prompts.CONTEXT_TITLE, context), ""
        if "injection_order" in self._prompt.model_fields_set:
            parts = {
                "previous_agents": shared,
                "user_prompt": prompts.join(assignment.intro, self._asking(task)),
                "context": files,
            }
            return in_order(parts, self._prompt)
        stable = assignment.stable_task
        if stable and task.startswith(stable):
            # What every turn repeats comes first, where a provider can cache it.
            changing = task.removeprefix(stable)
            return prompts.join(assignment.intro, self._asking(stable), shared, files, changing)
        return prompts.join(assignment.intro, shared, files, self._asking(task))

    def _asking(self, task: str) -> str:
        return prompts.join(self._assignment.output_format, prompts.titled("Task", task))

    def converse(self, system: str, user: str, departures: Departures = NO_DEPARTURES) -> Json:
        """Get a result for these prompts, from the executor that the agent's file names or from the built-in agent."""
        agent = self._assignment.agent
        if agent and agent.file.executor.type != "router":
            if replace(departures, turns=None).identity():
                self._attempt.warn(
                    f"The model, options and tools that the code of {agent.id} chose do not reach its executor."
                )
            return Executions(self._attempt, self._assignment, agent, self._tools).result(system, user)
        assignment = self._assignment
        if departures is not NO_DEPARTURES:
            assignment = replace(assignment, model=departures.applied_to(assignment.model))
        return Conversation(
            self._attempt, self._models, self._tools, assignment, system, user, departures
        ).result()

    def _run_own_class(self, agent: Agent, path: str) -> tuple[Json, Json]:
        attempt = self._attempt
        attempt.warnings += unmet_requirements(attempt.workflow.requirements)
        job = AgentJob(
            job="agent",
            path=path,
            class_name=agent.file.runtime.class_name,
            agent_id=agent.id,
            task=self._assignment.task,
            state=self._state,
        )
        returned = OwnCode(attempt, self._assignment, agent, self._models, self._tools, self).run(job)
        return self._held_to_contract(returned, agent.id)

    def _held_to_contract(self, returned: Any, agent_id: str) -> tuple[Json, Json]:
        """Find the result and the other state entries in what an agent.py returned, and check them.

        Code cannot be asked to correct itself as a model can, so the contract has the last word on any problem.
        """
        contract = self._assignment.contract
        if contract.prose:
            returned = _text_as_result(returned, agent_id)
        result, others = _split(returned, (agent_id, self._attempt.spec.name))
        reserved = sorted(_RESERVED_STATE & others.keys())
        if result is None:
            problem = f'run() must return {{"{agent_id}": {{..., "confidence": 0.9}}}}.'
        elif reserved:
            problem = f"The state entry {reserved[0]} is reserved. Use another name."
            result = None  # With no result, no setting can forgive this.
        else:
            result, breach = contract.judge(result)
            if breach is None:
                return result, others
            problem = breach
        return contract.last_word(result, problem, json.dumps(returned)), others


def _text_as_result(returned: Any, agent_id: str) -> Any:
    """Put the text that a prose agent returned, bare or under its id, in the form {id: {"result": text}}."""
    entries = {agent_id: returned} if isinstance(returned, str) else returned
    if isinstance(entries, dict) and isinstance(entries.get(agent_id), str):
        return {**entries, agent_id: {"result": entries[agent_id]}}
    return entries


def _split(returned: Any, own_names: tuple[str, ...]) -> tuple[Json | None, Json]:
    """Part what `run` returned into the agent's result, or None if it holds none, and the other state entries."""
    if not isinstance(returned, dict):
        return None, {}
    names = list(own_names)
    if len(returned) == 1:  # The agent may have given itself another name.
        names.extend(returned)
    for name in names:
        if isinstance(returned.get(name), dict):
            others = {other: value for other, value in returned.items() if other not in (name, "task")}
            return returned[name], others
    if returned.keys() & _RESULT_KEYS:  # It returned the bare result, under no name.
        return returned, {}
    return None, {}
