"""Answers that the scripted model does not give: embeddings, and a whole body where a stream was asked for."""

import base64
import struct

import pytest

from tests.llm.support import http, serving
from tests.metered.support import answer_of, calling_agent

pytestmark = pytest.mark.slow

ARGUMENTS = '{"at": "é"}'
CHAT = {
    "id": "c1",
    "object": "chat.completion",
    "created": 1,
    "model": "gpt-4.1",
    "choices": [
        {
            "index": 0,
            "finish_reason": "tool_calls",
            "message": {
                "role": "assistant",
                "content": "Looking.",
                "tool_calls": [
                    {"id": "t1", "type": "function", "function": {"name": "look", "arguments": ARGUMENTS}}
                ],
            },
        }
    ],
    "usage": {"prompt_tokens": 7, "completion_tokens": 5, "total_tokens": 12},
}
RESPONSE = {
    "id": "r1",
    "object": "response",
    "created_at": 1,
    "model": "gpt-4.1",
    "status": "completed",
    "output": [
        {"type": "reasoning", "id": "rs1", "summary": [], "encrypted_content": "sealed"},
        {
            "type": "message",
            "id": "m1",
            "role": "assistant",
            "status": "completed",
            "content": [{"type": "output_text", "text": "Looking.", "annotations": []}],
        },
        {"type": "function_call", "id": "f1", "call_id": "t1", "name": "look", "arguments": ARGUMENTS},
    ],
    "usage": {"input_tokens": 7, "output_tokens": 5, "total_tokens": 12},
}
MESSAGE = {
    "id": "m1",
    "type": "message",
    "role": "assistant",
    "model": "claude-sonnet-5-5",
    "stop_reason": "tool_use",
    "content": [
        {"type": "thinking", "thinking": "Hm.", "signature": "signed"},
        {"type": "text", "text": "Looking."},
        {"type": "tool_use", "id": "t1", "name": "look", "input": {"at": "é"}},
    ],
    "usage": {"input_tokens": 7, "output_tokens": 5},
}


def run_against(fleet, replies, lines, **caps):
    with serving(*map(http, replies)) as provider:
        fleet.env |= {"OPENAI_BASE_URL": provider.url, "ANTHROPIC_BASE_URL": provider.url}
        fleet.add_workers(1)
        return fleet.run(calling_agent(lines), **caps), provider


def test_the_sdks_read_the_stream_that_is_made_of_a_whole_answer(own):
    result, _ = run_against(
        own,
        [CHAT, RESPONSE, MESSAGE],
        """
        import anthropic, openai
        turns = [{"role": "user", "content": "Hi"}]
        with openai.OpenAI().chat.completions.stream(model="gpt-4.1", messages=turns) as stream:
            said = stream.get_final_completion().choices[0].message
            answer = [[said.content, said.tool_calls[0].function.arguments]]
        with openai.OpenAI().responses.stream(model="gpt-4.1", input="Hi") as stream:
            text = "".join(event.delta for event in stream if event.type == "response.output_text.delta")
            thought, _, called = stream.get_final_response().output
            answer.append([text, called.arguments, thought.encrypted_content])
        with anthropic.Anthropic().messages.stream(model="claude-sonnet-5-5", max_tokens=99, messages=turns) as stream:
            text = "".join(stream.text_stream)
            thought, _, called = stream.get_final_message().content
            answer.append([text, called.input, thought.signature])
        """,
    )

    assert answer_of(result) == [
        ["Looking.", ARGUMENTS],
        ["Looking.", ARGUMENTS, "sealed"],
        ["Looking.", {"at": "é"}, "signed"],
    ]
    assert (result.usage.tokens, result.usage.estimated_tokens) == (36, 0)


def test_embeddings_are_booked_and_held_to_the_cap(own):
    vector = base64.b64encode(struct.pack("<2f", 0.5, -1)).decode()
    embedded = {
        "object": "list",
        "data": [{"object": "embedding", "index": 0, "embedding": vector}],
        "usage": {"prompt_tokens": 900, "total_tokens": 900},
    }

    result, provider = run_against(
        own,
        [embedded] * 5,
        """
        import openai
        answer = []
        try:
            for number in range(5):
                made = openai.OpenAI().embeddings.create(model="text-embedding-3-small", input=str(number) * 900)
                answer.append(made.data[0].embedding)
        except openai.APIStatusError as error:
            answer.append(error.status_code)
        """,
        max_tokens=2500,
    )

    assert result.state["only"]["answer"] == [[0.5, -1], [0.5, -1], 402]
    assert (result.reason, result.usage.tokens, result.usage.estimated_tokens) == (
        "budget_exhausted",
        1800,
        0,
    )
    assert result.usage.cost_usd == pytest.approx(1800 * 0.02 / 1e6)
    assert set(provider.bodies[0]) == {"model", "input", "encoding_format"}
