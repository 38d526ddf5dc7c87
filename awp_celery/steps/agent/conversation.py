"""The built-in agent: ask the model, run the tools it calls, and ask again until the answer keeps its contract.

A turn is known by the turn before it and that turn's reply, never by its own text. Its record holds the messages as
they were sent and the conversation's progress, so a step that resumes takes up the last recorded turn as it was.
"""

import json
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace

from awp_celery.json_object import Json
from awp_celery.llm.json_reply import UnreadableReply, read_json
from awp_celery.llm.types import ChatMessage, Reply, Request, ToolCall, ToolSpec, tool_result
from awp_celery.runlog.reasons import Reason
from awp_celery.steps import prompts
from awp_celery.steps.agent.assignments import Assignment
from awp_celery.steps.agent.tool_making import with_tools_registered
from awp_celery.steps.attempt import Attempt
from awp_celery.steps.failures import StepFailure, failure
from awp_celery.steps.journal import digest_of
from awp_celery.steps.model_calls.calls import ModelCalls
from awp_celery.steps.model_calls.questions import Answered, Question
from awp_celery.steps.tool_calls.calls import ToolCalls
from awp_celery.tools.access import CREATION_TOOLS, matches
from awp_celery.tools.generated.creation import brief
from awp_celery.tools.sdk import describe_sdk
from awp_celery.tools.types import Envelope

_NO_MORE_TOOLS = "You can call no more tools. Give your final answer now."
_SAME_CALLS_ALLOWED = 2
# Each of their calls gives the next thing, so repeating one is no sign of being stuck.
_WAITING_TOOLS = ("team.await_event", "inbox.receive")


@dataclass(slots=True)
class _Progress:
    """Recorded with each reply. These names are stored."""

    rounds: int = 0
    tools_closed: bool = False
    # How often the model has been asked to correct its answer.
    corrections: int = 0
    # Digests of the latest tool calls.
    last_calls: list[str] = field(default_factory=list)


class Conversation:
    def __init__(
        self,
        attempt: Attempt,
        models: ModelCalls,
        tools: ToolCalls,
        assignment: Assignment,
        system: str,
        user: str,
    ) -> None:
        self._attempt = attempt
        self._models = models
        self._tools = tools
        self._assignment = assignment
        self._system = prompts.join(system, assignment.rules, *self._guidance())
        self._messages: list[ChatMessage] = [
            {"role": "system", "content": self._system},
            {"role": "user", "content": user},
        ]
        # Code makes tools through the sdk, and results through `tools_created`.
        self._offered = tuple(
            ToolSpec(**each) for name, each in tools.granted.items() if not matches(name, [CREATION_TOOLS])
        )
        self._form = "" if assignment.contract.prose else f" {prompts.JSON_ONLY}"
        self._progress = _Progress()
        self._question_id = attempt.call_id("conversation", *attempt.prompt_identity(system, user))
        # The latest turn, and how many messages it sent.
        self._latest: tuple[Answered, int] | None = None
        self._trail_recorded = len(tools.trail)

    def result(self) -> Json:
        result = self._answer()
        if self._tools.grant.code_mode.tool_creation and not self._tools.grant.read_only:
            return with_tools_registered(result, self._tools, self._ask_aside)
        return result

    def _guidance(self) -> list[str]:
        code_mode = self._tools.grant.code_mode
        if self._tools.grant.read_only:
            return []
        return [
            prompts.titled("Code Mode", describe_sdk(self._tools.sdk_tools())) if code_mode.enabled else "",
            prompts.titled("Making Tools", brief(code_mode)) if code_mode.tool_creation else "",
        ]

    def _answer(self) -> Json:
        contract = self._assignment.contract
        while True:
            self._take_steering(last=False)
            answered = self._next_turn()
            reply = answered.reply
            if reply.ending == "refusal":
                raise failure(
                    Reason.PROVIDER_ERROR, f"The model refused to answer: {reply.text[:500]}", resumes=False
                )
            if reply.tool_calls and not self._progress.tools_closed:
                self._run_tools(reply)
                continue
            result, problem = self._read(reply)
            if result is not None and problem is None:
                if not self._take_steering(last=True, said=reply.text):
                    return result
                continue
            if self._progress.corrections < contract.validation.max_retries:
                self._progress.corrections += 1
            elif (forgiven := self._last_word(answered, result, problem or "")) is not None:
                return forgiven
            again = contract.validation.retry_prompt or f"Correct it.{self._form}"
            self._messages.append({"role": "assistant", "content": reply.text or "(nothing)"})
            self._messages.append(
                {"role": "user", "content": f"That answer cannot be used: {problem} {again}"}
            )

    def _last_word(self, answered: Answered, result: Json | None, problem: str) -> Json | None:
        """None if the answer has already failed an earlier attempt, and this one is to ask on from it."""
        try:
            return self._assignment.contract.last_word(result, problem, answered.reply.text)
        except StepFailure as failed:
            if self._models.is_where_an_attempt_ended(answered):
                self._progress.corrections = 0
                return None
            # A model that began afresh might do the same things again in other words.
            if self._tools.have_acted:
                failed.outcome = replace(failed.outcome, resumes=True)
            raise

    def _take_steering(self, *, last: bool, said: str | None = None) -> bool:
        instructions = self._tools.steering(last=last)
        if instructions and said:
            self._messages.append({"role": "assistant", "content": said})
        self._messages += [{"role": "user", "content": f"Your driver says: {text}"} for text in instructions]
        return bool(instructions)

    def _next_turn(self) -> Answered:
        """The next turn that has not been dealt with. That is the last recorded one, if the step resumes."""
        model = self._assignment.model
        if self._attempt.limited:
            # This turn is asked for lack of tool calls. It answers nothing once a `retry` has allowed more.
            self._question_id = self._id_after("limited", self._tools.made.total())
        answered = self._models.recorded(self._question_id, model) or self._ask()
        while True:
            self._question_id = self._id_after(answered.reply.message)
            following = self._models.recorded(self._question_id, model)
            if following is None or not self._sent_by(following):
                break
            for call_id in following.record["progress"]["trail"]:
                self._tools.pass_over(call_id)
            answered = following
        if sent := self._sent_by(answered):
            self._messages = sent
            self._progress = _Progress(**answered.record["progress"]["conversation"])
        self._latest, self._trail_recorded = (answered, len(self._messages)), len(self._tools.trail)
        return answered

    def _id_after(self, *what_happened: object) -> str:
        return self._attempt.journal.prefix + digest_of(self._question_id, *what_happened)

    def _sent_by(self, answered: Answered) -> list[ChatMessage] | None:
        return self._attempt.transcript.sent_by(answered.id, answered.record, self._messages[:2])

    def _ask(self) -> Answered:
        model, options = self._assignment.model, self._tools.grant.options
        contract = self._assignment.contract
        if self._latest is None and self._offered and (done := self._tools.already_done()):
            self._messages[1] = {"role": "user", "content": prompts.join(self._messages[1]["content"], done)}
        request = Request(
            tuple(self._messages),
            schema=contract.schema,
            json=not contract.prose,
            temperature=model.temperature,
        )
        if self._offered:
            # A forced choice holds for the first reply only, or the agent could never answer.
            choice = (
                options.tool_choice if len(self._messages) == 2 or options.tool_choice == "none" else None
            )
            choice = "none" if self._progress.tools_closed else choice
            request = replace(
                request, tools=self._offered, tool_choice=choice, parallel_tool_calls=options.parallel_calls
            )
        progress = {
            "conversation": asdict(self._progress),
            "trail": self._tools.trail[self._trail_recorded :],
        }
        question = Question(
            self._question_id, request, in_our_words=True, follows=self._latest, progress=progress
        )
        return self._models.ask(model, question)

    def _run_tools(self, reply: Reply) -> None:
        self._messages.append(reply.message)
        for call in reply.tool_calls:
            envelope = self._run_tool(call)
            self._messages.append(
                tool_result(call.id, json.dumps(envelope, ensure_ascii=False), not envelope["ok"])
            )
        progress = self._progress
        progress.rounds += 1
        if progress.tools_closed or self._tools.used_up or progress.rounds >= self._tools.grant.rounds:
            progress.tools_closed = True
            self._messages.append({"role": "user", "content": _NO_MORE_TOOLS + self._form})

    def _run_tool(self, call: ToolCall) -> Json:
        progress, asked = self._progress, digest_of(call.tool, call.arguments)
        if progress.last_calls == [asked] * _SAME_CALLS_ALLOWED and call.tool not in _WAITING_TOOLS:
            progress.tools_closed = True
            return Envelope(
                status=429, error="This is the third identical call in a row, so it was not made."
            )
        progress.last_calls = [*progress.last_calls, asked][-_SAME_CALLS_ALLOWED:]
        return self._tools.call(call.tool, call.arguments)

    def _read(self, reply: Reply) -> tuple[Json | None, str | None]:
        try:
            result = self._assignment.contract.read(reply)
        except UnreadableReply:
            if reply.ending == "length":
                return None, "It was cut off at the output cap (max_tokens), so it has to be shorter."
            return None, "It is not a JSON object."
        return result, self._assignment.contract.problem(result)

    def _ask_aside(self, question: str) -> Json | None:
        messages = ({"role": "system", "content": self._system}, {"role": "user", "content": question})
        self._question_id = self._id_after("aside")
        aside = Question(self._question_id, Request(messages, json=True), in_our_words=True)
        with suppress(UnreadableReply):
            return read_json(self._models.ask(self._assignment.model, aside).reply.text)
        return None
