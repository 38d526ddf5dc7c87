"""The one path to an executor: journal, reserve its ceiling, run, commit, and ask again for a usable answer."""

import hashlib
import json
from functools import partial
from typing import Any

from awp_celery.definition.workflow import Agent
from awp_celery.execution import Execution
from awp_celery.json_object import Json
from awp_celery.lazy import cached_property
from awp_celery.llm.json_reply import UnreadableReply
from awp_celery.llm.types import Reply
from awp_celery.runlog.reasons import Reason
from awp_celery.steps import prompts
from awp_celery.steps.agent.assignments import Assignment
from awp_celery.steps.agent.executors.bridge import Bridge
from awp_celery.steps.agent.executors.command import Command
from awp_celery.steps.agent.executors.plugin import Plugin
from awp_celery.steps.agent.executors.port import Report, charge, micro_usd, outcome_unknown
from awp_celery.steps.attempt import Attempt
from awp_celery.steps.failures import StepFailure, cut_short, failure
from awp_celery.steps.model_calls.costs import shortfall
from awp_celery.steps.tool_calls.calls import ToolCalls
from awp_celery.store.journal import Quote, Recorded, Unaffordable
from awp_celery.store.leases import LeaseGone

_QUOTED_CHARS = 8000


class Executions:
    """The executions of one attempt at a step."""

    def __init__(self, attempt: Attempt, assignment: Assignment, agent: Agent, tools: ToolCalls) -> None:
        self._attempt = attempt
        self._assignment, self._agent, self._tools = assignment, agent, tools
        self._executor = agent.file.executor
        self._is_analyst = agent.file.runtime.role == "analyst"
        self._read_only = assignment.grant.read_only or self._is_analyst

    def result(self, system: str, user: str) -> Json:
        self._check_permitted()
        contract, system = self._assignment.contract, prompts.join(system, self._assignment.rules)
        if self._is_analyst:  # it has no other way to its one tool
            trace = json.dumps(self._tools.call("trace.read", {}), ensure_ascii=False)
            user = prompts.join(prompts.titled("Trace", trace), user)
        identity = self._attempt.prompt_identity(system, user)
        prompt, asks_left = user, contract.validation.max_retries
        while True:
            text = self._answer(identity, system, prompt)
            result, problem = self._read(text)
            if result is not None and problem is None:
                return result
            if not asks_left:
                return contract.last_word(result, problem or "", text)
            asks_left -= 1
            again = contract.validation.retry_prompt or "Correct it, without doing finished work again."
            prompt = prompts.join(
                user,
                prompts.titled("Your Last Answer", text[-_QUOTED_CHARS:] or "(nothing)"),
                f"That answer cannot be used: {problem} {again}",
            )

    def _check_permitted(self) -> None:
        kind = self._executor.type
        if self._read_only and kind != "sandbox":
            raise failure(
                Reason.EXECUTOR_REFUSED,
                f"It may only read, and the executor {kind} can change things. "
                "Use router or sandbox for a quarantined agent, an entrant or an analyst.",
            )
        if self._executor.max_cost_usd is None and self._attempt.needs_prices:
            message = "The run has a dollar cap, but its executor has no dollar ceiling."
            raise cut_short(Reason.NO_PRICE, f"{message} Set executor.max_cost_usd.")

    def _read(self, text: str) -> tuple[Json | None, str | None]:
        contract = self._assignment.contract
        try:
            result = contract.read(Reply.from_message({"role": "assistant", "content": text}, "stop", None))
        except UnreadableReply:
            return None, "It is not a JSON object."
        return result, contract.problem(result)

    def _answer(self, identity: list[str], system: str, prompt: str) -> str:
        attempt = self._attempt
        attempt.check_may_continue()
        attempt.move_if_draining()
        call_id = attempt.format1.next_execution() or attempt.call_id("execution", *identity)
        if record := self._recorded(call_id) or self._reserve(call_id):
            for name, arguments in record["calls"]:  # so that a later execution's calls keep their numbers
                self._tools.call(name, arguments)
        else:
            record = self._execute(call_id, system, prompt)
        attempt.replay_files(record["files"])
        if "error" in record:
            raise failure(*record["error"], resumes=False)
        return str(record["text"])

    def _recorded(self, call_id: str) -> Json | None:
        record = self._attempt.recorded(call_id)
        begun = not record and self._attempt.recorded(f"{call_id}|begun")
        if begun and not self._executor.repeatable:
            if self._executor.type == "bridge":
                Bridge(self._attempt, self._executor).cancel(self._digest(call_id), begun["attempt"])
            raise outcome_unknown("Its executor was started, but its result was never recorded.")
        return record

    def _reserve(self, call_id: str) -> Json | None:
        """Gives the record, if there is one after all. Parks the step while others hold the budget."""
        attempt = self._attempt
        executor = self._executor
        attempt.clock.end_replay()
        _ = self._backend  # what cannot be set up fails before it costs anything
        dollars = () if executor.max_cost_usd is None else (0, 0, micro_usd(executor.max_cost_usd))
        quote = Quote(f"executor:{executor.bridge or executor.type}", executor.max_tokens, 0, 0, *dollars)
        admission = attempt.store.begin_call(call_id, quote)
        if isinstance(admission, Unaffordable):
            raise cut_short(
                Reason.BUDGET_EXHAUSTED, f"{shortfall(admission)} That is its executor's ceiling."
            )
        return admission.record if isinstance(admission, Recorded) else None

    def _execute(self, call_id: str, system: str, prompt: str) -> Json:
        attempt = self._attempt
        executor = self._executor
        attempt_id = self._digest(attempt.lease.token)
        attempt.record(f"{call_id}|begun", {"attempt": attempt_id, "begun": True})
        files_before, started_ms = dict(attempt.files.changes), attempt.clock.worked_ms
        execution = Execution(
            key=self._digest(call_id),
            agent=self._agent.id,
            system=system,
            prompt=prompt,
            schema=self._assignment.contract.schema,
            max_tokens=executor.max_tokens,
            max_cost_usd=executor.max_cost_usd,
            timeout_seconds=max(attempt.clock.seconds_left, 0),
            options=executor.options,
        )
        report = self._run(execution, call_id, attempt_id)
        if attempt.interrupt.fired:
            raise LeaseGone
        spent, details = charge(report.usage, executor)
        details["ms"] = attempt.clock.worked_ms - started_ms
        record: Json = {
            "text": attempt.secrets.redact(report.text),
            "calls": report.calls,
            "files": dict(attempt.files.changes.items() - files_before.items()),
        }
        if error := report.error:
            details["error"] = reason = error.outcome.reason
            record["error"] = [reason, attempt.secrets.redact(error.outcome.message), error.error_class]
        attempt.record_files()
        attempt.store.finish_call(call_id, attempt.tagged(record), spent, details)
        return record

    def _run(self, execution: Execution, call_id: str, attempt_id: str) -> Report:
        backend = self._backend
        self._attempt.keeps_slot = not self._executor.repeatable
        try:
            if isinstance(backend, Command):
                return backend.run(execution, partial(self._note_usage, call_id))
            return (
                backend.run(execution, attempt_id) if isinstance(backend, Bridge) else backend.run(execution)
            )
        except StepFailure as error:
            return Report(error=error)
        finally:
            self._attempt.keeps_slot = False

    def _note_usage(self, call_id: str, usage: Any) -> None:
        attempt = self._attempt
        spent, estimates = charge(usage, self._executor)
        if self._executor.repeatable and "estimated" not in estimates:
            attempt.store.note_spent(call_id, spent)

    @cached_property
    def _backend(self) -> Command | Bridge | Plugin:
        match self._executor.type:
            case "cli" | "sandbox":
                return Command(self._attempt, self._agent, self._tools, read_only=self._read_only)
            case "bridge":
                return Bridge(self._attempt, self._executor)
        return Plugin(self._attempt, self._executor)

    def _digest(self, text: str) -> str:
        return hashlib.sha256(f"{self._attempt.lease.run}|{text}".encode()).hexdigest()[:32]
