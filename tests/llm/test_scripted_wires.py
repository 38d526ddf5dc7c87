"""A script means the same on every wire, streamed or not, and the server has the providers' habits."""

from typing import Any

import httpx
import pytest

from awp_celery.json_object import Json
from awp_celery.testing import Answer, Disconnect, Drip, Failure, ScriptedModel, _cache, _messages
from tests.llm.scripted_requests import (
    EVERY_WIRE,
    HELLO,
    PATHS,
    STREAMED_OR_NOT,
    body_for,
    connected,
    events_of,
    post,
    result_for,
    said,
    tool_for,
)

ADD = Answer("Adding.", tool_calls=[("add", {"a": 1})])
MARK = {"type": "ephemeral"}
LONG = "word " * 2000
ENDINGS = {"chat": "[DONE]", "responses": "response.completed", "messages": "message_stop"}


def marked(text: str) -> list[Json]:
    return [{"type": "text", "text": text, "cache_control": MARK}]


@EVERY_WIRE
@STREAMED_OR_NOT
def test_a_tool_loop_is_recorded_alike(wire: str, stream: bool) -> None:
    system: dict[str, Any] = {
        "responses": {"instructions": "Be brief"},
        "messages": {"system": marked("Be brief")},
    }
    opening = [{"role": "system", "content": marked("Be brief")}, HELLO] if wire == "chat" else [HELLO]
    fields = {"tools": [tool_for(wire, {"type": "object"})], **system.get(wire, {})}
    with connected([ADD, "Done"]) as (model, client):
        turns = said(wire, post(client, wire, *opening, **fields).json())
        result = result_for(wire, f"call_{len(model.calls[0].messages)}_0")
        post(client, wire, *opening, *turns, result, stream=stream, **fields).raise_for_status()
    call = model.calls[1]
    assert (call.wire, call.system, call.prompt, call.max_tokens) == (wire, "Be brief", "Hello", 100)
    assert (call.tools, call.tool_results, call.abandoned) == (["add"], [42], False)
    assert call.text == "Be brief\n\nHello\n\nAdding.\n\n42"


def test_responses_gives_the_messages_and_the_bill_of_chat() -> None:
    developer = {"role": "developer", "content": [{"type": "input_text", "text": "Be brief"}]}
    with connected(ADD) as (model, client):
        for wire, system in (("chat", {"role": "system", "content": "Be brief"}), ("responses", developer)):
            turns = said(wire, post(client, wire, system, HELLO).json())
            post(client, wire, system, HELLO, *turns, result_for(wire, "call_2_0")).raise_for_status()
    _, chat, _, responses = model.calls
    assert (responses.messages, responses.tokens) == (chat.messages, chat.tokens)


@EVERY_WIRE
def test_streams_share_a_connection_and_usage_can_be_left_out(wire: str) -> None:
    with connected(["One", Answer("Two", usage=False)]) as (model, client):
        replies = [post(client, wire, stream=True, stream_options={"include_usage": True}) for _ in range(2)]
        assert replies[0].extensions["network_stream"] is replies[1].extensions["network_stream"]
    assert ['_tokens": ' in reply.text for reply in replies] == [True, False]
    assert model.calls[0].tokens == model.calls[1].tokens > 0


def test_a_chat_stream_has_usage_only_if_asked() -> None:
    with connected("One") as (_, client):
        assert "usage" not in post(client, "chat", stream=True).text


@EVERY_WIRE
def test_a_stream_can_fail_before_it_starts(wire: str) -> None:
    with connected([Failure(429, inside_200=True), Disconnect()]) as (model, client):
        reply = post(client, wire, stream=True)
        assert (reply.status_code, reply.json()["error"]["code"], model.billed_tokens) == (200, 429, 0)
        with pytest.raises(httpx.RemoteProtocolError):
            post(client, wire, stream=True)
    assert model.billed_tokens == model.calls[1].input_tokens > 0


@EVERY_WIRE
def test_a_stream_can_fail_after_part_of_an_answer(wire: str) -> None:
    script = [Answer("ab", broken_by=fault) for fault in (Failure(503, "Busy"), Disconnect(), None)]
    with connected(script) as (model, client):
        failed, stopped, whole = (post(client, wire, stream=True) for _ in script)
    assert [ENDINGS[wire] in reply.text for reply in (failed, stopped, whole)] == [False, False, True]
    assert '"b"' in stopped.text and "Busy" in str(events_of(failed)[-1])
    assert len(events_of(failed)) == len(events_of(stopped)) + 1
    assert len({call.tokens for call in model.calls}) == 1


def test_a_broken_answer_that_is_not_streamed_is_the_fault_alone() -> None:
    with connected(Answer("ab", broken_by=Failure(503))) as (model, client):
        assert post(client, "chat").status_code == 503
    assert model.calls[0].output_tokens == 1


@EVERY_WIRE
@pytest.mark.parametrize(
    ("answer", "awaited"),
    [
        (Drip(), ": waiting"),
        (Answer("One", broken_by=Drip()), ": waiting"),
        (Answer("One two", pace=60), '"One"'),
    ],
)
def test_a_hang_up_in_a_slow_stream_is_seen(wire: str, answer: Answer | Drip, awaited: str) -> None:
    with connected(answer) as (model, client):
        with client.stream("POST", PATHS[wire], json=body_for(wire, stream=True)) as reply:
            pieces = reply.iter_text()
            arrived = next(piece for piece in pieces if awaited in piece)
            assert "two" not in arrived and not model.calls[0].abandoned
        model.wait_for(lambda calls: calls[0].abandoned)


@EVERY_WIRE
@pytest.mark.parametrize(("cap", "text"), [(40, None), (51, "One"), (52, "One two")])
def test_thinking_counts_against_the_cap(wire: str, cap: int, text: str | None) -> None:
    with connected(Answer("One two", thinking_tokens=50)) as (model, client):
        reply = post(client, wire, cap=cap).text
    assert model.calls[0].output_tokens == cap
    assert f'"{text}"' in reply if text else "One" not in reply
    assert any(ending in reply for ending in ('"length"', '"incomplete"', '"max_tokens"')) == (cap < 52)


@pytest.mark.parametrize("wire", ["responses", "messages"])
def test_signed_thinking_must_come_back_as_it_was(wire: str) -> None:
    with connected(Answer("Hi", thinking_tokens=50)) as (model, client):
        first = post(client, wire)
        turns = said(wire, first.json())
        forged = said(wire, httpx.Response(200, text=first.text.replace('"50.', '"5.')).json())
        same = {"role": "user", "content": marked("Hello")} if wire == "messages" else HELLO
        assert post(client, wire, same, *turns, HELLO).status_code == 200
        assert model.calls[1].input_tokens > model.calls[0].input_tokens + 50
        refused = [
            post(client, wire, HELLO, *forged, HELLO),
            post(client, wire, {"role": "user", "content": "Other"}, *turns, HELLO),
            post(client, wire, HELLO, *turns, HELLO, tools=[tool_for(wire, {})]),
            post(client, wire, HELLO, *turns, HELLO, model="another"),
        ]
    assert all("has changed" in reply.json()["error"]["message"] for reply in refused)


@pytest.mark.parametrize("wire", ["responses", "messages"])
def test_calls_and_results_must_pair(wire: str) -> None:
    with connected([ADD]) as (_, client):
        turns = said(wire, post(client, wire).json())
        assert "not followed by its result" in post(client, wire, HELLO, *turns, HELLO).text
        assert "follows no tool call" in post(client, wire, HELLO, result_for(wire, "call_1_0")).text


@pytest.mark.parametrize(
    ("item", "fields"),
    [
        ({"type": "item_reference", "id": "msg_1"}, {}),
        ({"type": "reasoning", "id": "rs_1", "summary": []}, {}),
        (HELLO, {"previous_response_id": "resp_1"}),
    ],
)
def test_responses_has_no_stored_state(item: Json, fields: Json) -> None:
    with connected([]) as (_, client):
        assert "nothing is stored" in post(client, "responses", item, store=False, **fields).text


@EVERY_WIRE
def test_a_providers_rule_for_schemas_holds_only_on_its_own_wire(wire: str) -> None:
    union = tool_for(wire, {"anyOf": [{"type": "object"}]})
    bare_array = tool_for(
        wire, {"type": "object", "properties": {"a": {"anyOf": [{"type": ["array", "null"]}]}}}
    )
    with connected("Hi") as (_, client):
        assert post(client, wire, tools=[union]).is_error == (wire == "messages")
        assert post(client, wire, tools=[union], model="local").is_success
        assert post(client, wire, tools=[bare_array]).is_error == (wire == "responses")


@EVERY_WIRE
def test_a_prompt_and_its_cap_must_fit_the_context(wire: str) -> None:
    with connected(["Hi"], context_tokens=108) as (model, client):
        assert "maximum context length is 108 tokens" in post(client, wire, cap=101).text
        assert post(client, wire, cap=100).is_success
    assert [call.input_tokens for call in model.calls] == [0, 8]


def test_an_answer_without_a_cap_ends_at_the_context() -> None:
    with connected(LONG, context_tokens=108) as (model, client):
        client.post("/responses", json={"model": "m", "input": "Hello"})
    assert model.billed_tokens == 108


@EVERY_WIRE
def test_a_picture_is_listed_and_billed_at_a_fixed_count(wire: str) -> None:
    data = "QUJD" * 1000
    url = f"data:image/png;base64,{data}"
    parts = {
        "chat": {"type": "image_url", "image_url": {"url": url}},
        "responses": {"type": "input_image", "image_url": url, "detail": "auto"},
        "messages": {"type": "image", "source": {"type": "base64", "media_type": "image/png", "data": data}},
    }
    with connected("Hi") as (model, client):
        post(client, wire, {"role": "user", "content": [parts[wire]]})
    (call,) = model.calls
    assert (call.pictures, call.text, call.input_tokens) == ([url], "", 85 + 7)


def test_claude_caches_a_marked_prefix() -> None:
    long = {"role": "user", "content": LONG}
    grown = [long, {"role": "assistant", "content": "Hi"}, HELLO]
    with connected("Hi") as (model, client):
        post(client, "messages", long)
        post(client, "messages", cache_control=MARK)
        post(client, "messages", {"role": "user", "content": marked(LONG)})
        usage = post(client, "messages", *grown, cache_control=MARK).json()["usage"]
        post(client, "messages", *grown, cache_control=MARK, system="New")
        assert post(client, "messages", system=marked("a") * 5).is_error
    cached = [(call.cache_read_tokens, call.cache_write_tokens) for call in model.calls[:5]]
    assert cached == [(0, 0), (0, 0), (0, 2001), (2001, 2), (0, 2004)]
    assert (usage["cache_read_input_tokens"], usage["cache_creation_input_tokens"]) == (2001, 2)
    assert usage["input_tokens"] == model.calls[3].input_tokens - 2003


def test_a_cached_prefix_lasts_five_minutes_from_its_last_use() -> None:
    prefixes = _cache.prefixes_of(_messages.read(body_for("messages", system=marked(LONG))))
    cache = _cache.PromptCache()
    assert [cache.use(prefixes, now)[0] for now in (0, 299, 598, 899)] == [0, 2001, 2001, 0]


def test_a_mistaken_option_is_named() -> None:
    with pytest.raises(TypeError, match="broken_by takes"):
        Answer("Hi", broken_by=Disconnect)
    with pytest.raises(ValueError, match="pace"):
        Answer("Hi", pace=-1)
    with pytest.raises(ValueError, match="context_tokens"):
        ScriptedModel("Hi", context_tokens=0)
