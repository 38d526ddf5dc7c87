"""Translates between OpenAI's chat shapes, which a workflow's own code uses, and the shapes of `llm.types`."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from awp_celery.json_object import Json

if TYPE_CHECKING:  # Every subprocess that runs a workflow's code loads this module, and should start quickly.
    from awp_celery.llm.types import ChatMessage, ChatRequest, StoredReply, StoredToolCall
    from awp_celery.runlog.tool_specs import ToolDescription


def request_of(messages: list[Mapping[str, Any]], options: Mapping[str, Any]) -> ChatRequest:
    """Turn the arguments of `LLMClient.chat` into a request. A call's id is a digest of it."""
    if not messages:
        raise ValueError("messages must not be empty")
    response_format = options.get("response_format") or {}
    offered = options.get("tools") or ()
    return {
        "messages": [_message(each) for each in messages],
        "tools": [_tool(each["function"]) for each in offered],
        "tool_choice": _tool_choice(options.get("tool_choice")),
        "as_json": response_format.get("type") in ("json_object", "json_schema"),
        "schema": response_format.get("json_schema", {}).get("schema"),
    }


def sampling_of(options: Mapping[str, Any]) -> tuple[int | None, float | None]:
    """The `max_tokens` and the `temperature` among a call's options."""
    max_tokens = options.get("max_tokens")
    if max_tokens is not None:
        max_tokens = int(max_tokens)
        if max_tokens < 1:
            raise ValueError("max_tokens must be at least 1")
    temperature = options.get("temperature")
    return max_tokens, None if temperature is None else float(temperature)


def completion_of(reply: StoredReply) -> Json:
    """Turn a reply into the body that OpenAI's Chat Completions would have answered with."""
    said = reply["message"]
    message: Json = {"role": "assistant", "content": said["content"]}
    if calls := said.get("tool_calls"):
        message["tool_calls"] = [_openai_call(call) for call in calls]
    if "reasoning" in said:  # Some providers want it back with the next request.
        message["_reasoning"] = said["reasoning"]
    ending = "content_filter" if reply["ending"] == "refusal" else reply["ending"]
    completion: Json = {
        "object": "chat.completion",
        "choices": [{"index": 0, "message": message, "finish_reason": ending}],
    }
    if usage := reply["usage"]:
        completion["usage"] = {
            "prompt_tokens": usage["input"],
            "completion_tokens": usage["output"],
            "total_tokens": usage["input"] + usage["output"],
        }
    return completion


def _openai_call(call: StoredToolCall) -> Json:
    function = {"name": call["name"], "arguments": call["arguments"]}
    return {"id": call["id"], "type": "function", "function": function}


def _tool_choice(given: str | Mapping[str, Any] | None) -> str | None:
    """The mode, or the name of the one tool that must be called."""
    if isinstance(given, Mapping):
        name: str = given["function"]["name"]
        return name
    return given


def _message(given: Mapping[str, Any]) -> ChatMessage:
    role = given["role"]
    if role not in ("system", "user", "assistant", "tool"):
        raise ValueError('a message needs the role "system", "user", "assistant" or "tool"')
    content = given.get("content") or ""
    message: ChatMessage = {"role": role, "content": content}
    if not isinstance(content, str):
        message["parts"] = _parts(content)
        texts = [str(part.get("text", "")) for part in message["parts"] if part["type"] == "text"]
        message["content"] = "\n\n".join(texts)
    if role == "tool":
        message["call_id"] = str(given["tool_call_id"])
        message["is_error"] = False
        return message
    if calls := given.get("tool_calls"):
        message["tool_calls"] = [_call(each) for each in calls]
    if "_reasoning" in given:
        message["reasoning"] = given["_reasoning"]
    return message


def _parts(content: object) -> list[Json]:
    if isinstance(content, list | tuple) and all(
        isinstance(part, Mapping) and "type" in part for part in content
    ):
        return [dict(part) for part in content]
    raise ValueError('the content of a message needs text, or a list of parts that each have a "type"')


def _call(given: Mapping[str, Any]) -> StoredToolCall:
    arguments = given["function"].get("arguments", {})
    return {
        "id": str(given["id"]),
        "name": str(given["function"]["name"]),
        "arguments": arguments if isinstance(arguments, str) else json.dumps(arguments),
    }


def _tool(given: Mapping[str, Any]) -> ToolDescription:
    return {
        "name": str(given["name"]),
        "description": str(given.get("description", "")),
        "parameters": dict(given.get("parameters") or {}),
    }
