"""The loop of `LLMClient.chat_with_tools`. It runs beside the user's code, since that supplies the tools' function."""

import json
from collections.abc import Callable, Mapping
from typing import Any

from awp_celery.json_object import Json
from awp_celery.usercode.parent import CallFailed

# Takes a tool's name and its arguments.
ToolExecutor = Callable[[str, Json], Any]
# Takes the messages so far and the tool choice, and gives the model's message.
Ask = Callable[[list[Mapping[str, Any]], str | Json | None], Json]


def answer_with_tools(
    ask: Ask,
    messages: list[Mapping[str, Any]],
    execute: ToolExecutor,
    max_rounds: int,
    first_choice: str | Json,
) -> Json:
    """Take turns until the model calls no tool, and give that message."""
    for round_number in range(max_rounds):
        message = ask(messages, first_choice if round_number == 0 else None)
        calls = message.get("tool_calls")
        if not calls:
            return message
        messages = [*messages, message]
        for call in calls:
            content = json.dumps(_result_of(call["function"], execute), ensure_ascii=False, default=str)
            messages.append({"role": "tool", "tool_call_id": call["id"], "content": content})
    return ask(messages, "none")


def _result_of(function: Json, execute: ToolExecutor) -> Any:
    """What the tool gave, or a failure that the model can read."""
    try:
        arguments = json.loads(function["arguments"] or "{}")
    except ValueError:
        arguments = None
    if not isinstance(arguments, dict):
        return _failed(400, "The arguments are not a JSON object. Make the call again.")
    try:
        return execute(function["name"], arguments)
    except CallFailed:  # The worker has stopped the step, which is not for the model to mend.
        raise
    except Exception as error:
        return _failed(500, f"{type(error).__name__}: {error}")


def _failed(status: int, error: str) -> Json:
    return {"ok": False, "status": status, "data": {}, "error": error}
