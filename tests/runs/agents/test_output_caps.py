"""Which output cap a call gets, and what becomes of a reply that runs into it."""

import json

import pytest

from awp_celery import LLMClient
from awp_celery.testing import Answer, Failure
from tests.faults.support import agent
from tests.support.folders import OK, QUICK_RETRY, asker, complete, delegate, graph_files, loop_files, managed
from tests.support.tools import calling, with_tools


def on(name, *nodes, keys=None, **model):
    """A chain of agents on one model."""
    nodes = nodes or ("only",)
    chain = {node: nodes[:position][-1:] for position, node in enumerate(nodes)}
    agents = {node: {"model": {"name": name, **model}, **(keys or {})} for node in nodes}
    return graph_files(chain, agents=agents, execution=QUICK_RETRY)


def caps(fleet):
    return [call.max_tokens for call in fleet.model.calls]


@pytest.mark.parametrize(
    ("name", "model", "cap"),
    [
        ("claude-sonnet-5-5", {}, 29_096),
        ("gpt-7-terra", {}, 29_096),
        ("claude-haiku-4-5", {}, 4096),
        ("gpt-5.4", {}, 4096),
        ("gpt-5.4", {"reasoning": {"enabled": True, "effort": "high"}}, 29_096),
        ("claude-sonnet-5-5", {"parameters": {"max_tokens": 300}}, 300),
        ("claude-haiku-4-5", {"parameters": {"max_tokens": 90_000}}, 64_000),
    ],
)
def test_only_a_model_that_thinks_gets_room_for_it(hosted, name, model, cap):
    hosted.model.script = OK

    assert hosted.run(on(name, **model)).status == "complete"
    assert caps(hosted) == [cap]


def test_the_room_to_think_stays_within_the_budget(hosted):
    hosted.model.script = Answer(OK, thinking_tokens=50_000)

    result = hosted.run(on("claude-sonnet-5-5"), max_tokens=9000)

    assert result.reason == "budget_exhausted"
    assert 8000 < hosted.model.billed_tokens <= 9000


def test_a_model_that_turns_out_to_think_is_found_out_once(hosted):
    hosted.model.script = Answer(OK, thinking_tokens=6000)

    result = hosted.run(on("open/ponderer", "first", "second"))

    assert (result.status, list(result.warnings)) == ("complete", [])
    assert caps(hosted) == [4096, 29_096, 29_096]


@pytest.mark.parametrize("name", ["claude-sonnet-5-5", "gpt-6.1-terra", "open/brooder"])
def test_a_declared_cap_is_never_raised(hosted, name):
    hosted.model.script = Answer(OK, thinking_tokens=6000)

    result = hosted.run(on(name, parameters={"max_tokens": 500}))

    assert result.status == "failed"
    assert "max_tokens" in result.steps[0].message and "thinking" in result.steps[0].message
    assert caps(hosted) == [500]


def test_an_answer_that_is_always_cut_off_is_never_asked_for_twice_in_the_same_words(hosted):
    hosted.model.script = Answer(OK, output_tokens=900)

    result = hosted.run(on("open/rambler", parameters={"max_tokens": 500}))

    bodies = [json.dumps(call.body) for call in hosted.model.calls]
    assert (result.status, result.steps[0].attempts) == ("failed", 2)
    assert len(set(bodies)) == len(bodies) == 6


@pytest.mark.parametrize(
    ("name", "refusal", "fitted"),
    [
        ("qwen3-1b", Failure(400, "max_tokens must be between 1 and 8192"), 8192),
        ("qwen3-2b", Failure(400, "max_tokens is not valid"), 4096),
        ("qwen3-3b", Failure(400, "Your input exceeds the context window of this model."), 4096),
        (
            "qwen3-4b",
            Failure(402, "This requires more credits, or fewer max_tokens. You can only afford 8000"),
            8000,
        ),
    ],
)
def test_the_room_to_think_never_fails_a_call(hosted, name, refusal, fitted):
    hosted.model.script = lambda call: refusal if call.max_tokens > 8192 else OK

    assert hosted.run(on(f"open/{name}")).status == "complete"
    assert caps(hosted) == [29_096, fitted]


def test_a_server_that_counts_no_stream_is_asked_for_whole_bodies(hosted):
    hosted.model.script = lambda call: Answer(OK, usage=not call.body.get("stream"))

    result = hosted.run(on("open/counter", "first", "second"))

    assert [bool(call.body.get("stream")) for call in hosted.model.calls] == [True, False]
    assert result.usage.tokens - result.usage.estimated_tokens == hosted.model.calls[1].tokens


def test_a_plain_script_gets_room_to_think_too(model):
    model.script = Answer("Yes.", thinking_tokens=6000)

    assert LLMClient(model="gpt-6.1-terra").chat_text([{"role": "user", "content": "Well?"}]) == "Yes."
    with pytest.warns(UserWarning, match="cut off"):
        LLMClient().chat_text([{"role": "user", "content": "Well?"}], max_tokens=100)


@pytest.mark.parametrize("name", ["claude-sonnet-5-5", "gpt-6.1-terra", "open/writer"])
def test_a_tool_call_that_is_cut_off_is_not_made_and_is_named(hosted, name):
    short = ("file.write", {"path": "output/short.txt", "content": "Whole."})
    long = ("file.write", {"path": "output/long.txt", "content": "word " * 900})
    hosted.model.script = calling([short, long], then=OK)

    files = on(name, keys=with_tools("file.write"), parameters={"max_tokens": 200})
    handle = hosted.submit(files)
    result = handle.result(60)

    made, cut = hosted.model.calls[1].tool_results
    assert (result.status, made["ok"], cut["ok"]) == ("complete", True, False)
    assert "cut off" in cut["error"] and "max_tokens" in cut["error"]
    assert list(result.files) == ["output/short.txt"]
    assert any("A tool call" in warning and "max_tokens (200)" in warning for warning in result.warnings)


def test_a_cut_reply_to_a_workflows_own_code_is_a_warning(hosted):
    hosted.model.script = "word " * 900
    ask = "text = LLMClient(model='open/talker').chat_text([{'role': 'user', 'content': 'Talk'}], max_tokens=50)"
    code = agent(ask, "return {'only': {'confidence': 1}}")

    result = hosted.run(graph_files({"only": []}, code={"only": code}))

    assert any("A reply" in warning and "max_tokens (50)" in warning for warning in result.warnings)


def refusing_above(context, words):
    """A server that has this context, and these words for a request that does not fit."""

    def refusal(call):
        prompt = len(json.dumps(call.body)) // 4
        if prompt + call.max_tokens > context:
            return Failure(400, words.format(context=context, prompt=prompt, cap=call.max_tokens))
        return None

    return refusal


@pytest.mark.parametrize(
    ("name", "words"),
    [
        (
            "exact",
            "This model's maximum context length is {context} tokens and your request has {prompt} input tokens",
        ),
        (
            "vague",
            "This model's maximum context length is {context} tokens. Your prompt contains at least 1 input tokens",
        ),
        ("mute", "context_length_exceeded: reduce the length of the messages or completion."),
    ],
)
def test_a_loop_runs_on_a_server_with_a_small_context(hosted, name, words):
    refusal = refusing_above(16_384, words)
    script = managed(
        delegate("adder", tools_allowed=["arithmetic.add"]),
        complete(),
        worker=calling(("arithmetic.add", {"a": 1, "b": 2}), then=OK),
    )
    hosted.model.script = lambda call: refusal(call) or script(call)

    result = hosted.run(loop_files(), model=f"open/{name}")

    answered = [call for call in hosted.model.calls if call.tokens]
    assert result.status == "complete"
    assert [asker(call) for call in answered] == ["manager", "adder", "adder", "manager"]
    assert all(call.max_tokens >= 4096 for call in answered)
    if name != "mute":  # The context is learnt from the first refusal.
        assert len(hosted.model.calls) == 5


def test_an_output_limit_is_learnt_from_a_refusal(hosted):
    too_large = Failure(400, "max_tokens is too large. This model supports at most 8192 completion tokens.")
    hosted.model.script = lambda call: too_large if call.max_tokens > 8192 else OK

    assert hosted.run(on("gpt-8-luna", "first", "second")).status == "complete"
    assert caps(hosted) == [29_096, 8192, 8192]


def test_a_prompt_that_can_never_fit_fails_at_once(hosted):
    hosted.model.script = Failure(400, "prompt is too long: 9000 tokens > 8000 maximum")

    result = hosted.run(on("claude-tiny"))

    assert (result.status, len(hosted.model.calls)) == ("failed", 1)
    assert "9000 tokens > 8000" in result.steps[0].message


def test_a_model_that_is_shut_down_is_a_warning_of_the_run(hosted):
    hosted.model.script = OK

    (warning,) = hosted.run(on("gpt-5-mini", "first", "second")).warnings

    assert "gpt-5-mini" in warning and "gpt-6.1-terra" in warning
