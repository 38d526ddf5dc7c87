"""Notices what a model call lost on its way: the end of its reply, or a part of its prompt."""

import math

from awp_celery.llm.json_reply import after_thinking, is_still_thinking
from awp_celery.llm.routing import Route
from awp_celery.llm.types import Reply, Request

# A server that cuts a prompt counts the size of its context, or of half of it, give or take this much.
_NEAR_TOKENS = 8
_SMALLEST_CONTEXT = 1024
# No tokenizer gets more characters into a token of real text.
_MOST_CHARS_PER_TOKEN = 10


def only_thought(reply: Reply) -> bool:
    """Whether the model used its whole output cap before it began to answer."""
    if reply.ending != "length" or reply.tool_calls:
        return False
    return is_still_thinking(reply.text) or not after_thinking(reply.text).strip()


def cut_reply_warning(step: str, model: str, reply: Reply, cap: int, *, met_context: bool) -> str | None:
    """The warning for a reply that was cut off, or None if it is whole."""
    if reply.ending != "length":
        return None
    what = "A tool call" if reply.tool_calls else "A reply"
    cut = f"{what} of {model} in {step} was cut off at max_tokens"
    if met_context:
        return f"{cut}, which was lowered to fit the model's context. Use a model with a larger context."
    remedy = "Set a higher max_tokens, or where none is set, raise AWP_DEFAULT_OUTPUT_TOKENS."
    return f"{cut} ({cap:,}). {remedy}"


def cut_prompt_warning(step: str, target: Route, request: Request, reply: Reply) -> str | None:
    """The warning for a server that has counted far less than it was sent, as Ollama does when it cuts a prompt."""
    if reply.usage is None:
        return None
    counted = reply.usage.input_tokens
    if not (target.traits.is_local or _is_size_of_a_context(counted)):
        return None
    if counted >= sum(_fewest_tokens(message["content"]) for message in request.messages):
        return None
    return (
        f"{target.model} at {target.address} counted far fewer tokens than the prompt of {step} has, so the server "
        "has probably cut the prompt. Give it a larger context. For Ollama that is OLLAMA_CONTEXT_LENGTH."
    )


def _is_size_of_a_context(tokens: int) -> bool:
    nearest_power_of_two = 1 << round(math.log2(max(tokens, 1)))
    return nearest_power_of_two >= _SMALLEST_CONTEXT and abs(tokens - nearest_power_of_two) <= _NEAR_TOKENS


def _fewest_tokens(text: str) -> int:
    """The fewest tokens that a text can have. Each word has one at least."""
    words = text.split()
    letters = sum(
        len(word.encode(errors="replace")) for word in words if word.isalnum() or not word.isascii()
    )
    return max(len(words), letters // _MOST_CHARS_PER_TOKEN)
