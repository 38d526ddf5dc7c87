"""What a condition can compute, and what it is refused."""

from collections import ChainMap
from contextlib import suppress
from typing import Any

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from awp_celery.definition.expressions import ExpressionError, check, evaluate

NAMES = {"state": ChainMap({"a": {"score": 0.7, "tags": ["x", "y"], "items": 3}, "long": "x" * 400_000})}


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("0.5 < state.a.score <= 1", True),
        ("state['a'].tags[-1]", "y"),
        ("state.a.items", 3),
        ("state.absent is None", True),
        ("state.get('b', {}).get('score', 0) > 0.3", False),
        ("'x' in state.a.tags and 'z' not in ('x', 'y')", True),
        ("state.absent and state.absent.deeper", False),
        ("state.a or state.absent.deeper", True),
        ("-(7 // 2) + 7 % 2 * 4 / 2", -1),
        ("state.a.tags + ['z']", ["x", "y", "z"]),
        (" state.a.score > 0.5\n and not state.absent\n", True),
        ("state.__class__", None),
    ],
)
def test_values(source: str, expected: Any) -> None:
    check(source)
    assert evaluate(source, NAMES) == expected


@pytest.mark.parametrize(
    "source",
    [
        *("len(state)", "state.keys()", "2 ** 8", "state.a[0:1]", "1 if state else 2", "{'a': 1}", "true"),
        *("a.score", "[x for x in state]", "f'{state}'", "state.get(*state)", "state >", "", "\0"),
        pytest.param("-" * 1000 + "1", id="deep"),
        pytest.param("1 + " * 10_000 + "1", id="long"),
    ],
)
def test_other_syntax_is_refused_before_and_during_a_run(source: str) -> None:
    with pytest.raises(ExpressionError):
        check(source)
    with pytest.raises(ExpressionError):
        evaluate(source, NAMES)


@pytest.mark.parametrize(
    "source",
    [
        *("state.absent.deeper", "state.absent > 1", "1 / 0", "state['absent']", "''.__class__"),
        *(
            "'x' * 9999999999",
            "9999999999 * [0]",
            "'%9999999999d' % 1",
            "state.long + state.long + state.long",
        ),
        pytest.param(" * ".join(["9" * 900] * 4), id="huge number"),
    ],
)
def test_bad_values_and_unbounded_growth_are_errors(source: str) -> None:
    with pytest.raises(ExpressionError):
        evaluate(source, NAMES)


def expressions(atoms: list[str], operators: list[str]) -> st.SearchStrategy[str]:
    return st.recursive(
        st.sampled_from(atoms),
        lambda inner: st.builds("({} {} {})".format, inner, st.sampled_from(operators), inner),
        max_leaves=8,
    )


OPERATORS = ["+", "-", "*", "/", "//", "%", "<", "==", ">="]


@settings(derandomize=True, deadline=None, database=None)
@given(expressions(["0", "3", "-2", "0.5", "True"], OPERATORS))
def test_arithmetic_agrees_with_python(source: str) -> None:
    try:
        expected = eval(source)
    except ZeroDivisionError:
        with pytest.raises(ExpressionError):
            evaluate(source, {})
    else:
        assert evaluate(source, {}) == expected


ATOMS = ["state", "state.a", "state.a.tags", "state.get([])", "state[{}]", "'s'", "None", "1e308", "()", "99"]


@settings(derandomize=True, deadline=None, database=None, max_examples=300)
@given(expressions(ATOMS, [*OPERATORS, "in", "and", "or", "is not"]) | st.text(max_size=20))
def test_nothing_but_expression_error_is_raised(source: str) -> None:
    with suppress(ExpressionError):
        evaluate(source, NAMES)
