"""Puts a turn to a manager: shows it the results that there is room for, and lends it tools to read the rest.

How much it is shown, and whether it is lent tools, is its *view*. If the provider or the budget refuses a view, the
manager is asked again with a narrower one. Each view is recorded, so a replay comes to the same conversation.
"""

import mimetypes
import os
import re
from dataclasses import replace
from typing import TypedDict, cast

from awp_celery.engine.caps import MICRO
from awp_celery.json_object import Json
from awp_celery.lazy import cached_property
from awp_celery.llm.prices import price_of
from awp_celery.llm.routing import Route, route
from awp_celery.llm.types import ModelError
from awp_celery.runlog import kinds
from awp_celery.runlog.events import Outcome
from awp_celery.runlog.reasons import Reason
from awp_celery.steps import prompts
from awp_celery.steps.agent.context import OpeningTooLong
from awp_celery.steps.agent.conversation import Conversation
from awp_celery.steps.agent.openings import NO_DEPARTURES, Departures
from awp_celery.steps.agent.run import AgentCall
from awp_celery.steps.delegation.room import LEAST_ROOM, Results, Shown
from awp_celery.steps.failures import StepFailure
from awp_celery.steps.model_calls import lessons
from awp_celery.steps.tool_calls.calls import ToolCalls
from awp_celery.tools import access
from awp_celery.tools.content import as_utf8

# A manager's reading in one turn takes at most one of so many parts of the tool calls that are left.
_PARTS_OF_CALLS = 2
_MOST_READS = 20
# An opening that was too long is cut to this share of what would just fit, which leaves room to read.
_KEPT_OF_WHAT_FITS = 0.6
_ABOUT_TOOLS = re.compile(r"\btools?\b|function.call", re.IGNORECASE)
_BINARY_TYPES = re.compile(r"image/(?!svg)|audio/|video/|font/|application/(pdf|zip|vnd\.|octet-stream)")


class View(TypedDict):
    """What a manager is given in one conversation. This shape is stored."""

    # The bytes of its prompt that results may take.
    room: int
    # How many calls of the reading tools it is lent, if it has something to read.
    reads: int


class ManagerCall(AgentCall):
    """A manager's work on one turn."""

    # What its prompt shows.

    def _list_files(self) -> str:
        if not self._listed_files:
            return ""
        return prompts.files_block(self._attempt.files, self._listed_files, may_preview=self._may_read)

    @cached_property
    def _listed_files(self) -> list[str]:
        """The files that it is told of. Those that hold a result are named beside that result."""
        files = self._attempt.files
        _, spilled = prompts.context_block(self._state, self._attempt.context_budget)
        listed = prompts.listed_files(files)
        return [path for path in listed if files.is_the_runs(path) or path not in spilled]

    def _state_block(self, state: Json) -> str:
        return self._shown(state, self._first_view).block

    def _results(self, state: Json) -> Results:
        attempt = self._attempt
        rounds = kinds.MANAGER.input_of(attempt.spec).get("latest_rounds", [])
        return Results(state, attempt.context_budget, rounds, attempt.files.is_the_runs)

    def _shown(self, state: Json, view: View) -> Shown:
        can_read = bool(view["reads"]) or not self._assignment.grant.refusal(access.READ_TOOL)
        shown = self._results(state).shown_in(view["room"], can_read=can_read)
        for path, content in shown.files.items():
            self._attempt.files.add_private(path, content)
        return shown

    # Its first view.

    @cached_property
    def _first_view(self) -> View:
        return self._attempt.pinned("view", self._widest_view)

    def _widest_view(self) -> View:
        attempt = self._attempt
        assignment = self._assignment
        assert attempt.workflow.loop is not None
        free = attempt.store.free_budget()
        reads = _MOST_READS if self._may_read else 0
        if "tool_calls" in free:
            reads = max(0, min(reads, free["tool_calls"] // _PARTS_OF_CALLS))
        if kinds.MANAGER.input_of(attempt.spec).get("compressed"):
            return View(room=0, reads=reads)
        other_texts = (assignment.system, assignment.skills, assignment.rules, assignment.intro)
        other = len(as_utf8(prompts.join(*other_texts, assignment.task, self._files_block)))
        most_tokens = attempt.workflow.loop.manager_context_budget_tokens
        room = self._results(self._state).room(self._context(), most_tokens, self._tokens_left(free), other)
        return View(room=room, reads=reads)

    @cached_property
    def _target(self) -> Route | None:
        model = self._assignment.model
        try:
            return route(model.name, model.provider, os.environ, self._attempt.settings)
        except ModelError:
            return None  # The call itself will say what is wrong.

    def _context(self) -> int | None:
        """The model's context in tokens, if its server has named it or the table has it."""
        if self._target is None:
            return None
        return lessons.known_of(self._target).get("context") or self._target.facts.context

    def _tokens_left(self, free: dict[str, int]) -> int | None:
        """How many tokens of input the run can still pay for, or None if no cap says."""
        amounts = [free["tokens"]] if "tokens" in free else []
        if "micro_usd" in free and self._target:
            price = price_of(self._target, self._attempt.settings.prices)
            if price and price.input_ceiling:
                amounts.append(free["micro_usd"] * MICRO // price.input_ceiling)
        return min(amounts, default=None)

    # The tools that it is lent.

    @property
    def _has_executor(self) -> bool:
        agent = self._assignment.agent
        return agent is not None and agent.file.executor.type != "router"

    @cached_property
    def _may_read(self) -> bool:
        grant = self._assignment.grant
        if not self._has_executor:
            grant = access.with_reading(grant, _MOST_READS)
        return not grant.refusal(access.READ_TOOL)

    def _is_lent_tools(self, view: View, shown: Shown) -> bool:
        """Tools cost a turn its JSON mode on many servers, so they are lent only if there is something to read."""
        if not view["reads"] or not self._assignment.grant.refusal(access.READ_TOOL):
            return False
        return bool(shown.files) or any(map(self._is_worth_reading, self._listed_files))

    def _is_worth_reading(self, path: str) -> bool:
        files = self._attempt.files
        if not files.size(path) or prompts.is_previewed_whole(files, path, self._listed_files):
            return False
        media_type, _ = mimetypes.guess_type(path)
        return not _BINARY_TYPES.match(media_type or "")

    # Its conversations.

    def converse(self, system: str, user: str, departures: Departures = NO_DEPARTURES) -> Json:
        """Get a decision, with the widest view that is not refused."""
        if self._has_executor:
            return super().converse(system, user, departures)
        view = self._first_view
        first_block = self._shown(self._state, view).block
        # An agent.py may have written a prompt of its own, which is not ours to change.
        is_ours = bool(first_block) and first_block in user and departures.turns is None
        while True:
            shown = self._shown(self._state, view)
            opening = user.replace(first_block, shown.block) if is_ours else user
            can_narrow = is_ours and shown.size > LEAST_ROOM
            is_lent = departures.tools is None and self._is_lent_tools(view, shown)
            assignment = replace(
                self._assignment,
                model=departures.applied_to(self._assignment.model),
                can_narrow=can_narrow,
                seldom_calls_tools=is_lent and not self._assignment.grant.allowed,
            )
            tools = self._tools
            if is_lent:
                assignment = replace(assignment, grant=access.with_reading(assignment.grant, view["reads"]))
                tools = ToolCalls(self._attempt, assignment.grant, assignment)
            # A replay makes the conversations that were given up too, since each takes its id as it is made.
            conversation = Conversation(
                self._attempt, self._models, tools, assignment, system, opening, departures
            )
            refused_id = self._attempt.call_id("view refused")
            # A `retry` may raise a cap, and then goes on with the view that the cap refused.
            unaffordable_id = f"{refused_id}|{self._attempt.lease.scheduled_seq}"
            record = self._attempt.recorded(refused_id) or self._attempt.recorded(unaffordable_id)
            if record is None:
                try:
                    return conversation.result()
                except OpeningTooLong as too_long:
                    room = max(LEAST_ROOM, int((shown.size - too_long.excess) * _KEPT_OF_WHAT_FITS))
                    record = self._attempt.record(refused_id, View(room=room, reads=view["reads"]))
                except StepFailure as failed:
                    outcome = failed.outcome
                    if tools.have_acted:  # In a new conversation it might do the same again.
                        raise
                    if outcome.reason == Reason.BUDGET_EXHAUSTED and (is_lent or can_narrow):
                        narrowest = View(room=min(view["room"], LEAST_ROOM), reads=0)
                        record = self._give_way(unaffordable_id, narrowest, outcome)
                    elif is_lent and _may_be_due_to_tools(outcome, has_read=bool(tools.made)):
                        record = self._give_way(refused_id, View(room=view["room"], reads=0), outcome)
                    else:
                        raise
            if warning := record.get("warning"):
                self._attempt.warn(warning)
            view = cast(View, record)

    def _give_way(self, record_id: str, narrower: View, refusal: Outcome) -> Json:
        """Record the view that follows a refusal, which then no longer counts against the step."""
        attempt = self._attempt
        attempt.unanswered = None
        warning = f"The manager was asked again, with less to read, after this: {refusal.message}"
        return attempt.record(record_id, {**narrower, "warning": attempt.redact(warning)})


def _may_be_due_to_tools(outcome: Outcome, *, has_read: bool) -> bool:
    """Whether a provider may answer the same question if it has no tools. Servers word that refusal in many ways."""
    if outcome.reason != Reason.PROVIDER_ERROR or outcome.blocks or not outcome.resumes:
        return False
    is_too_long = has_read and "context" in (outcome.message or "")
    return is_too_long or bool(_ABOUT_TOOLS.search(outcome.message or ""))
