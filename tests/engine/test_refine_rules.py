"""When a refinement stops, what it may spend, and which models it has."""

import pytest

from awp_celery import InvalidInput
from awp_celery.engine.improve.refine_rules import caps_over_all, iteration_caps, stop_after, tiers_for
from awp_celery.fleet.submit.tiers import plan_models, read_tier


def measured(loss, wall_ms=0):
    return {"loss": {"total": loss}, "wall_ms": wall_ms}


@pytest.mark.parametrize(
    ("losses", "stop"),
    [
        ([0.3, 0.4], None),
        ([0.3, 0.4, 0.5], "regression"),
        ([0.3, 0.4, 0.4], "regression"),
        ([0.3, 0.3, 0.3], "plateau"),
        ([0.3, 0.295, 0.291], "plateau"),
        ([0.3, 0.301, 0.302], "plateau"),
        ([0.3, 0.29, 0.28], None),
        ([0.3, 0.4, 0.2], None),
        ([0.5, 0.4, 0.3, 0.2], "max_iterations"),
    ],
)
def test_the_stop_rules(losses, stop):
    assert stop_after(list(map(measured, losses)), measured(0.1), 4) == stop


def test_time_stops_it_only_if_iterations_remain_and_a_minute_has_passed():
    assert stop_after([measured(0.3, 200_000)], measured(0.4, 100_000), 2) == "wall_time_exhausted"
    assert stop_after([measured(0.3, 200_000)], measured(0.4, 100_000), 1) == "max_iterations"
    assert stop_after([measured(0.3, 5000)], measured(0.4, 100), 2) is None


def test_caps_are_halved_unless_the_seeds_own_work_would_not_fit():
    caps = {"tokens": 1000, "tool_calls": 101, "workers": 10, "loops": 3}
    each = iteration_caps(caps, {"tokens": 900, "workers": 3, "loops": 2})
    assert each == {"tokens": 1000, "tool_calls": 51, "workers": 6, "loops": 3}


def test_a_seed_with_no_cap_on_tokens_still_has_one_over_the_whole():
    assert caps_over_all({"loops": 5, "wall_ms": 9}, 3, seed_tokens=10) == {"loops": 15, "tokens": 1_500_000}


def test_tiers_rise():
    initials = ["".join(tier[0] for tier in tiers_for(count)) for count in (1, 2, 3, 4, 10)]
    assert initials == ["h", "lh", "lmh", "llmh", "llllmmmhhh"]


@pytest.mark.parametrize(
    ("text", "manager", "worker"),
    [
        ("big:small", "big", "small"),
        (":small", None, "small"),
        ("big:", "big", None),
        ("ollama/llama3:8b", "ollama/llama3:8b", None),
        ("ollama/llama3:8b:ollama/qwen3:0.6b", "ollama/llama3:8b", "ollama/qwen3:0.6b"),
        ("a/b:free:c/d", "a/b:free", "c/d"),
        (":ollama/llama3:latest", None, "ollama/llama3:latest"),
        ("ollama/phi:mini, x:y", "ollama/phi:mini", "x:y"),
    ],
)
def test_a_tier_is_read(text, manager, worker):
    models = read_tier("low", text)
    assert (models.get("manager"), models.get("worker")) == (manager, worker)


@pytest.mark.parametrize("text", ["a:b:c", "ollama/phi:mini", "a,b,c"])
def test_an_unclear_tier_is_refused(text):
    with pytest.raises(InvalidInput, match="one comma"):
        read_tier("low", text)


def test_a_choice_that_has_no_effect_is_named():
    plan, warnings = plan_models(1, {"worker": "w"}, {"manager": "m"}, {"low": "a:b", "high": "c:"}, "w")
    assert plan == [{"tier": "high", "models": {"manager": "c", "worker": "w"}}]
    assert [warning.split(" is not used")[0] for warning in warnings] == [
        "The low tier",
        "The manager's model m",
    ]
