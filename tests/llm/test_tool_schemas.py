"""A tool's schema is sent in a form that providers accept, and admits whatever the original does."""

import copy
import json
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jsonschema import Draft202012Validator

from awp_celery.llm.types import ToolSpec
from awp_celery.llm.wires.tool_schemas import as_sent
from awp_celery.testing import ScriptedModel
from tests.llm.support import HELLO, ask, route_to

RULES = ("openai", "anthropic", "all")
TEXT = {"type": "string"}
ISBN_OR_TITLE = {
    "type": "object",
    "properties": {"isbn": TEXT, "title": TEXT},
    "anyOf": [{"required": ["isbn"]}, {"required": ["title"]}],
}
PORTABLE_KEYWORDS = {
    *("type", "description", "title", "default", "enum", "pattern", "format", "minimum", "maximum", "anyOf"),
    *(
        "minLength",
        "maxLength",
        "minItems",
        "maxItems",
        "items",
        "properties",
        "required",
        "additionalProperties",
    ),
}

NAMES = st.sampled_from(["a", "b", "$odd"])
SCALARS = [None, True, 0, 1, 2.5, "", "x", "yy"]
VALUES = [*SCALARS, [], [1], ["x", 1], {}, {"a": 1}, {"a": "x", "b": 0}, {"b": [None]}]
ARGUMENTS = [
    {},
    *({name: value} for name in ("a", "b", "$odd") for value in VALUES),
    *({"a": first, "b": second} for first in (1, "x", []) for second in (0, "yy", {})),
]
TYPES = st.sampled_from(["string", "integer", "number", "array", "object", "null"])
CONSTRAINTS = st.sampled_from(
    [
        *({"const": value} for value in ("x", 1)),
        *({"enum": values} for values in (["x", "yy"], [0, None], ["", "x"])),
        *({"pattern": pattern} for pattern in ("x", "^y+$")),
        *({"exclusiveMinimum": 0}, {"maximum": 1}, {"maxLength": 5000}, {"minItems": 1}, {"maxItems": 1}),
        *({"required": ["a"]}, {"required": ["b", "$odd"]}, {"additionalProperties": False}),
    ]
)


def merged(parts: list[dict[str, Any]]) -> dict[str, Any]:
    return {keyword: value for part in parts for keyword, value in part.items()}


def schemas(depth: int, *more: st.SearchStrategy[Any]) -> st.SearchStrategy[dict[str, Any]]:
    keywords = [
        CONSTRAINTS,
        st.fixed_dictionaries({"type": TYPES | st.lists(TYPES, min_size=1, max_size=2, unique=True)}),
        *more,
    ]
    if depth:
        child = schemas(depth - 1, *more)
        children = st.lists(child, min_size=1, max_size=2)
        keywords += [
            st.fixed_dictionaries({"properties": st.dictionaries(NAMES, child, min_size=1)}),
            st.dictionaries(
                st.sampled_from(["anyOf", "oneOf", "allOf", "prefixItems"]), children, max_size=1
            ),
            st.dictionaries(st.sampled_from(["items", "additionalProperties", "not"]), child, max_size=1),
            st.fixed_dictionaries({"patternProperties": st.fixed_dictionaries({"^b": child})}),
        ]
    return st.lists(st.one_of(keywords), min_size=1, max_size=3).map(merged)


def levels(schema: dict[str, Any]) -> Iterator[dict[str, Any]]:
    yield schema
    children = [*schema.get("properties", {}).values(), *schema.get("anyOf", ())]
    for child in (*children, schema.get("items"), schema.get("additionalProperties")):
        if isinstance(child, dict):
            yield from levels(child)


def parameter(schema: object, rules: str = "all") -> Any:
    return as_sent({"type": "object", "properties": {"p": schema}}, rules)["properties"]["p"]


@settings(max_examples=100, derandomize=True, deadline=None, database=None)
@given(schemas(2, st.just({"$ref": "#/$defs/shared"})), schemas(1))
def test_what_is_sent_keeps_every_rule_and_admits_no_less(
    root: dict[str, Any], shared: dict[str, Any]
) -> None:
    original = root | {"$defs": {"shared": shared}}
    before = copy.deepcopy(original)
    sent = as_sent(original, "all")
    assert original == before
    assert sent["type"] == "object" and not {"anyOf", "enum"} & set(sent) and "$odd" not in sent["properties"]
    for level in levels(sent):
        assert set(level) <= PORTABLE_KEYWORDS
        assert isinstance(level.get("type", ""), str)
        assert level.get("type") != "array" or "items" in level
        assert set(level.get("required", ())) <= set(level.get("properties", ()))
    strict, lax = Draft202012Validator(original), Draft202012Validator(sent)
    assert [each for each in ARGUMENTS if strict.is_valid(each) and not lax.is_valid(each)] == []


@pytest.mark.parametrize("rules", RULES)
def test_an_ordinary_schema_goes_byte_for_byte(rules: str) -> None:
    schema = {
        "type": "object",
        "properties": {
            "mode": {"enum": ["a", "b"], "type": "string", "default": "a", "description": "How."},
            "counts": {"items": {"type": "integer", "minimum": 0}, "type": "array", "maxItems": 9},
            "note": {"anyOf": [TEXT, {"type": "null"}], "title": "Note"},
            "headers": {"type": "object", "additionalProperties": TEXT},
        },
        "additionalProperties": False,
        "required": ["mode"],
    }
    assert json.dumps(as_sent(schema, rules)) == json.dumps(schema)


@pytest.mark.parametrize("model_name", ["gpt-4o", "gpt-6.1-terra", "claude-sonnet-5-5", "a/b"])
def test_alternatives_at_the_root_become_words(model_name: str) -> None:
    with ScriptedModel("ok") as model:
        ask(route_to(model.url, model_name), replace(HELLO, tools=(ToolSpec("find", "", ISBN_OR_TITLE),)))
    [tool] = model.calls[0].body["tools"]
    assert (tool.get("input_schema") or tool.get("function", tool)["parameters"]) == {
        "type": "object",
        "properties": {"isbn": TEXT, "title": TEXT},
        "description": "Give one of these sets: (isbn) or (title).",
    }


def test_a_known_provider_keeps_what_only_others_refuse() -> None:
    positive = {"type": "integer", "exclusiveMinimum": 0, "description": "A count."}
    assert parameter(positive, "openai") == parameter(positive, "anthropic") == positive
    assert parameter(positive) == {
        "type": "integer",
        "description": 'A count. It also keeps to {"exclusiveMinimum":0}.',
    }
    assert parameter({"type": "array"}, "anthropic") == {"type": "array"}
    assert parameter({"type": "array"}, "openai") == {"type": "array", "items": {}}


@pytest.mark.parametrize("rules", RULES)
@pytest.mark.parametrize(
    "odd",
    [
        {"type": "str"},
        {"type": "string", "required": True, "description": None},
        {"type": "number", "minimum": 0, "exclusiveMinimum": True},
        {"type": "array", "items": [TEXT, {"type": "integer"}]},
        {"$ref": "https://example.com/elsewhere.json"},
        {"properties": ["a"], "anyOf": {}},
        "string",
    ],
)
def test_a_malformed_schema_is_sent_well_formed(odd: object, rules: str) -> None:
    sent = parameter(odd, rules)
    Draft202012Validator.check_schema(sent)
    assert "$ref" not in sent


def test_references_are_written_out_within_a_bound() -> None:
    def pair_of(name: int) -> dict[str, Any]:
        return {"type": "object", "properties": {side: {"$ref": f"#/$defs/{name}"} for side in ("x", "y")}}

    # Each level refers twice to the next, and the last to the first.
    schema = {"$ref": "#/$defs/0", "$defs": {str(level): pair_of((level + 1) % 30) for level in range(30)}}
    sent = as_sent(schema, "all")
    assert set(sent["properties"]["x"]["properties"]) == {"x", "y"}
    assert "$ref" not in json.dumps(sent)
    assert len(json.dumps(sent)) < 5 * len(json.dumps(schema))
