"""Runs the class in an agent's own agent.py, and serves the calls that it makes back to the worker.

The class runs in a subprocess that has no provider keys. Its calls of models and tools come here, and take the same
metered and journalled paths as those of the built-in agent. The other end of each call is in `usercode/classes.py`.
"""

from dataclasses import replace
from typing import Any, Literal, Protocol

from awp_celery.definition.workflow import Agent
from awp_celery.json_object import Json
from awp_celery.llm.json_reply import UnreadableReply, read_json
from awp_celery.llm.types import ChatRequest, Request, SentAgain, StoredReply
from awp_celery.runlog.reasons import Reason
from awp_celery.sandbox.jobs import AgentJob, Opening
from awp_celery.steps import prompts
from awp_celery.steps.agent.assignments import Assignment
from awp_celery.steps.agent.openings import Departures, read_opening
from awp_celery.steps.agent.replay import Replay
from awp_celery.steps.attempt import Attempt
from awp_celery.steps.failures import failure
from awp_celery.steps.journal import digest_of
from awp_celery.steps.model_calls.calls import ModelCalls
from awp_celery.steps.model_calls.questions import Question
from awp_celery.steps.subprocesses import Raised, Services, run_agent_job
from awp_celery.steps.tool_calls.calls import ToolCalls
from awp_celery.tools.types import ResultJson

_REPLY_SHOWN_CHARS = 200


class BuiltIn(Protocol):
    """The parts of the built-in agent that a subclass of `StandaloneAgent` can call."""

    def system_prompt(self, skills: str | None = None, memory: str | None = None) -> str: ...

    def user_message(self, task: str, state: Json, context: str | None = None) -> str: ...

    def remembered(self) -> str: ...

    def context(self, state: Json) -> str: ...

    def converse(self, system: str, user: str, departures: Departures) -> Json: ...


class OwnCode:
    """One run of an agent.py, from its top."""

    def __init__(
        self,
        attempt: Attempt,
        assignment: Assignment,
        agent: Agent,
        models: ModelCalls,
        tools: ToolCalls,
        built_in: BuiltIn,
    ) -> None:
        self._attempt = attempt
        self._assignment = assignment
        self._agent = agent
        self._models = models
        self._tools = tools
        self._built_in = built_in
        self._replay = Replay(attempt)
        # The prompts that we have worded for the code.
        self._our_words: list[str] = []

    def run(self, job: AgentJob) -> Any:
        """Run the class to its end, and give whatever its `run` returned."""
        # These are the names of `AgentService`.
        services: Services = {
            "chat": self._chat,
            "read_json": _json_in,
            "system_prompt": self._system_prompt,
            "user_message": self._user_message,
            "skills": lambda: self._pinned("skills", prompts.untitled(self._assignment.skills)),
            "memory": self._built_in.remembered,
            "context": self._context,
            "definition": self._definition,
            "converse": self._converse,
            "tool": self._tool,
            "tools": lambda: list(self._tools.granted.values()),
        }
        try:
            returned = run_agent_job(self._attempt, job, services, self._replay)
        except Raised as raised:
            self._replay.finish()
            self._start_afresh_if_stuck(raised)
            raise
        finally:
            self._attempt.clock.end_replay()
        self._replay.finish()
        return returned

    def _start_afresh_if_stuck(self, raised: Raised) -> None:
        """Give the step an empty journal if an earlier attempt has raised on the same recorded answers.

        Code that raises twice on the same answers cannot use them, so it gets new ones.
        """
        attempt = self._attempt
        answers = attempt.journal.count_answers()
        if attempt.unanswered or not answers:
            return
        marker_id = f"{attempt.journal.prefix}raised.{answers}"
        first_to_raise = attempt.record(marker_id, {"attempt": attempt.lease.attempt})["attempt"]
        if first_to_raise == attempt.lease.attempt:
            return
        attempt.record_files()
        outcome = replace(raised.outcome, message=attempt.redact(raised.outcome.message))
        attempt.store.start_afresh(outcome)

    def _system_prompt(self, **own_parts: str) -> str:
        name = f"system_prompt|{digest_of(own_parts)}" if own_parts else "system_prompt"
        return self._pinned(name, self._built_in.system_prompt(**own_parts))

    def _user_message(self, task: str, state: Json, context: str | None = None) -> str:
        name = f"user_message|{digest_of(task, state if context is None else context)}"
        return self._pinned(name, self._built_in.user_message(task, state, context))

    def _context(self, state: Json) -> str:
        return self._pinned(f"context|{digest_of(state)}", self._built_in.context(state))

    def _definition(self, part: Literal["agent", "manifest", "output_schema"]) -> Json | None:
        if part == "output_schema":
            return self._agent.schema
        file = self._agent.file if part == "agent" else self._attempt.workflow.manifest
        return file.model_dump(mode="json", warnings=False)

    def _pinned(self, name: str, text: str) -> str:
        """A prompt as it was first given to the code.

        A later release may word it differently, and on a replay the code must still be able to ask what it asked.
        """
        pinned = self._attempt.pinned_text(name, text)
        self._our_words.append(pinned)
        return pinned

    def _converse(self, opening: Opening) -> Json:
        granted = list(self._tools.granted.values())
        system, user, departures = read_opening(opening, self._agent.file.model, granted)
        texts = [system, user]
        with self._replay.model_call(identity=[*texts, *departures.identity()], texts=texts):
            return self._built_in.converse(system, user, departures)

    def _tool(self, tool: str, arguments: Json) -> ResultJson:
        with self._replay.tool_call(tool, arguments):
            return self._tools.call(tool, arguments)

    def _chat(
        self, asked: ChatRequest, model: str, max_tokens: int | None, temperature: float | None
    ) -> StoredReply:
        """Make one model call for an `LLMClient`. What the code has not chosen comes from the agent's file."""
        choice = Departures(model=model, max_tokens=max_tokens).applied_to(self._assignment.model)
        used_temperature = choice.temperature if temperature is None else temperature
        request = Request.for_chat(asked, used_temperature)
        request = replace(
            request,
            messages=self._attempt.transcript.as_first_sent(request.messages),
            sent_again=SentAgain(conversation=True) if _goes_on(request) else None,
        )
        texts = [message["content"] for message in asked["messages"]]
        in_our_words = any(self._holds_our_words(text) for text in texts)
        # The call is known only by what the code gave, so that no default or field of a later release makes it new.
        given = {name: value for name, value in asked.items() if value}
        identity = [model, temperature, given]
        with self._replay.model_call(identity, texts):
            question = Question(self._attempt.call_id("chat", identity), request, in_our_words)
            return self._models.ask(choice, question).reply.to_json()

    def _holds_our_words(self, text: str) -> bool:
        return any(words in text for words in self._our_words if words)


def _goes_on(request: Request) -> bool:
    """Whether the request looks like one turn of several."""
    return bool(request.tools) or any(message["role"] == "assistant" for message in request.messages)


def _json_in(text: str) -> Json:
    try:
        return read_json(text)
    except UnreadableReply:
        message = f"The model's reply is not JSON: {text[:_REPLY_SHOWN_CHARS]}"
        raise failure(Reason.INVALID_OUTPUT, message, "validation_error") from None
