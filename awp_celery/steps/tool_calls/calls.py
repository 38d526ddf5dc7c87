"""Takes a tool call from the asking to its record: check it, count it, note the intent, run the tool, record."""

import difflib
import json
import logging
import time
from collections import Counter
from collections.abc import Iterable
from functools import partial

from awp_celery.errors import NewerFormat
from awp_celery.json_object import Json
from awp_celery.lazy import cached_property
from awp_celery.runlog.event_data import FileChanges
from awp_celery.runlog.tool_specs import ToolDescription
from awp_celery.runlog.values import cut_middle, encodable
from awp_celery.steps.agent.assignments import Assignment
from awp_celery.steps.agent.team.lending import lent_by
from awp_celery.steps.agent.team.tools import team_tools
from awp_celery.steps.attempt import Attempt
from awp_celery.steps.failures import StepFailure
from awp_celery.steps.journal import digest_of
from awp_celery.steps.subprocesses import run_tool_job
from awp_celery.steps.throttles import tool_limiters
from awp_celery.steps.tool_calls import grants
from awp_celery.steps.tool_calls.approval import require_approval
from awp_celery.steps.tool_calls.effects import TOLD_CHARS
from awp_celery.steps.tool_calls.records import (
    SHOWN_NAME_CHARS,
    ToolRecord,
    as_repeat,
    event_of,
    failed,
    fit_to_store,
    outcome_unknown,
    read_record,
)
from awp_celery.store.journal import Effect, ToolAdmission
from awp_celery.store.leases import LeaseGone
from awp_celery.tools.access import CODE_TOOL, Grant
from awp_celery.tools.arguments import checked_arguments, with_defaults
from awp_celery.tools.errors import ToolError
from awp_celery.tools.registry import Registry, describe
from awp_celery.tools.types import Call, ResultJson, Scope, Tool, ToolResult

log = logging.getLogger(__name__)

_OUT_OF_CALLS = "max_tool_calls reached"
# The tools in these namespaces count as read-only, but the agents that they start may act.
_STARTING_AGENTS = ("team.", "workflow.")


class ToolCalls:
    """The tool calls of one attempt at a step.

    Where a method takes `within`, that is the call id of the code block that makes the call, or None outside one.
    """

    def __init__(self, attempt: Attempt, grant: Grant, lender: Assignment | None = None) -> None:
        """`lender` is the agent on whose behalf nodes are added and agents spawned."""
        self._attempt = attempt
        self._lender = lender
        self.grant = grant
        # How often each tool has been called, by its name.
        self.made: Counter[str] = Counter()
        # The `stderr` of the latest result that had one.
        self.last_stderr = ""
        # The ids of the calls and the looks for steering so far, less those made inside code blocks.
        self.trail: list[str] = []
        # Whether any call may have changed something, or started an agent that may.
        self.have_acted = False
        # The ids of the calls that this lease has begun and that must not run again.
        self._unrepeatable: set[str] = set()

    # Which tools the agent has.

    @cached_property
    def scope(self) -> Scope:
        attempt = self._attempt
        return Scope(
            run=attempt.run,
            workflow=attempt.workflow,
            settings=attempt.settings,
            store=attempt.store,
            caller=attempt.spec.name,
            files=attempt.files,
            sandbox=self.grant.sandbox,
            secrets=attempt.secrets,
            interrupt=attempt.interrupt,
            warn=attempt.warn_for_good,
            run_trusted=partial(run_tool_job, attempt),
            resources=attempt.resources,
            wait=attempt.wait_in_call,
            node=attempt.spec.node,
            agent=self._lender.agent if self._lender else None,
            printed=attempt.printouts.add,
            has_vision=self._lender is not None and self._lender.vision.enabled,
        )

    @cached_property
    def granted(self) -> dict[str, ToolDescription]:
        """The description of each tool that the agent is offered, by name. Every replay gets the same."""
        if not self.grant.allowed:
            return {}
        attempt = self._attempt
        # Even the fixed tools depend on the worker: on its settings, and on what is installed there.
        offered = attempt.pinned("offered", self._describe_offered)
        if not offered and not self._registry.may_change:
            attempt.warnings.append(f"None of the tools that {attempt.spec.name} may use exists.")
        return {each["name"]: each for each in offered}

    def sdk_tools(self) -> dict[str, Tool]:
        """The tools that a code block may call. These only describe them, since a call finds its tool afresh."""
        return {
            name: Tool(name, each["description"], each["parameters"], run=lambda call, arguments: None)
            for name, each in self.granted.items()
            if self.grant.in_sdk(name)
        }

    def that_write(self, names: Iterable[str]) -> list[str]:
        """The names, among these, of the fixed tools that are not read-only."""
        writing = []
        for name in names:
            tool = self._registry.fixed.get(name)
            if tool and not tool.read_only:
                writing.append(name)
        return writing

    @cached_property
    def _registry(self) -> Registry:
        attempt = self._attempt
        lender = self._lender
        if lender is None:
            return Registry(self.scope, self.grant, {})
        team = team_tools(attempt, lambda nodes: lent_by(attempt, lender, self.granted, nodes))
        return Registry(self.scope, self.grant, team)

    def _describe_offered(self) -> list[ToolDescription]:
        settings = self._attempt.settings
        fixed = self._registry.fixed.values()
        offered = [describe(tool) for tool in fixed if grants.is_offered(tool, self.grant, settings)]
        return offered + self._registry.describe_changing()

    # What the agent's loop asks for.

    def call(self, name: str, arguments: Json | None, within: str | None = None) -> ResultJson:
        """Make a call, or answer it from the journal, and give its result.

        `arguments` is None if what the model sent was not a JSON object.
        """
        attempt = self._attempt
        attempt.check_may_continue()
        call_id = attempt.call_id("tool", within, name, arguments)
        made_before = self.made.copy()
        record = self._recorded(call_id) or self._recorded(self._limited_id(call_id))
        if record is None:
            record = self._new_record(call_id, name, arguments, within)
        # The counts are taken from the record alone, so that a new call and a replayed one leave the same.
        self.made = made_before
        self._take_in(call_id, record)
        if not within:
            self.trail.append(call_id)
        return record["envelope"].copy()

    def pass_over(self, call_id: str) -> None:
        """Take in what a call on the trail left, for a conversation that resumes after it."""
        self._attempt.journal.pass_over(call_id)
        if record := self._recorded(call_id):
            self._take_in(call_id, record)

    @property
    def used_up(self) -> bool:
        """Whether the run's cap or the agent's `max_calls` allows no further call."""
        if self._attempt.limited:
            return True
        return grants.has_reached(self.grant.options.max_calls, self.made.total())

    def already_done(self) -> str:
        """What earlier tries at this work have done, as a section for a prompt."""

        def is_harmless(name: str) -> bool:
            tool = self._registry.fixed.get(name)
            return tool is not None and tool.repeatable is True and not tool.cumulative

        return self._attempt.effects.told(is_harmless)

    def steering(self, *, last: bool) -> list[str]:
        """The instructions that a spawned agent's driver has given it since it last looked."""
        attempt = self._attempt
        if not attempt.is_spawned:
            return []
        look_id = attempt.call_id("steering")
        self.trail.append(look_id)
        taken = attempt.store.read_steering(look_id, last=last)
        return [each["instruction"] for each in taken]

    # The journal.

    def _recorded(self, call_id: str) -> ToolRecord | None:
        stored = self._attempt.recorded(call_id)
        return read_record(stored) if stored else None

    def _record(
        self,
        call_id: str,
        name: str,
        arguments: Json | None,
        record: ToolRecord,
        took_ms: int = 0,
        *,
        reused: bool = False,
    ) -> ToolRecord:
        """Journal a call with its event, and give the record that stands."""
        event = event_of(self._attempt, call_id, name, arguments, record, took_ms, reused=reused)
        return read_record(self._attempt.record(call_id, record, event))

    def _limited_id(self, call_id: str) -> str:
        """The id for the record of a code block that ran out of tool calls.

        A `retry` changes this id, and so the block runs again.
        """
        return f"{call_id}|limited.{self._attempt.lease.scheduled_seq}"

    def _take_in(self, call_id: str, record: ToolRecord) -> None:
        """Bring the attempt's files, side effects and counts to where this call left them."""
        attempt = self._attempt
        attempt.replay_files(record.get("files", {}))
        attempt.effects.claim([(attempt.lease.run, call_id), *record.get("effects", ())])
        attempt.limited = attempt.limited or record.get("limited")
        self.made += Counter(record.get("made", {}))
        self.have_acted |= record.get("acted", False)
        data = record["envelope"].get("data")
        if isinstance(data, dict) and isinstance(data.get("stderr"), str):
            self.last_stderr = data["stderr"]

    # A call that the journal does not have.

    def _new_record(self, call_id: str, name: str, arguments: Json | None, within: str | None) -> ToolRecord:
        """Refuse the call, answer it from an earlier try, or make it."""
        attempt = self._attempt
        attempt.clock.end_replay()
        if not within:
            attempt.move_if_draining()
        try:
            tool = self._allowed_tool(name, within)
            checked = checked_arguments(tool, arguments)
            effect = self._effect_of(call_id, tool, arguments, checked)
            earlier = attempt.effects.earlier(call_id, effect.digests) if effect else None
            if earlier:
                return self._record(call_id, name, checked, as_repeat(name, earlier), reused=True)
            may_wait = within not in self._unrepeatable
            require_approval(attempt, self.scope, call_id, name, checked, may_wait=may_wait)
        except ToolError as refusal:
            refused = ToolRecord(envelope=failed(refusal).as_json())
            return self._record(call_id, name, arguments, refused)

        admission = self._admission(call_id, tool, effect, within)
        if isinstance(admission, dict):  # Redis has a record of the call after all.
            return read_record(admission)
        if admission == "exhausted":
            # This is not journalled, so that a `retry` with a higher cap makes the call.
            result = ToolResult(status=429, error=f"{_OUT_OF_CALLS}. Answer with what you have.")
            return ToolRecord(envelope=result.as_json(), limited=_OUT_OF_CALLS)
        return self._make(call_id, tool, checked, effect, again=admission == "begun")

    def _allowed_tool(self, name: str, within: str | None) -> Tool:
        """The tool of this name. Raises ToolError if there is none, or if the agent may not call it now."""
        refusal = self.grant.refusal(name)
        # No MCP server is asked about a name that the agent may not use.
        tool = self._registry.fixed.get(name) if refusal else self._registry.find(name)
        if tool is None:
            message = f"There is no tool {name[:SHOWN_NAME_CHARS]}."
            if close := difflib.get_close_matches(name, list(self.granted), n=1):
                message += f" Did you mean {close[0]}?"
            raise ToolError(404, message)
        if refusal:
            raise ToolError(403, refusal)
        grants.check_call(tool, self.grant, self.made, in_code_block=bool(within))
        if name in self.grant.dispensable and self._attempt.store.free_budget().get("tool_calls", 1) <= 0:
            # The ledger is not asked to count this call, since its refusal would end the run.
            raise ToolError(429, f"{_OUT_OF_CALLS}. Answer with what you have.")
        return tool

    def _effect_of(self, call_id: str, tool: Tool, given: Json | None, checked: Json) -> Effect | None:
        """The call as an entry for the list of side effects, or None if a later attempt may make it again."""
        if not tool.cumulative:
            question = Call(self.scope, call_id, deadline=0, usable={}, use=self.call)
            if _is_repeatable(tool, question, checked):
                return None
        attempt = self._attempt
        # A later call is the same if it has these arguments, as they were given or with their defaults filled in.
        spellings = (given, checked, with_defaults(tool, checked))
        digests = {digest_of("tool", None, tool.name, arguments) for arguments in spellings}
        as_text = json.dumps(attempt.secrets.redact(checked), ensure_ascii=False)
        shown = encodable(cut_middle(as_text, TOLD_CHARS))
        until_retry = tool.cumulative == "until_retry"
        return attempt.effects.of_call(call_id, tool.name, shown, sorted(digests), until_retry=until_retry)

    def _admission(
        self, call_id: str, tool: Tool, effect: Effect | None, within: str | None
    ) -> ToolAdmission:
        """Count the call and note the intent to make it. A throttle parks the step, or has it wait here."""
        attempt = self._attempt
        if attempt.limited:
            return "exhausted"
        limiters = tool_limiters(attempt, self.grant.options, tool.name)
        owned_effect = (attempt.effects.owner, effect) if effect else None
        while True:
            # A code block has a deadline of its own, which a wait in place would use up.
            stays = attempt.waits_in_place and not within
            admission = attempt.store.begin_tool(
                call_id, tool.name, limiters, stays=stays, owned_effect=owned_effect
            )
            if admission != "staying":
                return admission
            attempt.stay()

    def _make(
        self, call_id: str, tool: Tool, arguments: Json, effect: Effect | None, *, again: bool
    ) -> ToolRecord:
        """Run a call that has been admitted, and journal all that has changed while it ran."""
        attempt = self._attempt
        files_before = dict(attempt.files.changes)
        made_before = self.made.copy()
        claimed_before = len(attempt.effects.claimed)
        started = time.monotonic()
        if effect:
            self._unrepeatable.add(call_id)
        self.made[tool.name] += 1

        run = partial(self._run, self._call_for(call_id, tool), tool, arguments, again=again)
        result = attempt.span.tool_call(tool.name, call_id, run) if attempt.span else run()
        if attempt.interrupt.fired:
            raise LeaseGone

        changed_files: FileChanges = dict(attempt.files.changes.items() - files_before.items())
        record = ToolRecord(
            envelope=fit_to_store(attempt, result),
            files=changed_files,
            made=self.made - made_before,
            acted=not tool.read_only or tool.name.startswith(_STARTING_AGENTS),
        )
        # Only a code block, through the calls inside it, can have claimed effects or met the run's cap.
        if claimed_inside := list(attempt.effects.claimed)[claimed_before:]:
            record["effects"] = claimed_inside
        if attempt.limited:
            record["limited"] = attempt.limited
            if effect is None:
                call_id = self._limited_id(call_id)
        took_ms = round((time.monotonic() - started) * 1000)
        return self._record(call_id, tool.name, arguments, record, took_ms)

    def _call_for(self, call_id: str, tool: Tool) -> Call:
        """What the tool is handed. Its deadline is never later than the step's."""
        attempt = self._attempt
        timeout = grants.timeout_seconds(tool, self.grant) * attempt.run.timeout_factor
        seconds = min(timeout, attempt.clock.seconds_left)
        usable = self.sdk_tools() if tool.name == CODE_TOOL else {}
        use = partial(self.call, within=call_id)
        return Call(self.scope, call_id, time.monotonic() + seconds, usable, use)

    def _run(self, call: Call, tool: Tool, arguments: Json, *, again: bool) -> ToolResult:
        """Run the tool, and turn what it gives or raises into a result.

        `again` says that the call was begun under an earlier lease, which left no record.
        """
        attempt = self._attempt
        try:
            if again and not _is_repeatable(tool, call, arguments):
                return outcome_unknown()
            attempt.files.take_in()
            returned = tool.run(call, arguments)
            return returned if isinstance(returned, ToolResult) else ToolResult(returned)
        except ToolError as error:
            return failed(error)
        except (StepFailure, NewerFormat):
            raise
        except Exception as error:
            problem = attempt.secrets.redact(repr(error))
            log.error("The tool %s raised %s in run %s.", tool.name, problem, attempt.lease.run)
            return ToolResult(status=500, error=f"{tool.name} raised {problem}")


def _is_repeatable(tool: Tool, call: Call, arguments: Json) -> bool:
    if callable(tool.repeatable):
        return tool.repeatable(call, arguments)
    return tool.repeatable
