"""The official SDKs read the scripted model's replies, and check each against their own types.

They take seconds to import, so only the tests that use them do that.
"""

from collections.abc import Iterator
from typing import Any

import pytest

from awp_celery.testing import Answer, Failure, ScriptedModel
from tests.llm.scripted_requests import HELLO, result_for, tool_for

pytestmark = pytest.mark.slow

TEXT = "Adding 汉字 up."
ANSWER = Answer(TEXT, tool_calls=[("add", {"a": 1}), ("add", {"a": 2})], thinking_tokens=20)
PACED = Answer(TEXT, tool_calls=ANSWER.tool_calls, thinking_tokens=20, pace=0.001)
BROKEN = Answer(TEXT, broken_by=Failure(529, "Overloaded"))
EVERY_WAY = pytest.mark.parametrize(("answer", "stream"), [(ANSWER, False), (ANSWER, True), (PACED, True)])
STRICT: dict[str, Any] = {"api_key": "unused", "max_retries": 0, "_strict_response_validation": True}


@pytest.fixture
def model() -> Iterator[ScriptedModel]:
    with ScriptedModel([]) as server:
        yield server


@pytest.fixture
def openai(model: ScriptedModel) -> Iterator[Any]:
    from openai import DefaultHttpxClient, OpenAI

    with OpenAI(base_url=model.url, http_client=DefaultHttpxClient(trust_env=False), **STRICT) as client:
        yield client


@pytest.fixture
def anthropic(model: ScriptedModel) -> Iterator[Any]:
    from anthropic import Anthropic, DefaultHttpxClient

    url = model.url.removesuffix("/v1")
    with Anthropic(base_url=url, http_client=DefaultHttpxClient(trust_env=False), **STRICT) as client:
        yield client


def chat(client: Any, stream: bool, *turns: Any) -> Any:
    request = {"model": "m", "messages": turns}
    if not stream:
        return client.chat.completions.create(**request)
    with client.chat.completions.stream(**request, stream_options={"include_usage": True}) as events:
        return events.get_final_completion()


def respond(client: Any, stream: bool, *turns: Any, cap: int = 100) -> Any:
    tools = [tool_for("responses", {"type": "object"})]
    request = {"model": "m", "input": turns, "store": False, "max_output_tokens": cap, "tools": tools}
    if not stream:
        return client.responses.create(**request)
    with client.responses.stream(**request) as events:
        *_, last = events
    return last.response


def message(client: Any, stream: bool, *turns: Any, cap: int = 100) -> Any:
    request = {"model": "claude-test", "messages": turns, "max_tokens": cap}
    if not stream:
        return client.messages.create(**request)
    with client.messages.stream(**request) as events:
        return events.get_final_message()


@EVERY_WAY
def test_a_tool_loop_on_chat(model: ScriptedModel, openai: Any, answer: Answer, stream: bool) -> None:
    model.script = [answer, "Done"]
    reply = chat(openai, stream, HELLO)
    turn = reply.choices[0].message
    assert (turn.content, reply.choices[0].finish_reason) == (TEXT, "tool_calls")
    assert [call.function.arguments for call in turn.tool_calls] == ['{"a": 1}', '{"a": 2}']
    assert reply.usage.total_tokens == model.billed_tokens
    assert turn.reasoning_content and reply.usage.completion_tokens_details.reasoning_tokens == 20
    results = [result_for("chat", call.id) for call in turn.tool_calls]
    assert chat(openai, stream, HELLO, turn.to_dict(), *results).choices[0].message.content == "Done"


@EVERY_WAY
def test_a_tool_loop_on_responses(model: ScriptedModel, openai: Any, answer: Answer, stream: bool) -> None:
    model.script = [answer, "Done"]
    reply = respond(openai, stream, HELLO)
    reasoning, _, *calls = reply.output
    assert (reply.output_text, reply.status) == (TEXT, "completed")
    assert [call.arguments for call in calls] == ['{"a": 1}', '{"a": 2}']
    assert reply.usage.total_tokens == model.billed_tokens
    assert reasoning.encrypted_content and reply.usage.output_tokens_details.reasoning_tokens == 20
    results = [result_for("responses", call.call_id) for call in calls]
    assert respond(openai, stream, HELLO, *reply.output, *results).output_text == "Done"


@EVERY_WAY
def test_a_tool_loop_on_messages(model: ScriptedModel, anthropic: Any, answer: Answer, stream: bool) -> None:
    model.script = [answer, "Done"]
    reply = message(anthropic, stream, HELLO)
    thinking, text, *calls = reply.content
    assert (text.text, reply.stop_reason) == (TEXT, "tool_use")
    assert [call.input for call in calls] == [{"a": 1}, {"a": 2}]
    assert reply.usage.input_tokens + reply.usage.output_tokens == model.billed_tokens
    assert thinking.signature
    turn = {"role": "assistant", "content": reply.content}
    results = [result_for("messages", call.id) for call in calls]
    assert message(anthropic, stream, HELLO, turn, *results).content[0].text == "Done"


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize("cap", [10, 30])
def test_a_cut_reply_is_read(
    model: ScriptedModel, openai: Any, anthropic: Any, stream: bool, cap: int
) -> None:
    model.script = Answer(tool_calls=[("add", {"a": "word " * 50})], thinking_tokens=20)
    assert respond(openai, stream, HELLO, cap=cap).incomplete_details.reason == "max_output_tokens"
    assert message(anthropic, stream, HELLO, cap=cap).stop_reason == "max_tokens"


def test_an_error_in_a_stream_is_read(model: ScriptedModel, openai: Any, anthropic: Any) -> None:
    from anthropic import APIStatusError
    from openai import APIError

    model.script = BROKEN
    with pytest.raises(APIError, match="Overloaded"):
        chat(openai, True, HELLO)
    with pytest.raises(APIStatusError, match="overloaded_error"):
        message(anthropic, True, HELLO)
    *_, last = openai.responses.create(model="m", input="Hello", stream=True)
    assert (last.type, last.code, last.message) == ("error", "server_error", "Overloaded")
