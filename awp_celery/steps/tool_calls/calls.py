"""The one path to a tool: check, count, note the intent, run, record."""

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
from awp_celery.runlog.values import cut_middle, encodable
from awp_celery.steps.agent.assignments import Assignment
from awp_celery.steps.agent.team.lending import lent_by
from awp_celery.steps.agent.team.tools import team_tools
from awp_celery.steps.attempt import Attempt
from awp_celery.steps.failures import StepFailure
from awp_celery.steps.journal import digest_of
from awp_celery.steps.subprocesses import run_tool_job
from awp_celery.steps.throttles import tool_limiters
from awp_celery.steps.tool_calls.approval import require_approval
from awp_celery.steps.tool_calls.effects import TOLD_CHARS
from awp_celery.steps.tool_calls.records import as_repeat, event_of, failed, fit_to_store, outcome_unknown
from awp_celery.store.journal import Effect, ToolAdmission
from awp_celery.store.leases import LeaseGone
from awp_celery.tools.access import CODE_TOOL, Grant
from awp_celery.tools.arguments import checked_arguments
from awp_celery.tools.errors import ToolError
from awp_celery.tools.registry import Registry, describe
from awp_celery.tools.types import Call, Envelope, Scope, Tool

log = logging.getLogger(__name__)

_OUT_OF_CALLS = "max_tool_calls reached"
_STARTING_AGENTS = ("team.", "workflow.")


class ToolCalls:
    """The tool calls of one attempt at a step."""

    def __init__(self, attempt: Attempt, grant: Grant, lender: Assignment | None = None) -> None:
        """`lender` is the agent on whose behalf nodes are added and agents spawned."""
        self._attempt = attempt
        self._lender = lender
        self.grant = grant
        self.made: Counter[str] = Counter()
        self.last_stderr = ""
        # The ids of the calls and the looks for steering so far, less those made inside code blocks.
        self.trail: list[str] = []
        # Whether any call may have changed something, or started an agent that may.
        self.have_acted = False
        # The ids of the calls that this lease has begun and that must not run again.
        self._unrepeatable: set[str] = set()

    @property
    def used_up(self) -> bool:
        most = self.grant.options.max_calls
        return bool(self._attempt.limited) or 0 < most <= self.made.total()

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
            warn=attempt.warnings.append,
            run_trusted=partial(run_tool_job, attempt),
            resources=attempt.resources,
            wait=attempt.wait_in_call,
            node=attempt.spec.node,
            agent=self._lender.agent if self._lender else None,
        )

    @cached_property
    def granted(self) -> dict[str, Json]:
        """Descriptions by name, the same on every replay."""
        if not self.grant.allowed:
            return {}
        # Even the fixed tools depend on the worker: on its settings, and on what is installed there.
        listed = self._attempt.pinned("offered", self._describe_offered)
        if not listed and not self._registry.may_change:
            self._attempt.warnings.append(f"None of the tools that {self._attempt.spec.name} may use exists.")
        return {each["name"]: each for each in listed}

    def call(self, name: str, arguments: Json | None, within: str | None = None) -> Json:
        """The call's envelope. `within` is the id of the code block that makes it."""
        attempt = self._attempt
        attempt.check_may_continue()
        call_id = self._attempt.call_id("tool", within, name, arguments)
        made_before = self.made.copy()
        record = self._attempt.recorded(call_id) or self._attempt.recorded(self._limited_id(call_id))
        record = record or self._new_record(call_id, name, arguments, within)
        self.made = made_before
        self._take_in(call_id, record)
        if not within:
            self.trail.append(call_id)
        return dict(record["envelope"])

    def pass_over(self, call_id: str) -> None:
        """Take in what a call on the trail left, for a conversation that resumes after it."""
        self._attempt.journal.pass_over(call_id)
        if record := self._attempt.recorded(call_id):
            self._take_in(call_id, record)

    def already_done(self) -> str:
        """What earlier tries at this work have done, as a section for a prompt."""

        def is_harmless(name: str) -> bool:
            tool = self._registry.fixed.get(name)
            return tool is not None and tool.repeatable is True and not tool.cumulative

        return self._attempt.effects.told(is_harmless)

    def _limited_id(self, call_id: str) -> str:
        """Where a code block that ran out of tool calls is recorded, so that it runs again after a `retry`."""
        return f"{call_id}|limited.{self._attempt.lease.scheduled_seq}"

    def _take_in(self, call_id: str, record: Json) -> None:
        attempt = self._attempt
        attempt.replay_files(record.get("files", {}))
        attempt.effects.claim([(self._attempt.lease.run, call_id), *record.get("effects", ())])
        attempt.limited = attempt.limited or record.get("limited")
        self.made += Counter(record.get("made", {}))
        self.have_acted |= record.get("acted", False)
        if isinstance(data := record["envelope"].get("data"), dict) and isinstance(data.get("stderr"), str):
            self.last_stderr = data["stderr"]

    def _new_record(self, call_id: str, name: str, arguments: Json | None, within: str | None) -> Json:
        attempt = self._attempt
        self._attempt.clock.end_replay()
        if not within:
            attempt.move_if_draining()
        try:
            tool = self._permitted(name, within)
            checked = checked_arguments(tool, arguments)
            effect = self._effect_of(call_id, tool, arguments, checked)
            if effect and (earlier := attempt.effects.earlier(call_id, effect.digests)):
                return self._record(call_id, name, checked, as_repeat(name, earlier), reused=True)
            may_wait = within not in self._unrepeatable
            require_approval(attempt, self.scope, call_id, name, checked, may_wait=may_wait)
        except ToolError as refusal:
            return self._record(call_id, name, arguments, {"envelope": failed(refusal)})
        return self._make(call_id, tool, checked, effect, within)

    def _effect_of(self, call_id: str, tool: Tool, given: Json | None, checked: Json) -> Effect | None:
        """None for a call that a later attempt may make again."""
        if not tool.cumulative and _is_repeatable(tool, Call(self.scope, call_id, 0, {}, self.call), checked):
            return None
        digests = {digest_of("tool", None, tool.name, arguments) for arguments in (given, checked)}
        shown = cut_middle(json.dumps(self._attempt.secrets.redact(checked), ensure_ascii=False), TOLD_CHARS)
        return self._attempt.effects.of_call(call_id, tool, encodable(shown), sorted(digests))

    @cached_property
    def _registry(self) -> Registry:
        if (lender := self._lender) is None:
            return Registry(self.scope, self.grant, {})
        team = team_tools(self._attempt, lambda nodes: lent_by(self._attempt, lender, self.granted, nodes))
        return Registry(self.scope, self.grant, team)

    def steering(self, *, last: bool) -> list[str]:
        """What a spawned agent's driver has told it since it last looked."""
        attempt = self._attempt
        if not attempt.is_spawned:
            return []
        self.trail.append(self._attempt.call_id("steering"))
        taken = attempt.store.read_steering(self.trail[-1], last=last)
        return [each["instruction"] for each in taken]

    def that_write(self, names: Iterable[str]) -> list[str]:
        return [
            name
            for name in names
            if name in self._registry.fixed and not self._registry.fixed[name].read_only
        ]

    def _describe_offered(self) -> list[Json]:
        fixed = [describe(tool) for tool in self._registry.fixed.values() if self._is_offered(tool)]
        return fixed + self._registry.describe_changing()

    def _is_offered(self, tool: Tool) -> bool:
        name = tool.name
        if self.grant.read_only and not tool.read_only:
            return False
        return not self.grant.refusal(name) and (
            name != "pip.install" or self._attempt.settings.allow_pip_install
        )

    def _permitted(self, name: str, within: str | None) -> Tool:
        options, refusal = self.grant.options, self.grant.refusal(name)
        tool = self._registry.fixed.get(name) if refusal else self._registry.find(name)
        if tool is None:
            close = difflib.get_close_matches(name, list(self.granted), 1)
            raise ToolError(
                404, f"There is no tool {name[:100]}." + (f" Did you mean {close[0]}?" if close else "")
            )
        if refusal or (within and not self.grant.in_sdk(name)):
            raise ToolError(403, refusal or f"{name} is not part of the sdk.")
        if self.grant.read_only and not tool.read_only:
            raise ToolError(403, f"{name} can change things, and you may only read.")
        own_limit = options.overrides[name].max_calls if name in options.overrides else None
        if 0 < options.max_calls <= self.made.total() or 0 < (own_limit or 0) <= self.made[name]:
            raise ToolError(
                429, f"You have used up your calls of {name} (max_calls). Answer with what you have."
            )
        return tool

    def _admission(
        self, call_id: str, tool: Tool, effect: Effect | None, within: str | None
    ) -> ToolAdmission:
        attempt = self._attempt
        if attempt.limited:
            return "exhausted"
        limiters = tool_limiters(attempt, self.grant.options, tool.name)
        while True:
            admission = attempt.store.begin_tool(
                call_id,
                tool.name,
                limiters,
                # A code block has a deadline of its own, which a wait in place would use up.
                stays=attempt.waits_in_place and not within,
                owned_effect=(attempt.effects.owner, effect) if effect else None,
            )
            if admission != "staying":
                return admission
            attempt.stay()

    def _make(
        self, call_id: str, tool: Tool, arguments: Json, effect: Effect | None, within: str | None
    ) -> Json:
        attempt = self._attempt
        admission = self._admission(call_id, tool, effect, within)
        if isinstance(admission, dict):
            return admission
        if admission == "exhausted":  # not journalled, so that a `retry` with a higher cap makes the call
            told = Envelope(status=429, error=f"{_OUT_OF_CALLS}. Answer with what you have.")
            return {"envelope": told, "limited": _OUT_OF_CALLS}
        files_before, made_before, started = dict(attempt.files.changes), self.made.copy(), time.monotonic()
        if effect:
            self._unrepeatable.add(call_id)
        claimed_before = len(attempt.effects.claimed)
        self.made[tool.name] += 1
        run = partial(self._run, self._call_for(call_id, tool), tool, arguments, again=admission == "begun")
        envelope = attempt.span.tool_call(tool.name, call_id, run) if attempt.span else run()
        if attempt.interrupt.fired:
            raise LeaseGone
        changed = dict(attempt.files.changes.items() - files_before.items())
        record: Json = {
            "envelope": fit_to_store(attempt, envelope),
            "files": changed,
            "made": self.made - made_before,
            "acted": not tool.read_only or tool.name.startswith(_STARTING_AGENTS),
        }
        if inside := list(attempt.effects.claimed)[claimed_before:]:
            record["effects"] = inside
        if attempt.limited:  # by a call inside this code block
            record["limited"] = attempt.limited
            if effect is None:
                call_id = self._limited_id(call_id)
        return self._record(call_id, tool.name, arguments, record, round((time.monotonic() - started) * 1000))

    def _call_for(self, call_id: str, tool: Tool) -> Call:
        options, code_mode = self.grant.options, self.grant.code_mode
        seconds = tool.seconds or options.timeout_per_call
        if "timeout_per_call" in options.model_fields_set:
            seconds = options.timeout_per_call
        if tool.name == CODE_TOOL and "timeout" in code_mode.execution.model_fields_set:
            seconds = code_mode.execution.timeout
        if override := options.overrides.get(tool.name):
            seconds = override.timeout or seconds
        seconds = min(seconds * self._attempt.run.timeout_factor, self._attempt.clock.seconds_left)
        usable = self.sdk_tools() if tool.name == CODE_TOOL else {}
        return Call(
            self.scope, call_id, time.monotonic() + seconds, usable, partial(self.call, within=call_id)
        )

    def sdk_tools(self) -> dict[str, Tool]:
        """For describing only: a call finds its tool afresh."""
        return {
            name: Tool(name, each["description"], each["parameters"], lambda call, given: None)
            for name, each in self.granted.items()
            if self.grant.in_sdk(name)
        }

    def _run(self, call: Call, tool: Tool, arguments: Json, *, again: bool) -> Json:
        try:
            if again and not _is_repeatable(tool, call, arguments):
                return outcome_unknown()
            self._attempt.files.take_in()
            data = tool.run(call, arguments)
            return data if isinstance(data, Envelope) else Envelope(data)
        except ToolError as error:
            return failed(error)
        except (StepFailure, NewerFormat):
            raise
        except Exception as error:
            problem = self._attempt.secrets.redact(repr(error))
            log.error("The tool %s raised %s in run %s.", tool.name, problem, self._attempt.lease.run)
            return Envelope(status=500, error=f"{tool.name} raised {problem}")

    def _record(
        self,
        call_id: str,
        name: str,
        arguments: Json | None,
        record: Json,
        took_ms: int = 0,
        *,
        reused: bool = False,
    ) -> Json:
        event = event_of(self._attempt, call_id, name, arguments, record, took_ms, reused=reused)
        return self._attempt.record(call_id, record, event)


def _is_repeatable(tool: Tool, call: Call, arguments: Json) -> bool:
    return tool.repeatable(call, arguments) if callable(tool.repeatable) else tool.repeatable
