"""The built-in agent: ask the model, run the tools it calls, and ask again until the answer keeps its contract.

A turn is known by the turn before it and that turn's reply, never by its own text. Its record holds the messages as
they were sent and the conversation's progress, so a step that resumes takes up the last recorded turn as it was.
"""

import json
from contextlib import suppress

from awp_celery.json_object import Json
from awp_celery.llm.json_reply import UnreadableReply, read_json
from awp_celery.llm.types import ChatMessage, Reply, Request, SentAgain, ToolCall, ToolSpec, tool_result
from awp_celery.read_only import replace
from awp_celery.runlog.reasons import Reason
from awp_celery.steps import prompts
from awp_celery.steps.agent.asking import Respondent, ask_until_usable
from awp_celery.steps.agent.assignments import Assignment
from awp_celery.steps.agent.context import ContextKeeper
from awp_celery.steps.agent.openings import NO_DEPARTURES, Departures
from awp_celery.steps.agent.shortening import OPENING_MESSAGES
from awp_celery.steps.agent.sight import Sight
from awp_celery.steps.agent.tool_making import with_tools_registered
from awp_celery.steps.attempt import Attempt
from awp_celery.steps.failures import StepFailure, failure
from awp_celery.steps.journal import digest_of
from awp_celery.steps.model_calls.calls import ModelCalls
from awp_celery.steps.model_calls.questions import Answered, Question
from awp_celery.steps.model_calls.records import ConversationProgress, Progress
from awp_celery.steps.tool_calls.calls import ToolCalls
from awp_celery.tools.access import CREATION_TOOLS, matches
from awp_celery.tools.generated.creation import brief
from awp_celery.tools.sdk import describe_sdk
from awp_celery.tools.types import ResultJson, ToolResult

_NO_MORE_TOOLS = "You can call no more tools. Give your final answer now."
_SAME_ANSWERS_ALLOWED = 2
_REFUSALS_IN_A_ROW = 4
_REPEATED_CALL = (
    "This is the third identical call in a row, and the first two had the same answer, so it was not made. "
    "Do something else first, or give your answer."
)
# Each of their calls gives the next thing, so repeating one is no sign of being stuck.
_WAITING_TOOLS = ("team.await_event", "inbox.receive")
_CUT_CALL = (
    "This call was cut off at the output cap (max_tokens), so it was not made. "
    "Make it shorter, or do the work in several calls."
)
_NOT_MADE = "This call was not made, because you can call no more tools."
_SHOWN_OF_REFUSAL = 500


class Conversation(Respondent):
    """One conversation of the built-in agent with its model. `result` holds it from start to end."""

    def __init__(
        self,
        attempt: Attempt,
        models: ModelCalls,
        tools: ToolCalls,
        assignment: Assignment,
        system: str,
        user: str,
        departures: Departures = NO_DEPARTURES,
    ) -> None:
        self._attempt = attempt
        self._models = models
        self._tools = tools
        self._assignment = assignment
        self._system = prompts.join(system, assignment.rules, *self._guidance())
        turns: list[ChatMessage] = departures.turns or [{"role": "user", "content": user}]
        self._messages: list[ChatMessage] = [{"role": "system", "content": self._system}, *turns]
        self._first_turn_messages = len(self._messages)
        on_offer = tools.granted.values() if departures.tools is None else departures.tools
        # The tools that make tools are not offered. Code reaches them through the sdk, and a result through its
        # `tools_created`.
        self._offered = tuple(
            ToolSpec(**each) for each in on_offer if not matches(each["name"], [CREATION_TOOLS])
        )
        self._context = ContextKeeper(
            attempt, can_read_files="file.read" in tools.granted, can_narrow=assignment.can_narrow
        )
        self._sight = Sight(attempt, assignment.vision)
        # Whether any reply so far was cut off at its output cap.
        self._was_cut = False
        # What follows each request for a final answer.
        self._format_reminder = "" if assignment.contract.prose else f" {prompts.JSON_ONLY}"
        self._progress = _no_progress()
        # The id under which the next turn is looked up or asked.
        self._question_id = attempt.call_id(
            "conversation", *attempt.prompt_identity(system, user), *departures.identity()
        )
        # The latest turn, and how many messages it sent.
        self._latest: tuple[Answered, int] | None = None
        # How much of the trail of tool calls the turns so far have recorded.
        self._trail_recorded = len(tools.trail)

    def result(self) -> Json:
        result = ask_until_usable(self, self._assignment.contract)
        grant = self._tools.grant
        if grant.code_mode.tool_creation and not grant.read_only:
            return with_tools_registered(result, self._tools, self._ask_aside)
        return result

    def _guidance(self) -> list[str]:
        """The sections of the system prompt that explain code mode and the making of tools."""
        if self._tools.grant.read_only:
            return []
        code_mode = self._tools.grant.code_mode
        sections = []
        if code_mode.enabled:
            sections.append(prompts.titled("Code Mode", describe_sdk(self._tools.sdk_tools())))
        if code_mode.tool_creation:
            sections.append(prompts.titled("Making Tools", brief(code_mode)))
        return sections

    # What `ask_until_usable` calls.

    @property
    def corrections(self) -> int:
        return self._progress["corrections"]

    @property
    def how_to_correct(self) -> str:
        return f"Correct it.{self._format_reminder}"

    def next_answer(self) -> Reply:
        """Take turns, and run the tools that they call, until the model gives an answer."""
        while True:
            self._hear(self._tools.steering(last=False))
            reply = self._next_turn().reply
            if reply.ending == "refusal":
                message = f"The model refused to answer: {reply.text[:_SHOWN_OF_REFUSAL]}"
                raise failure(Reason.PROVIDER_ERROR, message, resumes=False)
            self._was_cut |= reply.ending == "length"
            if not reply.tool_calls or self._progress["tools_closed"]:
                return reply
            self._run_tools(reply)

    def send_back(self, answer: Reply, complaint: str, corrections: int) -> None:
        self._progress["corrections"] = corrections
        self._add_answer(answer)
        self._messages.append({"role": "user", "content": complaint})

    def stands_by(self, answer: Reply) -> bool:
        """An answer is final unless the agent's driver has steered it in the meantime."""
        instructions = self._tools.steering(last=True)
        if not instructions:
            return True
        self._add_answer(answer)
        self._hear(instructions)
        return False

    def goes_on_after(self, refusal: StepFailure) -> bool:
        """An answer that has already failed an earlier attempt is where this attempt is to ask on from.

        Any other refusal ends this attempt. If tools have acted, or a reply was cut off, it is marked so that the next
        one goes on from here.
        """
        assert self._latest is not None
        answered, _ = self._latest
        if self._models.is_where_an_attempt_ended(answered):
            return True
        # A model that began afresh might do the same things again in other words, or be cut off at the same cap.
        if self._tools.have_acted or self._was_cut:
            refusal.outcome = replace(refusal.outcome, resumes=True)
        return False

    # The model's turns.

    def _add_answer(self, answer: Reply) -> None:
        """Put an answer that is not final into the conversation. It stays whole, since its thinking may be signed."""
        self._messages.append(answer.message)
        for call in answer.tool_calls:
            self._add_result(call, ToolResult(status=429, error=_NOT_MADE).as_json())

    def _hear(self, instructions: list[str]) -> None:
        for text in instructions:
            self._messages.append({"role": "user", "content": f"Your driver says: {text}"})

    def _next_turn(self) -> Answered:
        """The next turn that has not been dealt with. That is the last recorded one, if the step resumes."""
        if self._attempt.limited:
            # This turn is asked for lack of tool calls. It answers nothing once a `retry` has allowed more.
            self._question_id = self._id_after("limited", self._tools.made.total())
        answered = self._models.recorded(self._question_id, self._assignment.model) or self._ask()
        answered = self._skip_to_last_recorded(answered)
        if sent := self._sent_by(answered):
            self._messages = sent
            self._progress = _no_progress() | answered.record["progress"]["conversation"]
        self._latest = (answered, len(self._messages))
        self._trail_recorded = len(self._tools.trail)
        return answered

    def _skip_to_last_recorded(self, answered: Answered) -> Answered:
        """Follow the journal from this turn to the last one that it holds whole, and give that one."""
        while True:
            self._question_id = self._id_after(answered.reply.message)
            following = self._models.recorded(self._question_id, self._assignment.model)
            if following is None or not self._sent_by(following):
                return answered
            for call_id in following.record["progress"]["trail"]:
                self._tools.pass_over(call_id)
            answered = following

    def _id_after(self, *what_happened: object) -> str:
        return self._attempt.journal.prefix + digest_of(self._question_id, *what_happened)

    def _sent_by(self, answered: Answered) -> list[ChatMessage] | None:
        opening = self._messages[:OPENING_MESSAGES]
        return self._attempt.transcript.sent_by(answered.id, answered.record, opening)

    def _ask(self) -> Answered:
        if self._latest is None:
            self._complete_the_opening()
        progress = Progress(
            conversation=self._progress.copy(), trail=self._tools.trail[self._trail_recorded :]
        )
        question = Question(
            self._question_id,
            self._request(),
            in_our_words=True,
            follows=self._latest,
            progress=progress,
            shortener=self._context,
        )
        vision = self._assignment.vision
        if vision.enabled:
            messages = self._context.within_picture_limit(self._messages, vision.max_images)
            if messages != self._messages:
                question = question.with_messages(messages)
        return self._models.ask(self._assignment.model, question)

    def _complete_the_opening(self) -> None:
        """Add to the user's message what the tools of earlier attempts at this work have done, and the pictures."""
        opening = self._messages[1]
        if self._offered and (done := self._tools.already_done()):
            opening["content"] = prompts.join(opening["content"], done)
        agent = self._assignment.agent
        sees_the_run = agent is not None and agent.file.runtime.role != "analyst"
        if sees_the_run and self._assignment.vision.enabled and (pictures := self._sight.of_the_run()):
            opening["pictures"] = pictures

    def _request(self) -> Request:
        contract = self._assignment.contract
        request = Request(
            tuple(self._messages),
            schema=contract.schema,
            json=not contract.prose,
            temperature=self._assignment.model.temperature,
            sent_again=self._sent_again(),
        )
        if not self._offered:
            return request
        return replace(
            request,
            tools=self._offered,
            tool_choice=self._tool_choice(),
            parallel_tool_calls=self._tools.grant.options.parallel_calls,
        )

    def _sent_again(self) -> SentAgain | None:
        """What later requests will begin with: all of a conversation with tools, and the start of a manager's turn."""
        stable = self._assignment.stable_task
        if not (stable or self._offered):
            return None
        start = self._messages[1]["content"].find(stable)
        opening_chars = start + len(stable) if start >= 0 else 0
        may_be_the_last = self._assignment.seldom_calls_tools and self._latest is None
        return SentAgain(opening_chars, conversation=bool(self._offered) and not may_be_the_last)

    def _tool_choice(self) -> str | None:
        declared = self._tools.grant.options.tool_choice
        if self._progress["tools_closed"] or declared == "none":
            return "none"
        # A forced choice holds for the first reply only, or the agent could never answer.
        is_first_turn = len(self._messages) == self._first_turn_messages
        return declared if is_first_turn else None

    def _ask_aside(self, question: str) -> Json | None:
        """Ask one question outside the conversation. Give the JSON object that answers it, if there is one."""
        request = Request(
            ({"role": "system", "content": self._system}, {"role": "user", "content": question}), json=True
        )
        self._question_id = self._id_after("aside")
        aside = Question(self._question_id, request, in_our_words=True)
        reply = self._models.ask(self._assignment.model, aside).reply
        with suppress(UnreadableReply):
            return read_json(reply.text)
        return None

    # The tools that a turn calls.

    def _run_tools(self, reply: Reply) -> None:
        self._messages.append(reply.message)
        for call in reply.tool_calls:
            self._add_result(call, self._run_tool(call, reply))
        progress = self._progress
        progress["rounds"] += 1
        # A model that heeds no refusal would be paid for every round that it has left.
        heeds_nothing = progress["refusals"] >= _REFUSALS_IN_A_ROW * len(reply.tool_calls)
        if heeds_nothing or self._tools.used_up or progress["rounds"] >= self._tools.grant.tool_turns:
            progress["tools_closed"] = True
            self._messages.append({"role": "user", "content": _NO_MORE_TOOLS + self._format_reminder})

    def _add_result(self, call: ToolCall, result: ResultJson) -> None:
        pictures, not_shown = self._sight.of(result.get("pictures", ()))
        if not_shown:
            result["note"] = prompts.join(result.get("note", ""), not_shown)
        message = tool_result(call.id, json.dumps(result, ensure_ascii=False), is_error=not result["ok"])
        if pictures:
            message["pictures"] = pictures
        self._messages.append(message)

    def _run_tool(self, call: ToolCall, reply: Reply) -> ResultJson:
        """Give the call's result. A call that has had the same answer twice in a row is not made a third time."""
        progress = self._progress
        if reply.ending == "length" and call.arguments is None:
            return self._refused(ToolResult(status=413, error=_CUT_CALL))
        asked = digest_of(call.tool, call.arguments)
        last_calls = progress["last_calls"]
        is_stuck = len(last_calls) == _SAME_ANSWERS_ALLOWED and len(set(last_calls)) == 1
        if is_stuck and last_calls[0].startswith(asked) and call.tool not in _WAITING_TOOLS:
            return self._refused(ToolResult(status=429, error=_REPEATED_CALL))
        result = self._tools.call(call.tool, call.arguments)
        # This is a new list, since a turn's record may share the old one.
        progress["last_calls"] = [*last_calls, asked + digest_of(result)][-_SAME_ANSWERS_ALLOWED:]
        progress["refusals"] = 0
        return result

    def _refused(self, refusal: ToolResult) -> ResultJson:
        self._progress["refusals"] += 1
        return refusal.as_json()


def _no_progress() -> ConversationProgress:
    return {"rounds": 0, "tools_closed": False, "corrections": 0, "last_calls": [], "refusals": 0}
