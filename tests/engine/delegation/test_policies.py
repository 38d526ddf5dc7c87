"""Each of the loop's policies on its own."""

import pytest

from awp_celery.definition.models import delegation
from awp_celery.engine.delegation import briefing, plan, review
from awp_celery.engine.delegation.critique import (
    Critique,
    Defect,
    against_files,
    with_required_tools,
    without_critic,
)
from awp_celery.engine.delegation.stopping import (
    DefectTally,
    Rejections,
    Stall,
    TurnResult,
    has_converged,
    round_signature,
)

DIFFERENT = ["tides", "market prices", "a long list of owls", "42", "zebra crossing", "quick fox"]


def turns(*confidences, same=False, new=()):
    return [
        TurnResult(each, "same" if same else DIFFERENT[index], is_new=index in new)
        for index, each in enumerate(confidences)
    ]


def stops_at(seen, **config):
    stall = Stall(delegation.Termination.model_validate(config))
    return next((number for number, turn in enumerate(seen, 1) if stall.observe(turn)), None)


@pytest.mark.parametrize(
    ("seen", "config", "turn"),
    [
        (turns(0.5, 0.5, 0.5, same=True), {}, 3),
        (turns(0.5, 0.5, 0.5, 0.5), {}, 4),
        (turns(0.1, 0.4, 0.7, 0.9, same=True), {}, 4),
        (turns(0.5, 0.5, 0.5, 0.9, 1.0), {}, 4),
        (turns(0.5, 0.5, 0.5, 0.9, 1.0, new=[3]), {}, None),
        (turns(0.3, 0.36, 0.42, 0.48, 0.42, new=[2]), {}, 5),
        (turns(*[0.5] * 6, same=True, new=range(6)), {"action": "stop"}, None),
        (turns(*[0.5] * 6, same=True, new=range(3)), {"action": "stop"}, 5),
        (turns(0.5, 0.5, 0.5), {"action": "stop"}, 3),
        (turns(*[0.5] * 6, same=True), {"action": "warn"}, None),
        (turns(*[0.5] * 6, same=True), {"enabled": False}, None),
        (turns(0.2, 0.9), {"window": 1}, None),
        (turns(*[0.5] * 6), {"strategy_switching": {"enabled": True, "strategies": ["a", "b"]}}, 5),
    ],
)
def test_when_a_stall_stops_the_loop(seen, config, turn):
    assert stops_at(seen, **config) == turn


@pytest.mark.parametrize(
    ("seen", "turn", "pending", "converged"),
    [
        (turns(0.6, 0.62), 5, 0, True),
        (turns(0.6, 0.62), 4, 0, False),
        (turns(0.6, 0.62), 6, 4, False),
        (turns(0.6, 0.65), 5, 0, False),
        (turns(0.97, 0.97), 5, 0, False),
        (turns(0.2, 0.5, 0.97, same=True), 5, 0, True),
    ],
)
def test_convergence(seen, turn, pending, converged):
    assert has_converged(seen, turn, pending) is converged


def test_a_signature_is_of_content_not_of_names_order_or_spacing():
    first, second = {"worker_id": "a", "instructions": "Sum  it"}, {"instructions": "Plot"}
    assert round_signature([first, second]) == round_signature(
        [second, {"worker_id": "z", "instructions": "sum\nit"}]
    )
    assert round_signature([first]) != round_signature([{**first, "context": {"year": 2020}}])
    assert round_signature([{"instructions": "x" * 600 + "a"}]) != round_signature(
        [{"instructions": "x" * 600 + "b"}]
    )


@pytest.mark.parametrize(
    ("gate", "times", "reason"),
    [
        ("l0", 2, "max_rejected_completions"),
        ("schema", 2, "quality_gate_failed"),
        ("placeholder", 4, "max_rejected_completions"),
    ],
)
def test_identical_rejections_end_the_loop(gate, times, reason):
    rejections = Rejections(2)
    *earlier, last = [rejections.observe(gate, "why") for _ in range(times)]
    assert (any(earlier), last.reason) == (False, reason)


def test_a_round_another_reason_or_no_limit_keeps_the_loop_going():
    rejections, unlimited = Rejections(2), Rejections(0)
    assert not rejections.observe("l0", "one") and not rejections.observe("l0", "other")
    rejections.note_round()
    assert not rejections.observe("l0", "other")
    assert not any(unlimited.observe("l0", "one") for _ in range(9))


def flawed(category, score=0.4):
    return Critique(score, [Defect(category, "warning", "It is off.")])


def test_defects_warn_then_cap_and_a_good_score_clears_them():
    tally = DefectTally(delegation.Critique())
    assert not any(tally.observe([flawed("stale")], 1) for _ in range(4))
    assert "stale" in tally.warnings()[0]
    tally.observe([flawed("stale", 0.8)], 1)
    assert not tally.warnings()
    *earlier, last = [tally.observe([flawed("stale")] * 2, 1) for _ in range(5)]
    assert (any(earlier), last.reason) == (False, "defect_category_cap")


def test_incomplete_counts_for_less_early_in_a_plan():
    tally = DefectTally(delegation.Critique())
    assert not any(tally.observe([flawed("incomplete")], 0.25) for _ in range(10))


@pytest.mark.parametrize(
    ("description", "mistaken"),
    [
        ("output/a.csv does not exist.", True),
        ("b.csv does not exist.", False),
        ("The total is missing from a.csv.", False),
    ],
)
def test_a_file_that_is_there_is_not_missing(description, mistaken):
    critique = against_files(
        Critique(0.4, [Defect("missing_data", "critical", description)]), ["output/a.csv"]
    )
    assert (critique.score, not critique.critical) == (0.55 if mistaken else 0.4, mistaken)


def test_plain_checks_can_fault_a_result_but_not_vouch_for_it():
    envelope = {"output_contract": {"required_fields": ["total"]}}
    assert without_critic(envelope, {"total": 1, "confidence": 0.9}) is None
    assert without_critic(envelope, {"error": "no", "note": "", "confidence": 0.1}).score == 0.1


def test_a_required_tool_that_was_not_called_is_critical():
    envelope = {"required_tool_invocations": ["web.search"]}
    assert with_required_tools(Critique(1), envelope, ["web.search"]) == Critique(1)
    missed = with_required_tools(Critique(1), envelope, [])
    assert (missed.score, missed.critical[0].category) == (0.3, "unused_required_tool")


@pytest.mark.parametrize(
    ("critical", "times", "left"), [(True, 1, 0.7), (True, 9, 0.1), (False, 1, 0.8), (False, 9, 0.6)]
)
def test_what_bad_files_cost(critical, times, left):
    assert review.lowered_for_bad_files({"confidence": 0.9}, [{"critical": critical}] * times) == {
        "confidence": left
    }


@pytest.mark.parametrize(
    ("confidence", "share", "asked"), [(0.95, 0.1, True), (0.96, 1, False), (0.5, 0.09, False)]
)
def test_when_a_model_validates(confidence, share, asked):
    assert review.needs_validator(delegation.ModelValidation(), confidence, share) is asked


@pytest.mark.parametrize(
    ("left", "stage", "warned"),
    [
        (1, "core_work", False),
        (0.42, "core_work", True),
        (0.39, "validation_repair", False),
        (0.04, "reserve", False),
    ],
)
def test_budget_stages(left, stage, warned):
    lines = briefing.stage_advice(delegation.BudgetReservation().phases, left)
    assert (lines[0], len(lines) == 2) == (f"Phase: {stage}.", warned)


def test_only_large_untagged_subtasks_become_submanagers():
    large = "Research the market in-depth:\n- prices\n- sellers\n- buyers"
    subtasks = [
        {"id": "small", "description": "Add two numbers."},
        {"id": "large", "description": large},
        {"id": "tagged", "description": large, "delegation_strategy": "worker"},
    ]
    assert plan.large_subtasks(subtasks) == ["large"]
    assert len(plan.large_subtasks([{"id": str(n), "description": large} for n in range(6)])) == 4
