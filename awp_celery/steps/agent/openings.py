"""Works out how the conversation that an agent.py asks for differs from the built-in agent's own."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import takewhile

from awp_celery.definition.models.agent_file import Model
from awp_celery.llm.types import ChatMessage
from awp_celery.read_only import as_dict
from awp_celery.runlog.tool_specs import ToolDescription
from awp_celery.sandbox.jobs import Opening
from awp_celery.steps.model_calls.choice import ModelChoice


@dataclass(frozen=True, slots=True)
class Departures:
    """What an agent.py has changed about a conversation, beyond its two prompts. None is no change."""

    # The messages after the system prompt, in place of the one user message.
    turns: list[ChatMessage] | None = None
    # The tools to offer, in place of the granted ones. The grant still decides which calls are made.
    tools: list[ToolDescription] | None = None
    model: str | None = None
    max_tokens: int | None = None
    temperature: float | None = None

    def identity(self) -> list[object]:
        """What they add to the id of a call. With no change that is nothing, so the ids of stored runs still hold."""
        changed = {name: value for name, value in as_dict(self).items() if value is not None}
        return [changed] if changed else []

    def applied_to(self, choice: ModelChoice) -> ModelChoice:
        if self.model:
            choice = replace(choice, name=self.model, provider=None)
        if self.max_tokens:
            choice = replace(choice, max_tokens=self.max_tokens)
        if self.temperature is not None:
            choice = replace(choice, temperature=self.temperature)
        return choice


NO_DEPARTURES = Departures()


def read_opening(
    opening: Opening, declared: Model, granted: Sequence[ToolDescription]
) -> tuple[str, str, Departures]:
    """The system prompt, the text of the other messages, and whatever differs from the agent's file."""
    messages = opening["messages"]
    leading = list(takewhile(lambda message: message["role"] == "system", messages))
    turns = messages[len(leading) :]
    user = _text_of(turns)
    is_one_prompt = turns == [{"role": "user", "content": user}]
    model = opening["model"] or declared.name or opening["client_model"]
    parameters = declared.parameters
    departures = Departures(
        turns=None if is_one_prompt else turns,
        tools=None if opening["tools"] == list(granted) else opening["tools"],
        model=None if model == declared.name else model,
        max_tokens=None if opening["max_tokens"] == parameters.max_tokens else opening["max_tokens"],
        temperature=None if opening["temperature"] == parameters.temperature else opening["temperature"],
    )
    return _text_of(leading), user, departures


def _text_of(messages: Sequence[ChatMessage]) -> str:
    return "\n\n".join(message["content"] for message in messages)
