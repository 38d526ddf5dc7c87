"""The scripted model server records, bills and refuses calls as a provider would."""

import threading

import httpx
import pytest

from awp_celery.llm.types import Request
from awp_celery.testing import Answer, Call, Failure, ScriptedModel
from tests.llm.support import BOTH_WIRES, ask, failure_of, route_to

ENGLISH = "The workers read their instructions, do what they can, and report back to the manager. " * 20


@BOTH_WIRES
def test_a_call_is_recorded(model_name: str) -> None:
    turns = [("system", "Be brief"), ("user", "One"), ("assistant", "Two"), ("user", "Three")]
    with ScriptedModel({"a": 1}) as model:
        reply = ask(
            route_to(model.url, model_name), Request(tuple({"role": r, "content": c} for r, c in turns))
        )
    (call,) = model.calls
    assert reply.text == '{"a": 1}'
    assert (call.model, call.system, call.prompt, call.max_tokens) == (model_name, "Be brief", "One", 100)
    assert call.text.split("\n\n") == [content for _, content in turns]
    assert not call.abandoned


@pytest.mark.parametrize(
    ("text", "least", "most"),
    [(ENGLISH, len(ENGLISH) / 5, len(ENGLISH) / 4), ("1234567890" * 9, 90, 90), ("汉字" * 50, 200, 200)],
)
def test_billing_resembles_a_real_tokenizer(text: str, least: float, most: float) -> None:
    with ScriptedModel(text) as model:
        ask(route_to(model.url), max_output_tokens=9999)
    assert least <= model.calls[0].output_tokens <= most


@BOTH_WIRES
@pytest.mark.parametrize(
    "answer", [Answer(ENGLISH), Answer("汉字" * 50), Answer("a b c d", output_tokens=22)]
)
def test_the_cap_is_honoured(model_name: str, answer: Answer) -> None:
    with ScriptedModel(answer) as model:
        reply = ask(route_to(model.url, model_name), max_output_tokens=11)
    assert (reply.ending, model.calls[0].output_tokens) == ("length", 11)
    assert reply.text and reply.text != answer.content and str(answer.content).startswith(reply.text)


def test_hidden_usage_is_billed_and_a_failure_is_not() -> None:
    with ScriptedModel(Failure(500)) as model:
        failure_of(route_to(model.url))
        assert model.billed_tokens == 0
        model.script = [Answer("hi", usage=False)]
        assert ask(route_to(model.url)).usage is None
        assert model.billed_tokens > 0


def test_a_hang_up_is_seen_while_the_script_blocks_and_is_still_billed() -> None:
    release = threading.Event()

    def blocked(call: Call) -> str:
        release.wait()
        return "late"

    with ScriptedModel(blocked) as model:
        failure_of(route_to(model.url), timeout=0.5)
        model.wait_for(lambda calls: calls and calls[0].abandoned)
        release.set()
        model.wait_for(lambda calls: calls[0].output_tokens)
        with pytest.raises(TimeoutError):
            model.wait_for(2, timeout=0)


def test_bad_requests_are_refused_as_a_provider_would() -> None:
    dotted = {"model": "m", "messages": [], "tools": [{"type": "function", "function": {"name": "a.b"}}]}
    with ScriptedModel([]) as model, httpx.Client(base_url=model.url, trust_env=False) as client:
        assert client.post("/chat/completions", json=dotted).status_code == 400
        assert client.post("/messages", json={"model": "m", "messages": []}).status_code == 400
        assert client.post("/chat/completions", content=b"{").status_code == 400
        assert client.get("/models").status_code == 404


def test_a_broken_script_gives_a_500_and_fails_the_block() -> None:
    with pytest.raises(ZeroDivisionError), ScriptedModel(lambda call: str(1 / 0)) as model:
        error = failure_of(route_to(model.url))
    assert error.kind == "server_error"


def test_running_out_of_answers_fails_the_block() -> None:
    with pytest.raises(AssertionError, match="0 answers"), ScriptedModel([]) as model:
        failure_of(route_to(model.url))
