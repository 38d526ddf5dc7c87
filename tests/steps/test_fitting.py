"""The pure decisions by which a question is fitted to its model."""

import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from awp_celery.llm.bounds import prompt_bound
from awp_celery.llm.overflow import Overflow, read_overflow
from awp_celery.llm.types import Reply, Request, Usage, tool_result
from awp_celery.steps.agent.shortening import Shortening
from awp_celery.steps.model_calls.fitting import Measure, lesson_of_refusal
from awp_celery.steps.model_calls.losses import cut_prompt_warning
from tests.llm.support import route_to
from tests.support.pictures import png, url_of

NOWHERE = "http://127.0.0.1:9/v1"  # Nothing is sent to it.


@pytest.mark.parametrize(
    ("said", "context", "prompt"),
    [
        (
            "maximum context length is 8192 tokens. However, you requested 9000 tokens (600 in the messages,",
            8192,
            600,
        ),
        ("maximum context length is 8192 tokens and your request has 616 input tokens", 8192, 616),
        ("maximum context length is 8192 tokens. Your prompt contains at least 1 input tokens", 8192, None),
        ("max_tokens=20000 cannot be greater than max_model_len=max_total_tokens=16384", 16384, None),
        ("prompt is too long: 210,000 tokens > 200,000 maximum", 200_000, 210_000),
        ("input length and `max_tokens` exceed context limit: 188240 + 21333 > 200000", 200_000, 188_240),
        ("request (5000 tokens) exceeds the available context size (4096 tokens)", 4096, 5000),
        (
            "The input token count (1200000) exceeds the maximum number of tokens allowed (1048576)",
            1048576,
            1200000,
        ),
        ("Prompt contains 40000 tokens, too large for model with 32768 maximum context length", 32768, 40000),
        ("`inputs` tokens + `max_new_tokens` must be <= 4096. Given: 100 `inputs` tokens", 4096, 100),
        ("Your input exceeds the context window of this model.", None, None),
    ],
)
def test_the_numbers_of_a_refusal_are_read(said, context, prompt):
    overflow = read_overflow("context_too_long", said)

    assert (overflow.context, overflow.prompt) == (context, prompt)


@pytest.mark.parametrize(
    ("said", "limit"),
    [
        ("max_tokens: 100000 > 64000, which is the maximum allowed number of output tokens", 64_000),
        ("Invalid max_tokens value, the valid range of max_tokens is [1, 8192]", 8192),
        ("`max_completion_tokens` must be less than or equal to `8192`", 8192),
        ("temperature must be less than or equal to 2", None),
    ],
)
def test_an_output_limit_is_read(said, limit):
    expected = Overflow(output_limit=limit, is_about_context=False) if limit else None
    assert read_overflow("bad_request", said) == expected


NUMBERS = st.none() | st.integers(1, 200_000)


@settings(derandomize=True, max_examples=200)
@given(
    st.builds(Overflow, NUMBERS, NUMBERS, NUMBERS, st.booleans(), st.booleans()),
    st.integers(1, 50_000),
    st.booleans(),
)
def test_every_lesson_makes_the_request_smaller(overflow, cap, can_shorten):
    lesson = lesson_of_refusal(
        overflow, cap, Measure(40_000), can_shorten=can_shorten, cap_without_thinking=4096
    )

    if lesson is not None:
        lower_cap = min(lesson.get("most_output", cap), lesson.get("output_limit", cap))
        assert 0 < lower_cap < cap or (can_shorten and lesson["most_size"] < 40_000)


SIZES = st.integers(0, 3000)


@settings(derandomize=True, max_examples=80, deadline=None)
@given(st.lists(st.tuples(SIZES, SIZES), max_size=8), st.integers(1, 40_000), st.booleans())
def test_shortening_loses_no_text_and_comes_to_an_end(turns, excess, signed):
    messages = [{"role": "system", "content": "Rules."}, {"role": "user", "content": "Task."}]
    texts = []
    for number, (argument_size, result_size) in enumerate(turns):
        arguments = json.dumps({"text": f"{number}" + "é" * argument_size})
        result = json.dumps({"ok": True, "data": f"{number}" + '"x' * result_size})
        turn = {
            "role": "assistant",
            "content": "",
            "tool_calls": [{"id": f"c{number}", "name": "t", "arguments": arguments}],
        }
        if signed:
            turn["reasoning"] = {"wire": "messages", "data": [{"signature": "s"}], "tokens": 1}
        messages += [turn, tool_result(f"c{number}", result)]
        texts += [arguments, result]

    def shortened(given, excess):
        shortening = Shortening(given, can_read_files=True)
        shortening.save(excess, max(excess, 50_000))
        return shortening

    first = shortened(messages, excess)

    kept = list(first.files.values())
    for message in first.messages:
        kept += [message["content"], *(call["arguments"] for call in message.get("tool_calls", ()))]
    assert all(any(text in each for each in kept) for text in texts)
    assert first.messages[:2] == messages[:2]
    assert not (first.has_changed and any("reasoning" in message for message in first.messages))
    assert not shortened(shortened(messages, 2**40).messages, 2**40).has_changed


@pytest.mark.parametrize(
    ("model", "url", "least", "most"),
    [
        ("claude-sonnet-5-5", url_of(png(1024, 768, padding=90_000)), 37 * 28, 1400),
        ("claude-sonnet-5-5", "https://pictures.example/a.png", 4784, 5100),
        ("claude-sonnet-5-5", url_of(png()[:12]), 4784, 5100),
        ("gpt-6.1-terra", url_of(png(4032, 3024)), 14_364, 36_300),
        ("gpt-4o-mini", url_of(png(2048, 768)), 48_169, 48_400),
    ],
    ids=["readable", "elsewhere", "damaged", "photo", "tiles"],
)
def test_a_picture_is_reserved_by_its_pixels(model, url, least, most):
    message = {"role": "user", "content": "", "parts": [{"type": "image_url", "image_url": {"url": url}}]}

    assert least <= prompt_bound(Request((message,)), None, route_to(NOWHERE, model).facts) <= most


@pytest.mark.parametrize(
    ("model", "words", "counted", "warns"),
    [
        ("ollama/qwen3", 6000, 4096, True),
        ("ollama/qwen3", 6000, 3000, True),
        ("ollama/qwen3", 3000, 4096, False),
        ("open/behind-a-gateway", 6000, 2050, True),
        ("open/behind-a-gateway", 6000, 3000, False),
    ],
)
def test_a_prompt_that_the_server_has_cut_is_noticed(model, words, counted, warns):
    request = Request(({"role": "user", "content": "word " * words},))
    reply = Reply.from_message({"role": "assistant", "content": "Yes."}, "stop", Usage(counted, 2))

    assert bool(cut_prompt_warning("only", route_to(NOWHERE, model), request, reply)) == warns
