"""How `spend` writes its rows."""

import csv

import pytest

from awp_celery.cli.spend import as_csv, as_table, price_warning


def row(model, cost_usd=0.000001, unpriced_tokens=0):
    return {
        "day": "2030-03-17",
        "model": model,
        "tokens": 1200,
        "cost_usd": cost_usd,
        "estimated_tokens": 0,
        "estimated_cost_usd": cost_usd and 0.0,
        "unpriced_tokens": unpriced_tokens,
        "calls": 2,
    }


@pytest.mark.parametrize(
    ("name", "cell"),
    [
        *((name, name) for name in ("gpt-5.1", 'a,"b"', "模型", "marketing-2")),
        *((name, f"'{name}") for name in ("=1+1", "+1", "-1", "@x", " =1", "007", "1e5", "TRUE", "mar-1")),
        ("\t=1", "'\\t=1"),
        ("a\r\n=1", "a\\u000d\\n=1"),
        ("a;=1", "a;'=1"),
    ],
)
def test_a_name_stays_text_in_a_spreadsheet(name, cell):
    _, cells = csv.reader(as_csv([row(name)], ["day", "model"]).splitlines())
    assert cells == ["2030-03-17", cell, "1200", "0.000001", "0", "0.000000", "0", "2"]


def test_an_unknown_cost_is_never_shown_as_zero():
    rows = [row("dear", 1234.5), row("local", None, unpriced_tokens=1200)]
    assert as_table(rows, ["model"]).splitlines() == [
        "MODEL  CALLS  TOKENS                  COST  ESTIMATED TOKENS  ESTIMATED COST",
        "dear       2   1,200           $1,234.5000                 0         $0.0000",
        "local      2   1,200               unknown                 0         unknown",
        "Total      4   2,400  at least $1,234.5000                 0         $0.0000",
    ]
    assert as_csv(rows, ["model"]).splitlines()[-1] == "local,1200,,0,,1200,2"
    assert "They are of local." in price_warning(rows)
    assert price_warning(rows[:1]) is None
