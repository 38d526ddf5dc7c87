"""No call is billed more than its bound, and each model gets the right price or none."""

from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from awp_celery.llm.bounds import bound_from_sample, prompt_bound
from awp_celery.llm.families import family_of
from awp_celery.llm.prices import Price, Rate, price_of
from awp_celery.llm.routing import route
from awp_celery.llm.types import Request, ToolSpec, Usage, tool_result
from awp_celery.llm.wires.chat import read_usage
from awp_celery.testing import Answer, ScriptedModel
from awp_celery.testing._tokens import PER_MESSAGE, PER_REQUEST, count
from tests.llm.support import BOTH_WIRES, HELLO, ask, route_to

NOWHERE = "http://127.0.0.1:1/v1"
TEXTS = st.builds(lambda text, times: text * times, st.text(max_size=20), st.sampled_from([1, 200]))


@BOTH_WIRES
def test_the_bound_holds_through_a_tool_loop(model_name: str) -> None:
    @settings(max_examples=40, derandomize=True, deadline=None, database=None)
    @given(TEXTS, TEXTS, TEXTS, st.booleans())
    def check(prompt: str, argument: str, result: str, with_schema: bool) -> None:
        model.script = Answer(argument, tool_calls=[("a.b", {"x": argument})])
        schema = {"type": "object", "description": result} if with_schema else None
        request = Request(
            ({"role": "user", "content": prompt},), schema, tools=(ToolSpec("a.b", result, {}),)
        )
        previous = None
        for _ in range(3):
            reply = ask(route_to(model.url, model_name), request, max_output_tokens=99_999)
            assert reply.usage
            assert reply.usage.input_tokens <= prompt_bound(request, previous) <= prompt_bound(request)
            previous = len(request.messages), reply.usage
            answer = tool_result(reply.tool_calls[0].id, result, False)
            request = replace(request, messages=(*request.messages, reply.message, answer))

    with ScriptedModel([]) as model:
        check()


def test_the_bound_is_close_to_the_bytes_and_tightened_by_the_last_turn() -> None:
    request = Request(({"role": "user", "content": "汉" * 1000}, {"role": "assistant", "content": "ok"}))
    assert 3002 < prompt_bound(request) < 3150
    assert 2002 < prompt_bound(request, (1, Usage(2000, 1))) < 2020
    assert prompt_bound(request, (3, Usage(5, 1))) == prompt_bound(request)


def test_sealed_reasoning_counts_for_what_it_cost_to_write() -> None:
    turn = {"role": "assistant", "content": "", "reasoning": {"wire": "openai", "data": "id", "tokens": 9000}}
    assert prompt_bound(Request((*HELLO.messages, turn)), (1, Usage(10, 9000))) > 9010


@pytest.mark.parametrize(
    "name", ["gpt-4o", "claude-sonnet-4-5", "openai/gpt-4o-mini", "@cf/meta/llama-3.1-8b-instruct"]
)
def test_no_listed_cost_passes_the_ceilings(name: str) -> None:
    price = price_of(route_to(NOWHERE, name), {})
    assert price
    for usage in (Usage(1, 1), Usage(1000, 50, cached_tokens=900), Usage(900_000, 9000)):
        most = usage.input_tokens * price.input_ceiling + usage.output_tokens * price.output_ceiling
        assert 0 < price.cost(usage) <= -(-most // 1_000_000)


def test_where_a_price_comes_from() -> None:
    gateway = {"LLM_BASE_URL": NOWHERE}
    assert price_of(route("gpt-4o", None, gateway), {}) == price_of(route_to(NOWHERE), {})
    assert price_of(route("openai/gpt-4o-mini", None, gateway), {})
    assert price_of(route("scripted", None, gateway), {}) is None
    assert price_of(route_to(NOWHERE, "ollama/llama3"), {}) == Price.flat(0, 0)
    assert price_of(route_to(NOWHERE, "ollama/big:cloud"), {}) is None
    override = price_of(route_to(NOWHERE), {"gpt-4o": (0.07, 1.1)})
    assert override and (override.input_ceiling, override.output_ceiling) == (70_000, 1_100_000)


def test_cost_follows_tiers_and_caches_and_rounds_up() -> None:
    million = 1_000_000
    price = Price(Rate(million, ((100, 2 * million),)), Rate(5 * million), Rate(1), Rate(3 * million), 0, 0)
    assert [price.cost(Usage(tokens, 1)) for tokens in (100, 101)] == [105, 207]
    assert price.cost(Usage(30, 0, cached_tokens=10, cache_write_tokens=10)) == 41
    assert price.cost(Usage(30, 0, cost_micro_usd=0)) == 0


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(
    st.lists(st.sampled_from(["a. ", "Word", "委员会。", "12 ", ",", "\n", "é", " the town"]), max_size=60),
    st.data(),
)
def test_a_measured_prompt_bounds_one_that_shares_text_with_it(parts: list[str], data: st.DataObject) -> None:
    def measured(text: str) -> tuple[Request, int]:
        return Request(({"role": "user", "content": text},)), count(text) + PER_MESSAGE + PER_REQUEST

    cut = data.draw(st.integers(0, len(parts)))
    sample, sample_tokens = measured("".join(parts) * 20)
    other, other_tokens = measured(("".join(parts[:cut]) + data.draw(TEXTS) + "".join(parts[cut:])) * 20)

    assert other_tokens <= bound_from_sample(other, sample.messages, sample_tokens)


def listed(model: str) -> Price | None:
    keys = dict.fromkeys(("OPENAI_API_KEY", "ANTHROPIC_API_KEY", "OPENROUTER_API_KEY"), "key")
    return price_of(route(model, None, keys), {})


@pytest.mark.parametrize(
    ("new", "family", "member"),
    [
        ("claude-sonnet-9-1", "claude-sonnet", "claude-sonnet-4-5"),
        ("gpt-9.1-terra", "gpt-terra", "gpt-5.6-terra"),
        ("claude-ballad-1", "claude", "claude-opus-4-1"),
        ("anthropic/claude-sonnet-9.1", "claude-sonnet", "anthropic/claude-sonnet-4.5"),
    ],
)
def test_a_new_model_costs_no_less_than_any_of_its_family(new: str, family: str, member: str) -> None:
    guessed, known = listed(new), listed(member)

    assert (guessed.family, known.family) == (family, None)
    assert guessed.output_ceiling >= known.output_ceiling and guessed.input_ceiling >= known.input_ceiling


def test_a_name_of_no_family_has_no_price_and_a_routing_suffix_changes_none() -> None:
    assert listed("acme/unheard-of-7b") is None and listed("ft:gpt-9:acme") is None
    assert listed("anthropic/claude-sonnet-4.5:nitro") == listed("anthropic/claude-sonnet-4.5")


@pytest.mark.parametrize(("tier", "cost"), [("default", 300), ("priority", 600), ("flex", 150)])
def test_the_tier_that_a_reply_names_is_booked(tier: str, cost: int) -> None:
    usage = read_usage({"usage": {"prompt_tokens": 100, "completion_tokens": 100}, "service_tier": tier})

    assert Price.flat(1, 2).cost(Usage.from_json(usage.to_json())) == cost


@pytest.mark.parametrize(
    ("model_name", "bound"),
    [
        ("gpt-6.1-terra", {"service_tier": "default"}),
        ("vendor/model", {"provider": {"max_price": {"prompt": 0.08, "completion": 0.45}}}),
    ],
)
def test_only_under_a_dollar_cap_is_the_provider_held_to_the_price(model_name: str, bound: dict) -> None:
    with ScriptedModel("fine") as model:
        ask(route_to(model.url, model_name), replace(HELLO, max_price=(80_000, 450_000)))
        ask(route_to(model.url, model_name), HELLO)

    capped, uncapped = (call.body for call in model.calls)
    assert capped == uncapped | bound and uncapped.keys().isdisjoint(bound)


@pytest.mark.parametrize("name", ["gpt-j-6b", "gpt-neox-20b", "gpt-oss-9"])
def test_open_weights_do_not_take_the_price_of_the_hosted_line(name: str) -> None:
    assert family_of(name, ["gpt-5", "gpt-4o-mini"]) == ("", set())
