"""The rows of `spend` as a table, and as CSV."""

import calendar
import csv
import io
import re
from collections.abc import Sequence

from awp_celery.cli import display
from awp_celery.printable import plain
from awp_celery.spend import SpendRow

_AMOUNTS = ("tokens", "cost_usd", "estimated_tokens", "estimated_cost_usd", "unpriced_tokens", "calls")
_HEADINGS = ("CALLS", "TOKENS", "COST", "ESTIMATED TOKENS", "ESTIMATED COST")
_MONTH = "|".join(f"{name}|{name[:3]}" for name in calendar.month_name[1:])
# Of the names that start with a letter, a spreadsheet takes these for a truth value or a date.
_NOT_TEXT = re.compile(rf"true|false|({_MONTH})[-/., \d]*\d", re.IGNORECASE)
# Where a spreadsheet that splits at semicolons would start a new cell, and read a formula.
_FORMULA_AFTER_SEMICOLON = re.compile(r';(?=[ "]*[-=+@])')


def as_table(rows: Sequence[SpendRow], by: Sequence[str]) -> str:
    """The rows under a heading, and their sum below them."""
    names = [[_one_line(str(row.get(name) or "(none)")) for name in by] for row in rows]
    figures = [_figures([row]) for row in rows]
    if len(rows) > 1:
        names.append(["Total", *[""] * (len(by) - 1)])
        figures.append(_figures(rows))
    names.insert(0, [name.upper() for name in by])
    figures.insert(0, _HEADINGS)
    widths = [max(map(len, column)) for column in zip(*figures, strict=True)]
    lines = [[*left, *map(str.rjust, right, widths)] for left, right in zip(names, figures, strict=True)]
    return display.table(lines)


def as_csv(rows: Sequence[SpendRow], by: Sequence[str]) -> str:
    """The rows under a heading. A cost that is unknown, or a tenant that a run did not have, is an empty cell."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    columns = [*by, *_AMOUNTS]
    writer.writerow(columns)
    writer.writerows([_cell(column, row.get(column)) for column in columns] for row in rows)
    return text.getvalue().removesuffix("\n")


def price_warning(rows: Sequence[SpendRow]) -> str | None:
    """What to tell the user if some of the cost is unknown."""
    tokens = sum(row["unpriced_tokens"] for row in rows)
    if not tokens:
        return None
    models = sorted({_one_line(row["model"]) for row in rows if row["unpriced_tokens"] and "model" in row})
    which = f"They are of {', '.join(models)}." if models else "--by model shows whose they are."
    return (
        f"{tokens:,} tokens had no price, so their cost is left out. {which} "
        "For later calls, set AWP_PRICES on the workers, or have the executor report its cost."
    )


def _figures(rows: Sequence[SpendRow]) -> tuple[str, ...]:
    """The cells under `_HEADINGS` for the sum of these rows."""
    cost = f"${sum(row['cost_usd'] or 0 for row in rows):,.4f}"
    estimated_cost = f"${sum(row['estimated_cost_usd'] or 0 for row in rows):,.4f}"
    if all(row["cost_usd"] is None for row in rows):
        cost = estimated_cost = "unknown"
    elif any(row["unpriced_tokens"] for row in rows):
        cost = f"at least {cost}"
    calls = sum(row["calls"] for row in rows)
    tokens = sum(row["tokens"] for row in rows)
    estimated_tokens = sum(row["estimated_tokens"] for row in rows)
    return f"{calls:,}", f"{tokens:,}", cost, f"{estimated_tokens:,}", estimated_cost


def _cell(column: str, value: object) -> object:
    if isinstance(value, float):
        return f"{value:.6f}"
    if isinstance(value, str) and column != "day":
        return _kept_as_text(value)
    return value


def _kept_as_text(name: str) -> str:
    """The name, after an apostrophe if a spreadsheet might take it for a formula, a number or a date."""
    name = _FORMULA_AFTER_SEMICOLON.sub(";'", _one_line(name))
    is_text = name[:1].isalpha() and not _NOT_TEXT.fullmatch(name)
    return name if is_text else f"'{name}"


def _one_line(name: str) -> str:
    return plain(name).replace("\n", "\\n").replace("\t", "\\t")
