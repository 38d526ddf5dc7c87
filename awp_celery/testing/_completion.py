"""What the model says in answer to one call, once the output cap has been applied."""

from dataclasses import dataclass
from typing import NamedTuple

from awp_celery.testing import _tokens
from awp_celery.testing._prompt import Prompt, json_text
from awp_celery.testing._script import Answer

# Providers show a summary of a long thought at most, so its length is not that of its text.
THOUGHT = "Let me think."


class ToolUse(NamedTuple):
    id: str
    name: str
    arguments: str


@dataclass(frozen=True)
class Completion:
    text: str
    tool_calls: list[ToolUse]
    # These include the thinking.
    tokens: int
    thinking_tokens: int
    # It is empty if the model did not think.
    signature: str
    was_cut: bool


def complete(answer: Answer, prompt: Prompt, cap: int | None) -> Completion:
    """Count an answer's tokens, and cut it off where a model would have met the output cap."""
    text = json_text(answer.content)
    calls = [
        ToolUse(f"call_{len(prompt.messages)}_{index}", name.replace(".", "_"), json_text(arguments))
        for index, (name, arguments) in enumerate(answer.tool_calls)
    ]
    counted = _tokens.count(text) + sum(_tokens.count(call.name + call.arguments) for call in calls)
    visible = counted if answer.output_tokens is None else answer.output_tokens
    wanted = answer.thinking_tokens + visible
    tokens = wanted if cap is None else min(wanted, cap)
    thinking = min(answer.thinking_tokens, tokens)
    if tokens < wanted:
        # An answer that declares its own length keeps the same share of its text as there is room for.
        room = counted * (tokens - thinking) // visible if visible else 0
        text, calls = _cut(text, calls, room)
    signature = prompt.sign(THOUGHT, thinking, len(prompt.pieces)) if thinking else ""
    return Completion(text, calls, tokens, thinking, signature, was_cut=tokens < wanted)


def _cut(text: str, calls: list[ToolUse], room: int) -> tuple[str, list[ToolUse]]:
    kept_text = _tokens.cut(text, room)
    room -= _tokens.count(text)
    started = []
    for call in calls:
        room_for_arguments = room - _tokens.count(call.name)
        if room_for_arguments > 0:
            started.append(call._replace(arguments=_tokens.cut(call.arguments, room_for_arguments)))
        room -= _tokens.count(call.name + call.arguments)
    return kept_text, started
