"""Our requests on all three wires: their parts, cache marks and reasoning, and their fit to the SDKs' types."""

import functools
import importlib
import json
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import pytest
from pydantic import ConfigDict, TypeAdapter, ValidationError

from awp_celery.llm.routing import route
from awp_celery.llm.types import ChatMessage, Request, SentAgain, Usage, tool_result
from awp_celery.llm.wires.common import asks_for_cache
from awp_celery.testing import ScriptedModel
from tests.llm.support import EACH_WIRE, HELLO, READ, ask, completion, failure_of, http, route_to, serving

MODELS = {"chat": "gpt-4o", "responses": "gpt-6.1-terra", "messages": "claude-sonnet-4-6"}
SDK_TYPES = {
    "chat": ("openai.types.chat.completion_create_params", "CompletionCreateParamsStreaming"),
    "responses": ("openai.types.responses.response_create_params", "ResponseCreateParamsStreaming"),
    "messages": ("anthropic.types.message_create_params", "MessageCreateParamsStreaming"),
}

WITH_TOOL = replace(HELLO, tools=(READ,))
SYSTEM: ChatMessage = {"role": "system", "content": "You are the worker one."}
MARK = {"cache_control": {"type": "ephemeral"}}
PICTURE = {"type": "image_url", "image_url": {"url": "data:image/png;base64,PIXELS", "detail": "low"}}
LINKED = {"type": "image_url", "image_url": {"url": "https://example.com/a.png"}}
PDF = {"type": "file", "file": {"filename": "a.pdf", "file_data": "data:application/pdf;base64,PAGES"}}
SOUND = {"type": "input_audio", "input_audio": {"data": "SOUND", "format": "wav"}}

THOUGHT = {"type": "reasoning", "id": "rs_1", "summary": [], "encrypted_content": "SEALED"}
COMMENT = {
    "type": "message",
    "role": "assistant",
    "phase": "commentary",
    "id": "msg_1",
    "status": "completed",
    "content": [{"type": "output_text", "text": "Looking.", "annotations": []}],
}
CALL = {"type": "function_call", "call_id": "c", "name": "file_read", "arguments": "{}", "id": "fc_1"}


def answer(wire: str, text: str = "", arguments: Any = None, cut: bool = False) -> bytes:
    """A reply that thinks, and then gives the text and a call with these arguments, if there are any."""
    calls = arguments is not None
    written = json.dumps(arguments) if arguments else ""
    if wire == "responses":
        items = [THOUGHT, COMMENT | {"content": [{"type": "output_text", "text": text}]}]
        items += [CALL | {"arguments": written}] * calls
        return http({"output": items, "status": "incomplete" if cut else "completed"})
    if wire == "messages":
        blocks = [{"type": "thinking", "thinking": "", "signature": "SEALED"}, {"type": "text", "text": text}]
        blocks += [{"type": "tool_use", "id": "c", "name": "file_read", "input": arguments}] * calls
        return http({"content": blocks, "stop_reason": "max_tokens" if cut else None})
    tool_calls = [{"id": "c", "function": {"name": "file_read", "arguments": written}}] * calls
    said = {"content": text, "reasoning_content": "SEALED", "tool_calls": tool_calls}
    return http({"choices": [{"message": said, "finish_reason": "length" if cut else "stop"}]})


def with_parts(*parts: Any) -> ChatMessage:
    return {"role": "user", "content": "Look.", "parts": [{"type": "text", "text": "Look."}, *parts]}


def then(request: Request, *messages: ChatMessage) -> Request:
    return replace(request, messages=(*request.messages, *json.loads(json.dumps(messages))))


def sent(model_name: str, request: Request) -> dict[str, Any]:
    with ScriptedModel("ok") as model:
        ask(route_to(model.url, model_name), request)
    return model.calls[0].body


@functools.cache
def sdk_type(wire: str) -> TypeAdapter[Any]:
    module, name = SDK_TYPES[wire]
    request_type = getattr(importlib.import_module(module), name)
    # A TypedDict takes its settings from what holds it.
    return TypeAdapter(list[request_type], config=ConfigDict(extra="forbid"))  # type: ignore[valid-type]


def consume(value: object) -> None:
    """Pydantic checks the items of an `Iterable` only as they are read."""
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list | Iterator):
        for each in value:
            consume(each)


def check_against_sdk(wire: str, body: dict[str, Any]) -> None:
    # Without `extra` here too, a block may pass for one of the SDK's reply classes, which take any key.
    consume(sdk_type(wire).validate_python([body], extra="forbid"))


@pytest.mark.slow
@EACH_WIRE
def test_requests_fit_the_types_of_the_official_sdk(wire: str) -> None:
    closed = {"type": "object", "properties": {}, "additionalProperties": False}
    opening = Request((SYSTEM, with_parts(PICTURE, LINKED, PDF)), tools=(READ,))
    variations: list[dict[str, Any]] = [
        {"schema": closed, "reasoning_effort": "minimal", "max_price": (1, 1)},
        {"schema": {"type": "object"}, "tool_choice": "file.read", "parallel_tool_calls": False},
        {"json": True, "tool_choice": "required", "sent_again": SentAgain(2, conversation=True)},
        {"tool_choice": "none", "sent_again": SentAgain()},
    ]
    if wire != "messages":  # That SDK has dropped sampling, which only Claude's older models take.
        variations.append({"temperature": 0.5, "top_p": 0.5})
    with serving(*[answer(wire, "Looking.", {"path": "a"})] * 9) as server:
        to = route_to(server.url, MODELS[wire])
        turn = ask(to, opening).message
        plain = turn.copy()
        del plain["reasoning"]
        result: Any = tool_result("c", "Look.") | {"parts": with_parts(PICTURE)["parts"]}
        # The SDK has no field for other servers' reasoning in Chat Completions.
        request = then(opening, plain if wire == "chat" else turn, result, plain, tool_result("c", "", True))
        for fields in variations:
            ask(to, replace(request, **fields))
    for body in server.bodies:
        check_against_sdk(wire, body)

    spoilt = server.bodies[-1]
    spoilt["input" if wire == "responses" else "messages"][1]["content"][0]["misspelt"] = 1
    with pytest.raises(ValidationError):
        check_against_sdk(wire, spoilt)


def test_responses_keeps_no_state_and_sends_each_item_back_in_its_place() -> None:
    usage = {
        "input_tokens": 100,
        "output_tokens": 7,
        "input_tokens_details": {"cached_tokens": 60, "cache_write_tokens": 30},
    }
    reply_body = {
        "output": [THOUGHT, COMMENT, CALL],
        "usage": usage,
        "service_tier": "default",
        "error": None,
    }
    request = Request((SYSTEM, *HELLO.messages), tools=(READ,), max_price=(1, 1))
    with serving(*[http(reply_body)] * 2) as server:
        to = route_to(server.url, MODELS["responses"])
        reply = ask(to, request)
        ask(to, then(request, reply.message, tool_result("c", "1")))
    assert (reply.text, reply.ending) == ("Looking.", "tool_calls")
    assert reply.usage == Usage(100, 7, 60, 30, service_tier="default")
    body = server.bodies[1]
    assert body["input"][0] == {"type": "message", **SYSTEM}
    assert body["input"][2:5] == [THOUGHT, COMMENT, CALL]
    assert (body["store"], body["tools"][0]["strict"], body["service_tier"]) == (False, False, "default")


def test_responses_sends_no_id_that_only_stored_state_could_explain() -> None:
    unsealed = THOUGHT | {"encrypted_content": None}
    with serving(*[http({"output": [unsealed, COMMENT, CALL]})] * 2) as server:
        to = route_to(server.url, MODELS["responses"])
        ask(to, then(WITH_TOOL, ask(to, WITH_TOOL).message, tool_result("c", "1")))
    items = server.bodies[1]["input"]
    assert not any("id" in item for item in items)
    assert items[1] == {"type": "message", "role": "assistant", "phase": "commentary", "content": "Looking."}


@pytest.mark.parametrize(
    ("fields", "ending"),
    [
        ({"output": [{"content": "No."}]}, "stop"),
        ({"output": [COMMENT | {"content": [{"type": "refusal", "refusal": "No."}]}]}, "refusal"),
        ({"output": [{"content": "No."}], "incomplete_details": {"reason": "content_filter"}}, "refusal"),
        ({"output": [{"content": "No."}], "incomplete_details": {"reason": "max_output_tokens"}}, "length"),
    ],
)
def test_endings_of_responses(fields: Any, ending: str) -> None:
    with serving(http(fields)) as server:
        reply = ask(route_to(server.url, MODELS["responses"]))
    assert (reply.text, reply.ending, reply.usage) == ("No.", ending, None)


def test_a_cap_below_the_least_of_responses_is_not_raised_to_it() -> None:
    with serving() as server:
        error = failure_of(route_to(server.url, MODELS["responses"]), max_output_tokens=15)
    assert (error.kind, error.maybe_billed, server.bodies) == ("bad_request", False, [])


@EACH_WIRE
@pytest.mark.parametrize("arguments", [{}, {"path": "a"}])
def test_a_cut_call_never_parses(wire: str, arguments: Any) -> None:
    with serving(answer(wire, arguments=arguments, cut=True)) as server:
        reply = ask(route_to(server.url, MODELS[wire]), WITH_TOOL)
    assert (reply.ending, reply.tool_calls[0].arguments) == ("length", None)


@EACH_WIRE
@pytest.mark.parametrize(
    ("text", "ending"), [("", "stop"), ("<think>So", "length"), ("<think></think>2", "stop")]
)
def test_with_no_usage_a_reply_counts_as_cut_if_its_thinking_is_unfinished(
    wire: str, text: str, ending: str
) -> None:
    with serving(answer(wire, text)) as server:
        assert ask(route_to(server.url, MODELS[wire])).ending == ending


def test_a_reply_that_broke_its_schema_is_discarded_and_billed() -> None:
    usage = {"input_tokens": 5, "output_tokens": 2}
    with serving(http({"content": [], "stop_reason": "schema_enforcement_failed", "usage": usage})) as server:
        error = failure_of(route_to(server.url, MODELS["messages"]))
    assert (error.retryable, error.maybe_billed, error.usage) == (True, True, Usage(5, 2))


@pytest.mark.parametrize(
    ("wire", "fallback"), [("chat", "gpt-4.1"), ("responses", "gpt-6-luna"), ("messages", "claude-opus-5")]
)
def test_reasoning_goes_back_without_a_call_and_only_to_its_own_model(wire: str, fallback: str) -> None:
    correction: ChatMessage = {"role": "user", "content": "Again."}
    with serving(*[answer(wire, "It is 2.")] * 4) as server:
        turn = ask(route_to(server.url, MODELS[wire]), WITH_TOOL).message
        for model_name in (MODELS[wire], fallback):
            ask(route_to(server.url, model_name), then(WITH_TOOL, turn, correction))
        del turn["reasoning"]["made_by"]  # As format 1 stored it.
        ask(route_to(server.url, fallback), then(WITH_TOOL, turn, correction))
    assert ["SEALED" in str(body) for body in server.bodies[1:]] == [True, False, True]
    assert all("It is 2." in str(body) for body in server.bodies[1:])


@EACH_WIRE
def test_a_later_message_does_not_change_how_the_prompt_begins(wire: str) -> None:
    first = Request((SYSTEM, *HELLO.messages), json=True, sent_again=SentAgain(3, conversation=True))
    second = then(
        first, {"role": "assistant", "content": "Hi"}, {"role": "user", "content": "That is not JSON."}
    )
    before, after = sent(MODELS[wire], first), sent(MODELS[wire], second)
    del after["input" if wire == "responses" else "messages"][-2:]
    assert json.dumps(after) == json.dumps(before)


@pytest.mark.parametrize("model_name", ["claude-sonnet-5-5", "anthropic/claude-sonnet-5.5"])
def test_only_what_is_sent_again_is_cached(model_name: str) -> None:
    request = Request((SYSTEM, {"role": "user", "content": "The task. Turn 3."}))
    assert "cache_control" not in str(sent(model_name, request))
    whole = sent(model_name, replace(request, sent_again=SentAgain(conversation=True)))
    assert whole == sent(model_name, request) | MARK
    body = sent(model_name, replace(request, sent_again=SentAgain(len("The task."))))
    assert "cache_control" not in body
    assert body.get("system", body["messages"][0]["content"]) == [
        {"type": "text", "text": SYSTEM["content"]} | MARK
    ]
    assert body["messages"][-1]["content"] == [
        {"type": "text", "text": "The task."} | MARK,
        {"type": "text", "text": " Turn 3."},
    ]


def test_no_cache_is_asked_of_a_model_that_needs_no_asking() -> None:
    request = replace(HELLO, sent_again=SentAgain(2, conversation=True))
    assert "cache_control" not in str(sent("openai/gpt-6.1-terra", request))


@pytest.mark.parametrize("conversation", [False, True])
def test_text_stays_plain_behind_the_base_url(conversation: bool) -> None:
    request = Request((SYSTEM, *HELLO.messages), sent_again=SentAgain(2, conversation))
    with serving(http(completion())) as server:
        behind = route("anthropic/claude-sonnet-5.5", None, {"LLM_BASE_URL": server.url})
        to = replace(behind, provider="openrouter")
        ask(to, request)
    assert server.bodies[0]["messages"] == list(request.messages)
    assert ("cache_control" in server.bodies[0]) == asks_for_cache(to, request) == conversation


def test_parts_go_as_given_or_translated() -> None:
    message = with_parts(PICTURE, PDF)
    assert sent(MODELS["chat"], Request((message,)))["messages"][0]["content"] == message["parts"]
    assert sent(MODELS["responses"], Request((message,)))["input"][0]["content"][1:] == [
        {"type": "input_image", "image_url": "data:image/png;base64,PIXELS", "detail": "low"},
        {"type": "input_file", "filename": "a.pdf", "file_data": "data:application/pdf;base64,PAGES"},
    ]
    blocks = sent(MODELS["messages"], Request((message,)))["messages"][0]["content"]
    assert [block["source"] for block in blocks[1:]] == [
        {"type": "base64", "media_type": "image/png", "data": "PIXELS"},
        {"type": "base64", "media_type": "application/pdf", "data": "PAGES"},
    ]


@pytest.mark.parametrize(
    ("wire", "part", "named"),
    [
        ("responses", SOUND, "input_audio"),
        ("messages", SOUND, "input_audio"),
        ("messages", {"type": "file", "file": {"file_id": "file-1"}}, "file_data"),
        ("messages", {"type": "image_url", "image_url": {"url": "data:image/bmp;base64,AA"}}, "image/bmp"),
    ],
)
def test_a_part_that_cannot_be_carried_fails_the_call(wire: str, part: Any, named: str) -> None:
    with serving() as server:
        error = failure_of(route_to(server.url, MODELS[wire]), Request((with_parts(part),)))
    assert error.kind == "bad_request" and named in error.message


def test_a_tools_picture_follows_the_turns_results_in_chat_completions() -> None:
    calls = [{"id": call_id, "name": "file.read", "arguments": "{}"} for call_id in "ab"]
    turn: Any = {"role": "assistant", "content": "", "tool_calls": calls}
    pictured: Any = tool_result("a", "Look.") | {"parts": with_parts(PICTURE)["parts"]}
    messages = sent(MODELS["chat"], then(WITH_TOOL, turn, pictured, tool_result("b", "2")))["messages"]
    assert [message["role"] for message in messages[2:]] == ["tool", "tool", "user"]
    assert (messages[2]["content"], messages[4]["content"][1]) == ("Look.", PICTURE)


@pytest.mark.parametrize(
    ("model_name", "asked", "effort"),
    [
        ("gpt-6.1-terra", "minimal", "low"),
        ("gpt-6.1-sol", "none", "low"),
        ("gpt-5.4", "max", "xhigh"),
        ("claude-opus-4-5", "max", "high"),
        ("claude-haiku-4-5", "high", None),
        ("gpt-6.1-terra", "hihg", "hihg"),
    ],
)
def test_an_effort_that_a_model_lacks_becomes_the_nearest(
    model_name: str, asked: str, effort: str | None
) -> None:
    body = sent(model_name, replace(HELLO, reasoning_effort=asked))
    assert body.get("reasoning", body.get("output_config", {})).get("effort") == effort


def test_a_model_that_cannot_be_forced_is_left_to_choose_with_a_warning() -> None:
    warnings: list[str] = []
    with ScriptedModel("ok") as model:
        request = replace(WITH_TOOL, tool_choice="required")
        ask(route_to(model.url, "claude-sonnet-5-5"), request, warn=warnings.append)
    assert "tool_choice" not in model.calls[0].body
    assert "tool_choice 'required' is left out" in warnings[0]


@pytest.mark.parametrize(("written", "ending"), [(100, "length"), (30, "tool_calls")])
def test_a_broken_call_was_cut_if_it_used_the_whole_cap(written: int, ending: str) -> None:
    call = {"id": "c", "function": {"name": "file_read", "arguments": '{"path": "a'}}
    choice = {"message": {"tool_calls": [call]}, "finish_reason": "tool_calls"}
    body = {"choices": [choice], "usage": {"prompt_tokens": 5, "completion_tokens": written}}
    with serving(http(body)) as server:
        assert ask(route_to(server.url, MODELS["chat"]), WITH_TOOL, max_output_tokens=100).ending == ending
