"""How a provider's errors are classed, and what their messages may show."""

import pickle
import re
from dataclasses import replace
from datetime import date

import pytest

from awp_celery.llm.facts import ModelFacts
from awp_celery.llm.types import ModelError, Usage
from awp_celery.testing import Failure, ScriptedModel
from tests.llm.support import BOTH_WIRES, KEY, ask, failure_of, http, route_to, serving


@BOTH_WIRES
@pytest.mark.parametrize(
    ("failure", "kind", "retryable", "maybe_billed"),
    [
        (Failure(429), "rate_limit", True, False),
        (Failure(429, inside_200=True), "rate_limit", True, False),
        (Failure(402, retry_after=1), "rate_limit", True, False),
        (Failure(402), "no_credit", False, False),
        (Failure(429, code="insufficient_quota", retry_after=1), "no_credit", False, False),
        (Failure(429, code="insufficient_quota", inside_200=True), "no_credit", False, False),
        (Failure(429, code="project_spend_limit_exceeded"), "no_credit", False, False),
        (Failure(429, code="3036"), "no_credit", False, False),
        (Failure(400, "Your credit balance is too low"), "no_credit", False, False),
        (Failure(401), "auth_error", False, False),
        (Failure(400, "prompt is too long: 9 > 8"), "context_too_long", False, False),
        (Failure(500, code="exceed_context_size_error"), "context_too_long", False, False),
        (Failure(400), "bad_request", False, False),
        (Failure(404), "not_configured", False, False),
        (Failure(307), "not_configured", False, False),
        (Failure(529), "server_error", True, False),
        (Failure(502, inside_200=True), "server_error", True, False),
        (Failure(504), "timeout", True, True),
        (Failure(408), "timeout", True, True),
    ],
)
def test_errors_are_classed(
    model_name: str, failure: Failure, kind: str, retryable: bool, maybe_billed: bool
) -> None:
    with ScriptedModel([failure]) as model:
        error = failure_of(route_to(model.url, model_name))
    assert (error.kind, error.retryable, error.maybe_billed) == (kind, retryable, maybe_billed)
    assert vars(pickle.loads(pickle.dumps(error))) == vars(error)
    # The overflow is acted on at once, and is the one thing that is not stored.
    assert vars(ModelError.from_json(error.to_json())) == vars(error) | {"overflow": None}


@pytest.mark.parametrize(
    ("headers", "seconds"),
    [
        ("Retry-After: 1.5\r\n", 1.5),
        ("Retry-After: 9\r\nretry-after-ms: 250\r\n", 0.25),
        ("Retry-After: Wed, 21 Oct 2015 07:28:00 GMT\r\n", 0),
        ("Retry-After: nan\r\n", None),
        ("Retry-After: soon\r\n", None),
    ],
)
def test_retry_after(headers: str, seconds: float | None) -> None:
    with serving(http(b"<html>slow down</html>", 429, headers)) as server:
        assert failure_of(route_to(server.url)).retry_after == seconds


@pytest.mark.parametrize(
    ("error", "seconds"),
    [
        ({"message": "Retry in 27.4s.", "details": [{"@type": "RetryInfo", "retryDelay": "28s"}]}, 28),
        ({"message": "Provider error", "metadata": {"raw": '{"retryDelay": "1.5s"}'}}, 1.5),
        ({"message": "Please try again in 1.2s. Visit our site."}, 1.2),
        ({"message": "Please try again in 6m0s."}, 360),
        ({"message": "Please try again in 1h2m3.5s"}, 3723.5),
        ({"message": "Please try again in 200ms."}, 0.2),
        ({"message": "Please retry after 20 seconds."}, 20),
        ({"message": "Try again in 2 months, or in a while."}, None),
    ],
)
def test_a_wait_named_only_in_the_body(error: object, seconds: float | None) -> None:
    body = [{"error": error}]
    with serving(http(body, 429), http(body, 429, "Retry-After: 9\r\n")) as server:
        assert [failure_of(route_to(server.url)).retry_after for _ in range(2)] == [seconds, 9]


@pytest.mark.parametrize(
    ("status", "body"),
    [
        (400, {"error": {"message": "Failed to call a function.", "code": "tool_use_failed"}}),
        (500, {"error": {"message": "error parsing tool call: raw='the prompt is too long'"}}),
        (500, {"error": {"message": "Failed to parse input at pos 12: <tool_call>"}}),
        (502, {"error": {"message": "Provider error", "metadata": {"raw": "tool_use_failed"}}}),
        (
            200,
            {"choices": [{"message": {}, "finish_reason": "function_call_filter: MALFORMED_FUNCTION_CALL"}]},
        ),
    ],
)
def test_a_malformed_tool_call_is_paid_work_and_worth_another_try(status: int, body: object) -> None:
    with serving(http(body, status, "x-should-retry: false\r\n")) as server:
        error = failure_of(route_to(server.url))
    assert (error.kind, error.retryable, error.maybe_billed) == ("bad_reply", True, True)
    assert (error.unavailable, error.before_answer) == (False, False)


@pytest.mark.parametrize(
    "error",
    [
        "This model's maximum context length is 4096 tokens. However, you requested 5000 tokens",
        "You passed 5000 input tokens. However, the model's context length is only 4096",
        "The decoder prompt (length 5000) is longer than the maximum model length of 4096.",
        "max_tokens=5000 cannot be greater than max_model_len=max_total_tokens=4096.",
        "request (5000 tokens) exceeds the available context size (4096 tokens), try increasing it",
        "input length and `max_tokens` exceed context limit: 4000 + 1000 > 4096, decrease input length",
        "The input token count (5000) exceeds the maximum number of tokens allowed (4096).",
        "Please reduce the length of the messages or completion.",
        "Prompt contains 5000 tokens and 0 draft tokens, too large for model with 4096 maximum context length",
        "Input validation error: `inputs` tokens + `max_new_tokens` must be <= 4096. Given: 4000 `inputs` tokens",
        "Your input exceeds the context window of this model.",
        {
            "message": "Provider error",
            "metadata": {"raw": "x " * 300 + "maximum context length is 4096 tokens"},
        },
        {"type": "exceed_context_size_error", "message": "Too long.", "n_prompt_tokens": 5000, "n_ctx": 4096},
    ],
)
def test_a_refusal_of_a_long_prompt_keeps_its_numbers(error: object) -> None:
    with serving(http({"error": error}, 400)) as server:
        refusal = failure_of(route_to(server.url))
    assert refusal.kind == "context_too_long"
    assert all(number in refusal.message for number in re.findall(r"\d{4}", str(error)))


@pytest.mark.parametrize(("last_day", "is_named"), [(date(2020, 1, 1), True), (date.max, False)])
def test_a_404_for_a_model_that_is_shut_down_names_its_successor(last_day: date, is_named: bool) -> None:
    with serving(http({"error": "No such model"}, 404)) as server:
        to = replace(route_to(server.url), facts=ModelFacts(last_day=last_day, successor="the-next"))
        assert ("Use the-next." in failure_of(to).message) == is_named


def test_the_provider_can_rule_out_a_retry() -> None:
    with serving(http({}, 500, "x-should-retry: false\r\n")) as server:
        assert not failure_of(route_to(server.url)).retryable


def test_a_failure_during_generation_keeps_its_usage() -> None:
    body = {"choices": [{"error": {"code": 502}}], "usage": {"prompt_tokens": 7, "completion_tokens": 3}}
    with serving(http(body)) as server:
        error = failure_of(route_to(server.url))
    assert (error.kind, error.maybe_billed, error.usage) == ("server_error", True, Usage(7, 3))


@BOTH_WIRES
@pytest.mark.parametrize(
    "body",
    [
        b"",
        b"   ",
        b"<html>",
        b"[]",
        b"[" * 9999,
        {"choices": []},
        {"choices": [{"message": 1}], "content": [1]},
    ],
)
def test_an_unreadable_200_may_have_been_billed(model_name: str, body: object) -> None:
    with serving(http(body)) as server:
        error = failure_of(route_to(server.url, model_name))
    assert (error.kind, error.retryable, error.maybe_billed) == ("bad_reply", True, True)


def test_keep_alive_filler_before_the_body_is_skipped() -> None:
    with serving(http(b'\n \n: PROCESSING\n\n{"choices": [{"message": {"content": "hi"}}]}')) as server:
        assert ask(route_to(server.url)).text == "hi"


@pytest.mark.parametrize("status", [200, 401])
@pytest.mark.parametrize("padding", [0, 170, 470])
def test_an_echoed_key_is_removed(status: int, padding: int) -> None:
    with serving(http(f"{'x' * padding} Bearer {KEY} or test-key****6789".encode(), status)) as server:
        message = failure_of(route_to(server.url)).message
    assert "test-k" not in message
    assert status == 200 or "LLM_API_KEY" in message


@pytest.mark.parametrize(
    ("failure", "stops"),
    [
        (Failure(400, "API key not valid. Please pass a valid API key."), "account"),
        (Failure(400, "Over the limit", code="budget_exceeded"), "account"),
        (Failure(403, "The project has no access to this model"), "model"),
        (Failure(403, "Your input was flagged"), None),
    ],
)
def test_what_a_refusal_stops(failure: Failure, stops: str | None) -> None:
    with ScriptedModel(failure) as model:
        error = failure_of(route_to(model.url))

    assert (error.stops, error.unavailable, error.retryable) == (stops, False, False)
