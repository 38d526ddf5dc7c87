"""Between OpenAI's chat shapes, which a workflow's own code uses, and the worker's."""

import json
from collections.abc import Mapping
from typing import Any

from awp_celery.json_object import Json


def request_of(messages: list[Mapping[str, Any]], options: Mapping[str, Any]) -> Json:
    if not messages:
        raise ValueError("messages must not be empty")
    wanted, choice = options.get("response_format") or {}, options.get("tool_choice")
    return {
        "messages": [_message(each) for each in messages],
        "tools": [_tool(each["function"]) for each in options.get("tools") or ()],
        "tool_choice": choice["function"]["name"] if isinstance(choice, Mapping) else choice,
        "as_json": wanted.get("type") in ("json_object", "json_schema"),
        "schema": wanted.get("json_schema", {}).get("schema"),
    }


def completion_of(reply: Json) -> Json:
    said, usage = reply["message"], reply["usage"]
    message = {"role": "assistant", "content": said["content"]}
    if calls := said.get("tool_calls"):
        message["tool_calls"] = [
            {
                "id": call["id"],
                "type": "function",
                "function": {"name": call["name"], "arguments": call["arguments"]},
            }
            for call in calls
        ]
    if "reasoning" in said:  # some providers want it back with the next request
        message["_reasoning"] = said["reasoning"]
    ending = "content_filter" if reply["ending"] == "refusal" else reply["ending"]
    completion: Json = {
        "object": "chat.completion",
        "choices": [{"index": 0, "message": message, "finish_reason": ending}],
    }
    if usage:
        completion["usage"] = {
            "prompt_tokens": usage["input"],
            "completion_tokens": usage["output"],
            "total_tokens": usage["input"] + usage["output"],
        }
    return completion


def _message(given: Mapping[str, Any]) -> Json:
    role, content = given["role"], given.get("content") or ""
    if role not in ("system", "user", "assistant", "tool") or not isinstance(content, str):
        raise ValueError('a message needs text, and the role "system", "user", "assistant" or "tool"')
    if role == "tool":
        return {"role": role, "call_id": str(given["tool_call_id"]), "content": content, "is_error": False}
    message: Json = {"role": role, "content": content}
    if calls := given.get("tool_calls"):
        message["tool_calls"] = [_call(each) for each in calls]
    if "_reasoning" in given:
        message["reasoning"] = given["_reasoning"]
    return message


def _call(given: Mapping[str, Any]) -> Json:
    arguments = given["function"].get("arguments", {})
    return {
        "id": str(given["id"]),
        "name": str(given["function"]["name"]),
        "arguments": arguments if isinstance(arguments, str) else json.dumps(arguments),
    }


def _tool(given: Mapping[str, Any]) -> Json:
    return {
        "name": str(given["name"]),
        "description": str(given.get("description", "")),
        "parameters": dict(given.get("parameters") or {}),
    }
