"""The one path to an executor: journal, reserve its ceiling, run, commit, and ask again for a usable answer."""

import hashlib
import json
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NotRequired, TypedDict, cast

from awp_celery.definition.workflow import Agent
from awp_celery.execution import Execution
from awp_celery.json_object import Json
from awp_celery.lazy import cached_property
from awp_celery.llm.types import Reply
from awp_celery.runlog.event_data import CallDetails, FileChanges
from awp_celery.runlog.events import Outcome
from awp_celery.runlog.reasons import Reason
from awp_celery.steps import prompts
from awp_celery.steps.agent.asking import Respondent, ask_until_usable
from awp_celery.steps.agent.assignments import Assignment
from awp_celery.steps.agent.executors.bridge import Bridge
from awp_celery.steps.agent.executors.command import Command
from awp_celery.steps.agent.executors.plugin import Plugin
from awp_celery.steps.agent.executors.port import (
    Backend,
    Report,
    Underway,
    charge,
    excess_of,
    micro_usd,
    outcome_unknown,
)
from awp_celery.steps.attempt import Attempt
from awp_celery.steps.failures import StepFailure, cut_short, failure
from awp_celery.steps.metered.endpoint import Metering, book_recorded
from awp_celery.steps.model_calls.ceiling import Ceiling
from awp_celery.steps.model_calls.costs import shortfall
from awp_celery.steps.tool_calls.calls import ToolCalls
from awp_celery.store.journal import Quote, Recorded, Reserved, Unaffordable
from awp_celery.store.leases import LeaseGone

# An executor that is asked again is shown this much of the end of its last answer.
_QUOTED_CHARS = 8000
_DIGEST_DIGITS = 32


class BegunRecord(TypedDict):
    """What the journal holds, under `<call id>|begun`, from just before an execution starts."""

    # The `Underway.attempt_id`, by which a bridge can be told to cancel it.
    attempt: str
    # Format 1 did not write this.
    begun: NotRequired[bool]


class ExecutionRecord(TypedDict):
    """What the journal holds of an execution that has ended. `Attempt.tagged` may add `code_call` to it."""

    # Its answer, without secrets.
    text: str
    # The tool calls that it made, by name and arguments.
    calls: list[tuple[str, Json]]
    files: FileChanges
    # If it failed: the reason, the message and the error class.
    error: NotRequired[tuple[str | None, str, str | None]]


class Executions:
    """The executions of one attempt at a step."""

    def __init__(self, attempt: Attempt, assignment: Assignment, agent: Agent, tools: ToolCalls) -> None:
        self._attempt = attempt
        self._assignment = assignment
        self._agent = agent
        self._tools = tools
        self._executor = agent.file.executor
        # What the ledger and the log call it, in place of a model's name.
        self._model = f"executor:{self._executor.bridge or self._executor.type}"
        self._is_analyst = agent.file.runtime.role == "analyst"
        # Whether the execution under way has sent a model call through the metered endpoint.
        self._is_metered = False
        self._read_only = assignment.grant.read_only or self._is_analyst

    def result(self, system: str, user: str) -> Json:
        """Run the executor on these prompts, and again for as long as its answer has to be corrected."""
        self._check_permitted()
        system = prompts.join(system, self._assignment.rules)
        if self._is_analyst:  # It has no other way to its one tool.
            trace = json.dumps(self._tools.call("trace.read", {}), ensure_ascii=False)
            user = prompts.join(prompts.titled("Trace", trace), user)
        identity = self._attempt.prompt_identity(system, user)
        respondent = _ExecutorAsked(partial(self._answer, identity, system), user)
        return ask_until_usable(respondent, self._assignment.contract)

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

    def _answer(self, identity: list[str], system: str, prompt: str) -> str:
        """The text that one execution gives, from the journal if it is there. Raises the execution's failure."""
        attempt = self._attempt
        attempt.check_may_continue()
        attempt.move_if_draining()
        call_id = attempt.format1.next_execution() or attempt.call_id("execution", *identity)
        if stored := self._recorded(call_id) or self._reserve(call_id):
            record = cast(ExecutionRecord, stored)
            # Its tool calls are replayed, so that those of a later execution keep their numbers.
            for name, arguments in record["calls"]:
                self._tools.call(name, arguments)
        else:
            record = self._execute(call_id, system, prompt)
        attempt.replay_files(record["files"])
        if "error" in record:
            reason, message, error_class = record["error"]
            raise StepFailure(Outcome("failed", reason, message, resumes=False), error_class)
        return record["text"]

    def _recorded(self, call_id: str) -> Json | None:
        """The execution's record, if it has ended. One that began, did not end and is not repeatable fails the step."""
        if stored := self._attempt.recorded(call_id):
            return stored
        begun = cast(BegunRecord | None, self._attempt.recorded(f"{self._start_id(call_id)}|begun"))
        if not begun or self._executor.repeatable:
            return None
        if self._executor.type == "bridge":  # It may still be at work on the execution.
            Bridge(self._attempt, self._executor).cancel(self._digest(call_id), begun["attempt"])
        raise outcome_unknown("Its executor was started, but its result was never recorded.")

    def _start_id(self, call_id: str) -> str:
        """The id of the execution's present start. It starts again after it has failed on a refused model call."""
        start_id = call_id
        while self._attempt.recorded(f"{start_id}|refused"):
            start_id += "|again"
        return start_id

    def _reserve(self, call_id: str) -> Json | None:
        """Reserve the executor's ceiling, or give the execution's record if the store has one after all.

        The step is parked while others hold the budget.
        """
        self._attempt.clock.end_replay()
        _ = self._backend  # What cannot be set up fails before it costs anything.
        admission = self._attempt.store.begin_call(call_id, self._quote(self._ceiling(call_id)))
        if isinstance(admission, Unaffordable):
            raise cut_short(
                Reason.BUDGET_EXHAUSTED, f"{shortfall(admission)} That is its executor's ceiling."
            )
        return admission.record if isinstance(admission, Recorded) else None

    def _ceiling(self, call_id: str) -> Ceiling:
        executor = self._executor
        most_micro_usd = None if executor.max_cost_usd is None else micro_usd(executor.max_cost_usd)
        ceiling = Ceiling(executor.max_tokens, most_micro_usd)
        book_recorded(ceiling, self._attempt, call_id)
        return ceiling

    def _quote(self, ceiling: Ceiling) -> Quote:
        """What is left of the ceiling. All of it counts as input, so that the store cannot lower it to fit."""
        used = ceiling.used
        tokens_left = max(0, ceiling.tokens - used["tokens"])
        quote = Quote(self._model, input_tokens=tokens_left, output_tokens=0, least_output=0)
        if ceiling.micro_usd is None:
            return quote
        micro_usd_left = max(0, ceiling.micro_usd - used["micro_usd"])
        return replace(quote, input_price=0, output_price=0, flat_micro_usd=micro_usd_left)

    def _execute(self, call_id: str, system: str, prompt: str) -> ExecutionRecord:
        """Run an execution that has been reserved, then record how it ended and commit its cost."""
        attempt = self._attempt
        executor = self._executor
        ceiling = self._ceiling(call_id)
        self._is_metered = False
        metering = Metering(
            call_id, ceiling=ceiling, before_first_call=partial(self._meter_each_call, call_id)
        )
        underway = Underway(self._digest(attempt.lease.token), partial(self._note_usage, call_id), metering)
        start_id = self._start_id(call_id)
        attempt.record(f"{start_id}|begun", BegunRecord(attempt=underway.attempt_id, begun=True))
        files_before = dict(attempt.files.changes)
        started_ms = attempt.clock.worked_ms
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
        report = self._run(execution, underway)
        if attempt.interrupt.fired:
            raise LeaseGone

        refusal = attempt.unanswered
        if self._is_metered and executor.repeatable and refusal and (report.error or refusal.outcome.blocks):
            # With no record, the next attempt runs the command again, and answers its calls so far from the journal.
            raise refusal
        if self._is_metered and refusal and report.error and report.error.outcome.reason == Reason.CRASHED:
            # Any command that has failed may be tried again. This way it keeps the answers that it has paid for.
            attempt.record(f"{start_id}|refused", {"refused": True})
            raise report.error

        spent, details = charge(report.usage, executor)
        details["ms"] = attempt.clock.worked_ms - started_ms
        record: ExecutionRecord = {
            "text": attempt.masked(report.text, "the answer"),
            "calls": report.calls,
            "files": dict(attempt.files.changes.items() - files_before.items()),
        }
        if error := report.error:
            reason = error.outcome.reason
            details["error"] = reason
            record["error"] = (reason, attempt.secrets.redact(error.outcome.message), error.error_class)
        attempt.record_files()
        if self._is_metered:
            self._book_excess(call_id, excess_of(report.usage, ceiling.used))
            attempt.record(call_id, record)
        else:
            attempt.store.finish_call(call_id, attempt.tagged(record), spent, details)
        return record

    def _meter_each_call(self, call_id: str) -> None:
        """Give back the ceiling's reservation, now that each of the execution's calls gets one of its own."""
        self._is_metered = True
        self._attempt.store.release_call(call_id)

    def _book_excess(self, call_id: str, excess: dict[str, int]) -> None:
        """Book what a metered command reports beyond its metered calls. It has spent that somewhere else."""
        if not excess:
            return
        store = self._attempt.store
        excess_id = f"{call_id}|excess"
        nothing = Quote(self._model, input_tokens=0, output_tokens=0, least_output=0)
        if isinstance(store.begin_call(excess_id, nothing), Reserved):
            store.finish_call(excess_id, {}, excess, CallDetails())

    def _run(self, execution: Execution, underway: Underway) -> Report:
        backend = self._backend
        if not self._executor.repeatable:
            self._attempt.slot_keepers.add(execution.key)
        try:
            return backend.run(execution, underway)
        except StepFailure as error:
            return Report(error=error)
        finally:
            self._attempt.slot_keepers.discard(execution.key)

    def _note_usage(self, call_id: str, usage: object) -> None:
        """Tell the store what the execution has spent so far, which it is charged if the step is now parked."""
        spent, estimates = charge(usage, self._executor)
        if self._executor.repeatable and "estimated" not in estimates:
            self._attempt.store.note_spent(call_id, spent)

    @cached_property
    def _backend(self) -> Backend:
        match self._executor.type:
            case "cli" | "sandbox":
                return Command(self._attempt, self._agent, self._tools, read_only=self._read_only)
            case "bridge":
                return Bridge(self._attempt, self._executor)
        return Plugin(self._attempt, self._executor)

    def _digest(self, text: str) -> str:
        """A name for the text that is unique to this run, and from which the text cannot be had."""
        return hashlib.sha256(f"{self._attempt.lease.run}|{text}".encode()).hexdigest()[:_DIGEST_DIGITS]


class _ExecutorAsked(Respondent):
    """An executor as it is asked for one result. It remembers nothing, so each prompt repeats the task."""

    def __init__(self, execute: Callable[[str], str], user: str) -> None:
        self._execute = execute
        self._user = user
        self._prompt = user
        self._corrections = 0

    @property
    def corrections(self) -> int:
        return self._corrections

    @property
    def how_to_correct(self) -> str:
        return "Correct it, without doing finished work again."

    def next_answer(self) -> Reply:
        text = self._execute(self._prompt)
        return Reply.from_message({"role": "assistant", "content": text}, "stop", usage=None)

    def send_back(self, answer: Reply, complaint: str, corrections: int) -> None:
        self._corrections = corrections
        quoted = answer.text[-_QUOTED_CHARS:] or "(nothing)"
        self._prompt = prompts.join(self._user, prompts.titled("Your Last Answer", quoted), complaint)
