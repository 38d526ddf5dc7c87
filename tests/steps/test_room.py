"""How the room in a manager's prompt is shared among results."""

import json

import pytest

from awp_celery.definition.models.context_budget import ContextBudget
from awp_celery.steps.delegation.room import LEAST_ROOM, Results, share_out

FIVE_LONG = dict.fromkeys("abcde", "x" * 50000)


def results(state, taken=(), **budget):
    return Results(state, ContextBudget(**budget), [], lambda path: path in taken)


def test_a_short_result_leaves_its_share_to_the_long_ones():
    sizes = {"long": 50_000, "short": 100, "longer": 90_000}
    assert share_out(30_100, sizes, [list(sizes)], 2000) == {"long": 15_000, "short": 100, "longer": 15_000}


def test_the_newest_round_is_served_first_and_older_results_keep_their_start():
    sizes = dict.fromkeys(["reused", "old", "older"], 20_000)
    shares = share_out(30_000, sizes, [["reused"], ["old"]], 2000)
    assert shares == {"reused": 20_000, "old": 8000, "older": 2000}


def test_hundreds_of_results_fit_a_small_room():
    shown = results({f"w{number}": "x" * 1000 for number in range(400)}).shown_in(8000, can_read=True)
    assert len(shown.block) < 10_000 and len(shown.files) == 392
    assert "### Context: w399" in shown.block and "no room here for 392" in shown.block


def test_a_declared_context_budget_holds_in_any_room():
    shown = results(FIVE_LONG, preview_chars=300).shown_in(1_000_000, can_read=True)
    assert shown.size == 5 * 300


def test_a_cut_falls_between_characters_and_its_file_takes_no_path_of_the_run():
    text = "雪松" * 5000
    shown = results({"a": text}, taken=["workspace/context/a.json"]).shown_in(4000, can_read=True)
    assert f"\n{text[:1333]}\n" in shown.block and "offset 1333" in shown.block
    assert json.loads(shown.files["workspace/context/a_.json"]) == text


@pytest.mark.parametrize(
    ("context", "tokens_left", "room"),
    [
        (None, None, 64_000),
        (16_000, None, 19_000),
        (1_000_000, None, 220_000),
        (2000, None, LEAST_ROOM),
        (1_000_000, 400_000, 50_000),
        (1_000_000, 20_000, 10_000),
    ],
)
def test_the_room_follows_the_context_and_the_budget(context, tokens_left, room):
    assert results(FIVE_LONG).room(context, 150_000, tokens_left, other=5000) == room
