"""What is sent to each provider, and how its replies are read."""

import json
import re
from dataclasses import replace
from typing import Any

import pytest

from awp_celery.llm.routing import route
from awp_celery.llm.types import Reply, Request, ToolSpec, Usage, tool_result
from awp_celery.testing import Answer, Failure, ScriptedModel
from tests.llm.support import (
    BOTH_WIRES,
    HELLO,
    KEY,
    READ,
    ask,
    completion,
    failure_of,
    http,
    route_to,
    serving,
)

OPEN = {"type": "object", "properties": {"n": {"type": "number", "maximum": 1}}, "required": ["n"]}
CLOSED = OPEN | {"additionalProperties": False}
WITH_TOOL = replace(HELLO, tools=(READ,))


def sent(model_name: str, **fields: Any) -> dict[str, Any]:
    with ScriptedModel("ok") as model:
        ask(route_to(model.url, model_name), replace(HELLO, **fields))
    return model.calls[0].body


def next_turn(request: Request, reply: Reply) -> Request:
    """Through the stored form, as a resumed step would go."""
    stored = Reply.from_json(json.loads(json.dumps(reply.to_json())))
    assert stored == reply
    results = [tool_result(call.id, '{"ok": true}', False) for call in stored.tool_calls]
    return replace(request, messages=(*request.messages, stored.message, *results))


@BOTH_WIRES
def test_a_tool_loop(model_name: str) -> None:
    calls = [("file.read", {"path": "a"}), ("file.read", {"path": "b"})]
    with ScriptedModel([Answer("Looking.", tool_calls=calls), "Done"]) as model:
        to = route_to(model.url, model_name)
        first = ask(to, WITH_TOOL)
        last = ask(to, next_turn(WITH_TOOL, first))
    assert [(call.name, call.arguments) for call in first.tool_calls] == calls
    assert (first.ending, last.ending, last.text) == ("tool_calls", "stop", "Done")
    assert model.calls[1].tool_results == [{"ok": True}] * 2
    assert first.usage and last.usage and first.usage.total + last.usage.total == model.billed_tokens
    assert KEY in str(model.calls[0].headers)
    assert json.dumps(first.to_json()).count("Looking.") == 1


@BOTH_WIRES
def test_a_tool_call_cut_off_by_the_cap_has_no_arguments(model_name: str) -> None:
    with ScriptedModel(Answer(tool_calls=[("file.read", {"path": "long " * 99})])) as model:
        reply = ask(route_to(model.url, model_name), WITH_TOOL, max_output_tokens=20)
    assert (reply.ending, reply.tool_calls[0].arguments) == ("length", None)


def test_colliding_and_long_tool_names_come_back_as_they_were() -> None:
    names = ["a.b_c", "a_b.c", "a_b_c", "x" * 70 + ".one", "x" * 70 + ".two", "读"]
    with ScriptedModel(lambda call: Answer(tool_calls=[(name, {}) for name in call.tools])) as model:
        request = replace(HELLO, tools=tuple(ToolSpec(name, "", {}) for name in names))
        reply = ask(route_to(model.url), request, max_output_tokens=999)
    assert [call.name for call in reply.tool_calls] == names
    assert model.calls[0].tools[2] == "a_b_c"


@pytest.mark.parametrize("model_name", ["gpt-4o", "o3", "claude-opus-5", "a/b", "ollama/x", "@cf/x"])
def test_the_cap_is_sent_once_in_the_providers_field(model_name: str) -> None:
    field = "max_completion_tokens" if model_name in ("gpt-4o", "o3") else "max_tokens"
    assert {name: value for name, value in sent(model_name).items() if "max" in name} == {field: 100}


def test_a_cap_that_could_mean_unlimited_is_never_sent() -> None:
    with ScriptedModel([]) as model:
        assert failure_of(route_to(model.url), max_output_tokens=0).kind == "bad_request"


@pytest.mark.parametrize(
    ("model_name", "kept"),
    [
        ("gpt-4o", {"temperature", "top_p"}),
        ("gpt-5-mini", {"reasoning_effort"}),
        ("openai/o3", {"reasoning"}),
        ("claude-sonnet-4-20250514", {"temperature"}),
        ("claude-opus-4-7", {"output_config"}),
    ],
)
def test_parameters_that_a_model_refuses_are_left_out(model_name: str, kept: set[str]) -> None:
    body = sent(model_name, temperature=0.2, top_p=0.9, reasoning_effort="low")
    assert set(body) - set(sent(model_name)) == kept


def test_refusals_are_learned() -> None:
    complaints = [
        "Unsupported parameter: 'max_tokens'. Use 'max_completion_tokens' instead.",
        "This response_format type is unavailable",
        "response_format is not supported",
    ]
    with ScriptedModel([*(Failure(400, text) for text in complaints), Failure(400, complaints[2])]) as model:
        errors = [failure_of(route("", None, model.env), replace(HELLO, schema=OPEN)) for _ in range(4)]
    assert [(error.retryable, error.retry_after) for error in errors] == [(True, 0)] * 3 + [(False, None)]
    formats = [call.body.get("response_format", {}).get("type") for call in model.calls]
    assert formats == ["json_schema", "json_schema", "json_object", None]
    assert model.calls[-1].body["max_completion_tokens"] == 100


def test_only_closed_schemas_are_enforced() -> None:
    reduced = CLOSED | {"properties": {"n": {"type": "number"}}}
    assert sent("gpt-4o", schema=CLOSED)["response_format"]["json_schema"]["strict"] is True
    assert sent("claude-opus-5", schema=CLOSED)["output_config"]["format"]["schema"] == reduced
    for schema in (OPEN, CLOSED | {"properties": {"n": {"type": "array", "items": {"type": "object"}}}}):
        assert sent("gpt-4o", schema=schema)["response_format"]["json_schema"] == {
            "name": "result",
            "schema": schema,
        }
        assert "output_config" not in sent("claude-opus-5", schema=schema)


def test_json_mode_mentions_json_and_never_blocks_tools() -> None:
    body = sent("gpt-4o", json=True)
    assert body["response_format"] == {"type": "json_object"}
    assert "JSON" in body["messages"][0]["content"]
    assert "response_format" not in sent("ollama/x", json=True, tools=(READ,))


def test_tool_choice() -> None:
    assert sent("gpt-4o", tools=(READ,), tool_choice="file.read")["tool_choice"]["function"] == {
        "name": "file_read"
    }
    body = sent("claude-opus-5", tools=(READ,), tool_choice="required", parallel_tool_calls=False)
    assert body["tool_choice"] == {"type": "any", "disable_parallel_tool_use": True}
    assert "tool_choice" not in sent("gpt-4o", tool_choice="required")


def test_anthropic_thinking_goes_back_unchanged_and_in_order() -> None:
    blocks = [
        {"type": "thinking", "thinking": "hm", "signature": "sig"},
        {"type": "text", "text": "One."},
        {"type": "redacted_thinking", "data": "sealed"},
        {"type": "text", "text": "Two."},
        {"type": "tool_use", "id": "t1", "name": "file_read", "input": {"path": "a"}},
    ]
    usage = {
        "input_tokens": 1,
        "cache_read_input_tokens": 20,
        "cache_creation_input_tokens": 300,
        "output_tokens": 4,
    }
    with serving(*[http({"content": blocks, "stop_reason": "tool_use", "usage": usage})] * 2) as server:
        to = route_to(server.url, "claude-opus-5")
        reply = ask(to, WITH_TOOL)
        ask(to, next_turn(WITH_TOOL, reply))
    assert reply.usage == Usage(321, 4, 20, 300)
    assert server.bodies[1]["messages"][1]["content"] == blocks


def test_odd_openai_tool_calls_are_read_and_reasoning_goes_back() -> None:
    details = [{"type": "reasoning.encrypted", "data": "sealed"}]
    calls = [
        {
            "id": "",
            "function": {"name": "file_read", "arguments": {"path": "a"}},
            "extra_content": {"sig": 1},
        },
        {"function": {"name": "file_read", "arguments": '{"path": '}},
        {"id": "c", "function": {"name": "unknown", "arguments": ""}},
    ]
    with serving(
        *[http(completion({"content": None, "tool_calls": calls, "reasoning_details": details}))] * 2
    ) as server:
        first = ask(route_to(server.url, "a/b"), WITH_TOOL)
        second = ask(route_to(server.url, "a/b"), next_turn(WITH_TOOL, first))
    assert [call.arguments for call in first.tool_calls] == [{"path": "a"}, None, {}]
    assert len({call.id for call in first.tool_calls + second.tool_calls}) == 6
    echoed = server.bodies[1]["messages"][1]
    assert (echoed["reasoning_details"], echoed["tool_calls"][0]["extra_content"]) == (details, {"sig": 1})
    assert echoed["tool_calls"][1]["function"]["arguments"] == "{}"


@pytest.mark.parametrize(
    ("reported", "usage"),
    [
        (None, None),
        ({"prompt_tokens": 0, "completion_tokens": 0}, None),
        ({"prompt_tokens": 5, "completion_tokens": -1}, None),
        ({"prompt_tokens": 5, "completion_tokens": 2, "prompt_tokens_details": None}, Usage(5, 2)),
        ({"prompt_tokens": 5, "completion_tokens": 2, "total_tokens": 20}, Usage(5, 15)),
        ({"prompt_tokens": 5, "completion_tokens": 2, "cost": 0.0000111}, Usage(5, 2, cost_micro_usd=12)),
        ({"prompt_tokens": 5, "completion_tokens": 2, "cost": 0.1, "is_byok": True}, Usage(5, 2)),
    ],
)
def test_usage(reported: object, usage: Usage | None) -> None:
    with serving(http(completion(usage=reported))) as server:
        assert ask(route_to(server.url)).usage == usage


def test_a_refusal() -> None:
    with serving(http(completion({"content": None, "refusal": "No."}))) as server:
        reply = ask(route_to(server.url))
    assert (reply.ending, reply.text) == ("refusal", "No.")


def test_lone_surrogates_break_neither_direction() -> None:
    with ScriptedModel("a\ud800") as model:
        reply = ask(route_to(model.url), Request(({"role": "user", "content": "b\udc00"},)))
    assert reply.text == "a\ufffd"
    assert re.fullmatch("b.", model.calls[0].prompt)
