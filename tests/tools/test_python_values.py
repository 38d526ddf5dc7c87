"""From JSON to the types that a function declares, and from any value back to JSON."""

from __future__ import annotations

import asyncio
import json
import socket
import sqlite3
from collections.abc import Iterable
from contextlib import closing
from dataclasses import dataclass
from datetime import date, timedelta
from decimal import Decimal
from enum import Enum
from pathlib import Path
from typing import Annotated, Any, Literal, NotRequired, TypedDict
from uuid import UUID

import numpy
import pytest
from jsonschema import validate
from pydantic import BaseModel, ConfigDict, Field

from awp_celery.llm.types import ToolCall
from awp_celery.sandbox.inside.json_values import Converter, exact_json
from awp_celery.tools.arguments import checked_arguments
from awp_celery.tools.errors import ToolError
from awp_celery.tools.imported_function import ImportedFunction
from awp_celery.tools.types import Tool
from awp_celery.usercode.fastmcp import Context


class Size(Enum):
    SMALL = "s"


@dataclass
class Box:
    size: Size


class Part(BaseModel):
    model_config = ConfigDict(strict=True)
    made: date
    parts: list[Part] = []


class Row(TypedDict):
    day: date
    note: NotRequired[str]


def taking(annotation):
    def function(x):
        return x

    function.__annotations__ = {"x": annotation}
    return ImportedFunction(function)


DAY = date(2020, 1, 2)


@pytest.mark.parametrize(
    ("annotation", "given", "value"),
    [
        (Box, {"size": "s"}, Box(Size.SMALL)),
        (Part | None, {"made": "2020-01-02", "parts": []}, Part(made=DAY)),
        (list[Row] | None, [{"day": "2020-01-02", "more": 1}], [{"day": DAY, "more": 1}]),
        (Iterable[Size], ["s"], [Size.SMALL]),
        (Decimal, "0.12345678901234567890", Decimal("0.12345678901234567890")),
        (Decimal, 19.9, Decimal("19.9")),
        (timedelta, "PT90S", timedelta(seconds=90)),
        (UUID, str(UUID(int=7)), UUID(int=7)),
        (Path, "a/b", Path("a/b")),
        (set[int], [1, 1], {1}),
        (tuple[int, date], [1, "2020-01-02"], (1, DAY)),
        (dict[int, Literal["a"]], {"1": "a"}, {1: "a"}),
        (socket.socket, {"any": 1}, {"any": 1}),
        ("Undefined", [1], [1]),
    ],
)
def test_an_argument_fits_its_schema_and_arrives_as_its_type(annotation, given, value):
    function = taking(annotation)
    validate({"x": given}, function.describe()[1])
    arrived = function.bound({"x": given}, {}, None)()
    assert (type(arrived), arrived) == (type(value), value)


@pytest.mark.parametrize(
    ("annotation", "given", "told"),
    [(list[Box], [{"size": "xl"}], r"x\.0\.size"), (Decimal, 0.1234567890123456789, "as a string")],
)
def test_a_refusal_names_the_field(annotation, given, told):
    with pytest.raises(ToolError, match=told):
        taking(annotation).bound({"x": given}, {}, None)


def test_bounds_aliases_and_defaults():
    def function(
        start: Annotated[int, Field(alias="from", ge=1, description="Where")],
        size: Size = Size.SMALL,
        day: date = DAY,
        tags: list[str] = Field(default_factory=list),  # noqa: B008
        limit: Annotated[int, Field(gt=0)] = 0,
        _own=None,
    ):
        return start, size, day, tags, limit, _own

    imported = ImportedFunction(function)
    _, schema = imported.describe()
    assert schema["required"] == ["from"]
    assert schema["properties"] == {
        "from": {"type": "integer", "minimum": 1, "description": "Where"},
        "size": {"type": "string", "enum": ["s"], "default": "s"},
        "day": {"type": "string", "format": "date"},
        "tags": {"type": "array", "items": {"type": "string"}},
        "limit": {"type": "integer", "exclusiveMinimum": 0},
    }
    assert imported.bound({"from": 2, "_own": 1}, {}, None)() == (2, Size.SMALL, DAY, [], 0, None)


def test_values_with_an_exact_form():
    with closing(sqlite3.connect(":memory:")) as database:
        database.row_factory = sqlite3.Row
        rows = exact_json(database.execute("select 1 as n"))
    assert rows == [{"n": 1}]
    pairs = [
        ({DAY: Box(Size.SMALL), (1, 2): b"text"}, {"2020-01-02": {"size": "s"}, "[1, 2]": "text"}),
        (Part(made=DAY), {"made": "2020-01-02", "parts": []}),
        ((Decimal("1.10"), UUID(int=0), Path("a")), ["1.10", str(UUID(int=0)), "a"]),
        ([timedelta(0), -timedelta(days=1, seconds=10.5)], ["PT0S", "-P1DT10.5S"]),
        ([numpy.arange(2), numpy.float32(0.5), numpy.float64(2), numpy.True_], [[0, 1], 0.5, 2.0, True]),
        (numpy.datetime64("2020-01-02T00:00:00", "ns"), "2020-01-02T00:00:00.000000000"),
    ]
    for value, expected in pairs:
        assert json.dumps(exact_json(value)) == json.dumps(expected)


class Unreadable:
    def to_dict(self):
        raise OSError

    __repr__ = to_dict


def cycle():
    value = []
    value.append(value)
    return value


@pytest.mark.parametrize(
    ("make", "shown"),
    [
        (lambda: float("nan"), "NaN"),
        (lambda: b"\xff", "/w=="),
        (lambda: {1: "a", "1": "b"}, {"1": "a", "1'": "b"}),
        (lambda: int, "<class 'int'>"),
        (Unreadable, "<Unreadable>"),
        (cycle, ["<cycle>"]),
    ],
)
def test_a_change_is_told_or_refused(make, shown):
    converter = Converter()
    assert converter.convert(make()) == shown and len(converter.changes) == 1
    with pytest.raises(TypeError):
        exact_json(make())


def test_a_context_speaks_through_logging(caplog):
    async def speak(context):
        await context.info("error")
        await context.log("warning", "the SDK's order")
        await context.log("the other order", level="error")

    asyncio.run(speak(Context("my.tool")))
    said = [(each.levelname, each.message) for each in caplog.records if each.name == "my.tool"]
    assert said == [("INFO", "error"), ("WARNING", "the SDK's order"), ("ERROR", "the other order")]


class Document(BaseModel):
    id: str = Field("a", alias="_id")
    amount: Decimal = Decimal(0)
    more: dict[str, Any] = {}


class Lenient(BaseModel):
    model_config = ConfigDict(extra="ignore")


def arriving(annotation, written):
    """What a function gets when a model writes this text for its argument."""
    function = taking(annotation)
    call = ToolCall.from_json({"id": "1", "name": "t", "arguments": f'{{"x": {written}}}'})
    tool = Tool("t", "", function.describe()[1], None)
    return function.bound(checked_arguments(tool, call.arguments), {}, None)()


@pytest.mark.parametrize(
    ("annotation", "written", "told"),
    [
        (Decimal, "12345678901234567.89", "as a string"),
        (list[Decimal], "[1, 0.10000000000000000001]", r"x\.1: .* as a string"),
        (list[Document], '[{"amount": 1.2345678901234568e16}]', "as a string"),
        (dict, '{"sum": 12345678901234567.89}', "as a string"),
        (int, "12345678901234567891.0", "as a string"),
        (list[Document], '[{"amuont": 1}]', "amuont"),
        (Box, '{"size": "s", "colour": 1}', "colour"),
    ],
)
def test_an_argument_that_would_be_changed_is_refused(annotation, written, told):
    with pytest.raises(ToolError, match=told):
        arriving(annotation, written)


def test_an_argument_that_loses_nothing_its_type_keeps_arrives():
    assert arriving(float, "0.50000000000000000001") == 0.5
    assert arriving(list[Decimal], "[1.10, 1e2, 123456789012345678901]") == [
        Decimal("1.1"),
        100,
        123456789012345678901,
    ]
    assert arriving(Lenient, '{"other": 1}') == Lenient()


def test_a_model_is_given_back_with_its_aliases_and_infinities():
    converter = Converter()
    converted = converter.convert(Document(_id="b", more={"x": [float("inf"), None]}))

    assert converted == {"_id": "b", "amount": "0", "more": {"x": ["Infinity", None]}}
    assert "infinity" in converter.changes[0][0]
