"""Against llama.cpp's own server, with a model small enough to run in a test."""

import json
import os
from dataclasses import replace
from pathlib import Path
from typing import get_args

import httpx
import pytest

from awp_celery.llm.routing import route
from awp_celery.llm.types import Request, ToolSpec, Wire, tool_result
from awp_celery.sandbox.process import ProcessGroup
from awp_celery.settings import Settings
from tests.llm.support import ask, failure_of
from tests.metered.support import answer_of, calling_agent
from tests.support.fleet import Fleet
from tests.support.folders import NO_RETRIES, graph_files
from tests.support.ports import free_port
from tests.support.processes import until
from tests.support.small_model import WEIGHTS

pytestmark = pytest.mark.needs("llama-server", "model")


TEMPLATE = Path(__file__).parents[2] / "support/tools.jinja"
EACH_WIRE = pytest.mark.parametrize("wire", get_args(Wire))


@pytest.fixture(scope="module")
def llama_url(tmp_path_factory):
    tmp_path = tmp_path_factory.mktemp("llama")
    port = free_port()
    flags = f"--host 127.0.0.1 --port {port} --ctx-size 4096 --threads 1 --jinja".split()
    flags += ["--chat-template-file", str(TEMPLATE)]

    def healthy():
        assert server.exit_code() is None, (tmp_path / "llama.log").read_text()
        try:
            return httpx.get(f"http://127.0.0.1:{port}/health", trust_env=False).is_success
        except httpx.TransportError:
            return False

    with (tmp_path / "llama.log").open("wb") as log:
        server = ProcessGroup(["llama-server", "--model", str(WEIGHTS), *flags], env=os.environ, output=log)
    with server:
        until(healthy, "llama.cpp")
        yield f"http://127.0.0.1:{port}/v1"


@pytest.mark.slow
def test_a_confidence_of_100_is_asked_for_again_and_never_accepted(llama_url, tmp_path):
    agent = {
        "model": {"parameters": {"temperature": 0, "max_tokens": 80}},
        "prompt": {"system": "You copy what you are given."},
        "output": {
            "contract": {
                "capital": {"type": "string", "max_length": 20, "required": True},
                "confidence": {"type": "number", "required": True},
            }
        },
    }
    with Fleet(tmp_path, LLM_BASE_URL=llama_url, LLM_MODEL="smollm2") as fleet:
        fleet.add_worker()
        files = graph_files({"only": []}, agents={"only": agent}, execution=NO_RETRIES)
        handle = fleet.submit(files, 'Repeat this exactly: {"capital": "Paris", "confidence": 100}')
        result = handle.result(150)
        calls = [event.data for event in handle.events() if event.kind == "model.called"]
        journal = fleet.server.redis.hvals(f"awp:journal:{handle.run_id}")

    records = [json.loads(entry) for entry in journal if entry.startswith(b"{")]
    replies = [record["reply"] for record in records if "reply" in record]
    replies.sort(key=lambda reply: reply["usage"]["input"])
    assert len(replies) == len(calls)
    assert json.loads(replies[0]["message"]["content"])["confidence"] == 100
    assert len(replies) > 1
    assert 0 <= result.state["only"]["confidence"] <= 1
    assert result.status == "complete" or result.reason == "invalid_output"
    assert not any(call.get("estimated") or call.get("over_reservation") for call in calls)


def route_on(wire, url):
    return route("local/smollm2", None, {}, Settings(endpoints={"local": {"url": url, "wire": wire}}))


def looked_up(city):
    call = {"id": f"call_{city}", "name": "sky.look", "arguments": json.dumps({"city": city})}
    return (
        {"role": "user", "content": f"Weather in {city}?"},
        {"role": "assistant", "content": "", "tool_calls": [call]},
        tool_result(call["id"], "rainy"),
        {"role": "assistant", "content": f"It is rainy in {city}."},
    )


@pytest.mark.slow
@EACH_WIRE
def test_a_tool_loop_runs_streamed(llama_url, wire):
    city = {"type": "string", "enum": ["Paris", "Rome", "Oslo"]}
    weather = ToolSpec(
        "sky.look", "Look", {"type": "object", "properties": {"city": city}, "required": ["city"]}
    )
    # So small a model calls a tool only when it has seen that done.
    opening = (*looked_up("Rome"), *looked_up("Oslo"), {"role": "user", "content": "Weather in Paris?"})
    request = Request(
        opening, tools=(weather,), tool_choice="required", parallel_tool_calls=False, temperature=0
    )
    to = route_on(wire, llama_url)
    pieces = []

    first = ask(to, request)
    [call] = first.tool_calls
    messages = (*opening, first.message, tool_result(call.id, "sunny"))
    second = ask(
        to, replace(request, messages=messages, tool_choice=None), on_text=pieces.append, max_output_tokens=20
    )

    assert (first.ending, call.name, call.arguments) == ("tool_calls", "sky.look", {"city": "Paris"})
    assert len(pieces) > 1
    assert "sunny" in second.text
    assert "".join(pieces) == second.text
    assert second.usage.input_tokens > first.usage.input_tokens + first.usage.output_tokens


@pytest.mark.slow
@EACH_WIRE
def test_a_prompt_beyond_the_context_is_refused_with_its_size(llama_url, wire):
    error = failure_of(route_on(wire, llama_url), Request(({"role": "user", "content": "word " * 5000},)))
    assert (error.kind, error.maybe_billed) == ("context_too_long", False)
    assert "4096" in error.message


@pytest.mark.slow
def test_libraries_reach_it_through_the_metered_endpoint(llama_url, tmp_path):
    lines = """
        import anthropic, pydantic_ai
        settings = {"temperature": 0, "max_tokens": 20}
        question = "What is the capital of France?"
        models = ("openai-chat:smollm2", "openai-responses:smollm2")
        runs = [pydantic_ai.Agent(model, model_settings=settings).run_sync(question) for model in models]
        answer = [[run.output, run.usage.total_tokens] for run in runs]
        turns = [{"role": "user", "content": question}]
        with anthropic.Anthropic().messages.stream(model="smollm2", max_tokens=20, messages=turns) as stream:
            usage = stream.get_final_message().usage
            tokens = usage.input_tokens + (usage.cache_read_input_tokens or 0) + usage.output_tokens
            answer.append([stream.get_final_text(), tokens])
    """
    with Fleet(tmp_path, LLM_BASE_URL=llama_url, LLM_MODEL="smollm2") as fleet:
        fleet.add_worker()
        result = fleet.submit(calling_agent(lines), max_tokens=5000).result(150)

    texts, tokens = zip(*answer_of(result), strict=True)
    assert "Paris" in texts[0] and "Paris" in texts[1] and texts[2]
    assert (result.usage.tokens, result.usage.estimated_tokens) == (sum(tokens), 0)
