"""Requests for the scripted model that are written by hand, so that its tests do not lean on our own client."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import httpx
import pytest

from awp_celery.json_object import Json
from awp_celery.testing import ScriptedModel

PATHS = {"chat": "/chat/completions", "responses": "/responses", "messages": "/messages"}
EVERY_WIRE = pytest.mark.parametrize("wire", PATHS)
STREAMED_OR_NOT = pytest.mark.parametrize("stream", [True, False])
HELLO = {"role": "user", "content": "Hello"}


@contextmanager
def connected(script: Any, **options: Any) -> Iterator[tuple[ScriptedModel, httpx.Client]]:
    # Loopback needs no certificates, which are slow to load.
    with (
        ScriptedModel(script, **options) as model,
        httpx.Client(base_url=model.url, trust_env=False, verify=False, timeout=30) as client,
    ):
        yield model, client


def body_for(wire: str, *turns: Json, cap: int = 100, **fields: Any) -> Json:
    turns_key, cap_key = ("input", "max_output_tokens") if wire == "responses" else ("messages", "max_tokens")
    return {"model": "claude-test", turns_key: list(turns or [HELLO]), cap_key: cap, **fields}


def post(client: httpx.Client, wire: str, *turns: Json, **fields: Any) -> httpx.Response:
    return client.post(PATHS[wire], json=body_for(wire, *turns, **fields))


def events_of(response: httpx.Response) -> list[Json]:
    lines = response.text.splitlines()
    return [json.loads(line.removeprefix("data: ")) for line in lines if line.startswith("data: {")]


def said(wire: str, reply: Json) -> list[Json]:
    """A reply as the turns to send back."""
    if wire == "chat":
        return [reply["choices"][0]["message"]]
    if wire == "messages":
        return [{"role": "assistant", "content": reply["content"]}]
    return list(reply["output"])


def result_for(wire: str, call_id: str, text: str = "42") -> Json:
    if wire == "chat":
        return {"role": "tool", "tool_call_id": call_id, "content": text}
    if wire == "messages":
        return {"role": "user", "content": [{"type": "tool_result", "tool_use_id": call_id, "content": text}]}
    return {"type": "function_call_output", "call_id": call_id, "output": text}


def tool_for(wire: str, schema: Json) -> Json:
    if wire == "chat":
        return {"type": "function", "function": {"name": "add", "parameters": schema}}
    if wire == "messages":
        return {"name": "add", "input_schema": schema}
    return {"type": "function", "name": "add", "parameters": schema, "strict": False}
