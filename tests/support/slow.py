"""Cases of a parametrized test that `make test` leaves to `make test-slow`."""

import pytest


def slow(*values, needs=()):
    """One such case. `needs` are those of tests/support/needs.py that the other cases do not have."""
    return pytest.param(*values, marks=[pytest.mark.slow, pytest.mark.needs(*needs)])


def quick_then_slow(cases, quick=1):
    """The first `quick` of the cases as they are, and the rest as slow ones."""
    cases = list(cases)
    return [*cases[:quick], *map(slow, cases[quick:])]
