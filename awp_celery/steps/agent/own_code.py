"""Runs the class in an agent's own agent.py, and serves the calls that it makes back to us."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from awp_celery.json_object import Json
from awp_celery.llm.json_reply import UnreadableReply, read_json
from awp_celery.llm.types import Request
from awp_celery.runlog.reasons import Reason
from awp_celery.steps.agent.assignments import Assignment
from awp_celery.steps.agent.replay import Replay
from awp_celery.steps.attempt import Attempt
from awp_celery.steps.failures import failure
from awp_celery.steps.journal import digest_of
from awp_celery.steps.model_calls.calls import ModelCalls
from awp_celery.steps.model_calls.questions import Question
from awp_celery.steps.subprocesses import Raised, Services, run_agent_job
from awp_celery.steps.tool_calls.calls import ToolCalls


@dataclass(frozen=True, slots=True)
class BuiltIn:
    """The parts of the built-in agent that a subclass of `StandaloneAgent` can call."""

    system_prompt: Callable[[], str]
    user_message: Callable[[str, Json], str]
    converse: Callable[[str, str], Json]


class OwnCode:
    def __init__(
        self,
        attempt: Attempt,
        assignment: Assignment,
        models: ModelCalls,
        tools: ToolCalls,
        built_in: BuiltIn,
    ) -> None:
        self._attempt = attempt
        self._assignment = assignment
        self._models = models
        self._tools = tools
        self._built_in = built_in
        self._replay = Replay(attempt)
        # The prompts that we have worded for it.
        self._our_words: list[str] = []

    def run(self, request: Json) -> Any:
        services: Services = {
            "chat": self._chat,
            "read_json": _json_in,
            "system_prompt": self._system_prompt,
            "user_message": self._user_message,
            "converse": self._converse,
            "tool": self._tool,
            "tools": lambda: list(self._tools.granted.values()),
        }
        try:
            returned = run_agent_job(self._attempt, request, services, self._replay.note_threads)
        except Raised as raised:
            self._replay.finish()
            self._start_afresh_if_stuck(raised)
            raise
        finally:
            self._attempt.clock.end_replay()
        self._replay.finish()
        return returned

    def _start_afresh_if_stuck(self, raised: Raised) -> None:
        """Code that raises twice on the same recorded answers cannot use them, so it gets new ones."""
        attempt = self._attempt
        answers = attempt.journal.count_answers()
        if attempt.unanswered or not answers:
            return
        first = attempt.record(
            f"{attempt.journal.prefix}raised.{answers}", {"attempt": attempt.lease.attempt}
        )
        if first["attempt"] == attempt.lease.attempt:
            return
        attempt.record_files()
        outcome = replace(raised.outcome, message=attempt.redact(raised.outcome.message))
        attempt.store.start_afresh(outcome)

    def _system_prompt(self) -> str:
        return self._pinned("system_prompt", self._built_in.system_prompt())

    def _user_message(self, task: str, state: Json) -> str:
        return self._pinned(
            f"user_message|{digest_of(task, state)}", self._built_in.user_message(task, state)
        )

    def _pinned(self, name: str, text: str) -> str:
        """A later release may word this differently, and the code must still be able to ask what it asked."""
        self._our_words.append(self._attempt.pinned_text(name, text))
        return self._our_words[-1]

    def _converse(self, system: str, user: str) -> Json:
        with self._replay.model_call([system, user], [system, user]):
            return self._built_in.converse(system, user)

    def _tool(self, tool: str, arguments: Json) -> Json:
        with self._replay.tool_call(tool, arguments):
            return self._tools.call(tool, arguments)

    def _chat(self, asked: Json, model: str, max_tokens: int | None, temperature: float | None) -> Json:
        own = self._assignment.model
        choice = replace(own, name=model, provider=None) if model else own
        choice = replace(choice, max_tokens=max_tokens or own.max_tokens)
        request = Request.for_chat(asked, own.temperature if temperature is None else temperature)
        texts = [message["content"] for message in request.messages]
        in_our_words = any(words and words in text for words in self._our_words for text in texts)
        # Only what the code gave, so that no default or field of a later release makes the call a new one.
        identity = [model, temperature, {name: value for name, value in asked.items() if value}]
        with self._replay.model_call(identity, texts):
            question = Question(self._attempt.call_id("chat", identity), request, in_our_words)
            return self._models.ask(choice, question).reply.to_json()


def _json_in(text: str) -> Json:
    try:
        return read_json(text)
    except UnreadableReply:
        message = f"The model's reply is not JSON: {text[:200]}"
        raise failure(Reason.INVALID_OUTPUT, message, "validation_error") from None
