import pytest

from awp_celery.definition import schema_check
from awp_celery.definition.schema_check import UnusableSchema
from awp_celery.tools import schemas
from awp_celery.tools.arguments import checked_arguments
from awp_celery.tools.errors import ToolError
from awp_celery.tools.schemas import breaches
from awp_celery.tools.types import Tool

WORDS = {"properties": {"name": {"anyOf": [{"pattern": r"^(\w+ ?)+$"}]}}}


def test_a_pattern_that_backtracks_without_end_is_stopped(monkeypatch):
    assert breaches(WORDS, {"name": "two words"}) is None
    assert breaches(WORDS, {"name": "!"}).startswith("$.name: '!' is not valid")

    monkeypatch.setattr(schemas, "_CPU_SECONDS", 1)
    assert "takes too long" in breaches(WORDS, {"name": "a" * 80 + "!"})


def test_every_process_names_the_same_breaches():
    told = breaches({"additionalProperties": {"type": "number"}}, dict.fromkeys("zyxwvutsrqedcba"))

    assert told == " ".join(f"$.{name}: None is not of type 'number'." for name in "abcde")


def test_checks_of_patterns_share_a_process_and_outlive_it():
    assert breaches(WORDS, {"name": "one"}) is None
    checker = schemas._idle[-1]
    assert breaches(WORDS, {"name": "two"}) is None
    assert schemas._idle[-1] is checker

    checker.kill()
    checker.wait()
    assert breaches(WORDS, {"name": "!"})


@pytest.mark.parametrize(
    ("pattern", "fitting", "unfit"),
    [
        (r"^[\p{L}\-\_]+$", "Zoë-茶_", "p{L}"),
        (r"^(?<year>\d{4})$", "2026", "2026\n"),
        (r"^\u{1F600}.$", "😀\ud800", "u"),
        (r"^(?<word>[\w-.]+)$", "a-b.c", "a b"),
        (r"^(?P<x>a)(?P=x)$", "aa", "ab"),
        (r"(?i)^yes$", "YES", "no"),
        (r"\Aend\Z", "end", "AendZ"),
    ],
)
def test_a_pattern_is_ecmascripts_or_else_pythons(pattern, fitting, unfit):
    assert breaches({"pattern": pattern}, fitting) is None
    assert "does not match" in breaches({"pattern": pattern}, unfit)


def test_names_are_matched_by_ecmascripts_patterns_at_any_depth():
    schema = {
        "$schema": "http://json-schema.org/draft-07/schema#",
        "patternProperties": {r"^\p{Lu}": {"$ref": "#"}},
        "additionalProperties": False,
    }
    assert breaches(schema, {"Ä": {"Ö": {}}}) is None
    assert "'ö' was unexpected" in breaches(schema, {"Ä": {"ö": {}}})


@pytest.mark.parametrize(
    "schema",
    [
        {"items": [{"type": "integer"}]},
        {"prefixItems": [{"type": "integer"}]},
        {
            "$schema": "http://json-schema.org/draft-04/schema#",
            "items": {"type": "integer", "minimum": 0, "exclusiveMinimum": True},
        },
    ],
)
def test_a_schema_is_read_in_its_own_draft(schema):
    assert breaches(schema, [1]) is None
    assert "not of type 'integer'" in breaches(schema, ["one"])


def checked(given, *, fills_defaults=False, **schema):
    return checked_arguments(Tool("a.b", "", schema, run=None, fills_defaults=fills_defaults), given)


@pytest.mark.parametrize(
    "rules", [{"$ref": "#/$defs/absent"}, {"$ref": "other.json"}, {"type": "text"}, {"pattern": r"(\p{L}"}]
)
def test_an_unusable_schema_is_an_error_but_leaves_arguments_to_the_tool(rules):
    with pytest.raises(UnusableSchema):
        breaches({"properties": {"a": rules}}, {"a": "x"})
    assert checked({"a": "x", "b": None}, properties={"a": rules}) == {"a": "x", "b": None}


LINE = {
    "type": "object",
    "properties": {
        "count": {"type": "integer"},
        "note": {"type": ["string", "null"]},
        "size": {"enum": [1, 2]},
    },
    "additionalProperties": False,
}
ORDER = {
    "$defs": {"Line": LINE},
    "properties": {
        "_id": {"type": "string", "pattern": "^a"},
        "lines": {"type": "array", "items": {"$ref": "#/$defs/Line"}},
        "gift": {"anyOf": [{"type": "null"}, {"$ref": "#/$defs/Line"}]},
        "code": {"anyOf": [{"type": "integer"}, {"type": "string"}]},
        "days": {"oneOf": [{"type": "integer"}, {"type": "null"}]},
    },
}


@pytest.mark.parametrize(
    ("given", "arrives"),
    [
        ({"_id": "a1", "gift": None, "days": None, "code": "3", "other": None}, None),
        ({"_id": None, "lines": None}, {}),
        ({"days": "3"}, {"days": 3}),
        ({"days": 3.0}, {"days": 3}),
        ({"lines": [{"count": "3", "note": None, "size": None}]}, {"lines": [{"count": 3, "note": None}]}),
        ({"gift": {"count": None, "size": "2", "unknown": None}}, {"gift": {"size": 2}}),
        ({"gift": '{"count": "3.0", "note": "4"}'}, {"gift": {"count": 3, "note": "4"}}),
    ],
)
def test_only_what_the_schema_refuses_is_mended(given, arrives):
    before = repr(given)
    assert repr(checked(given, **ORDER)) == (before if arrives is None else repr(arrives))
    assert repr(given) == before


@pytest.mark.parametrize("given", [{"days": "3.5"}, {"days": "true"}, {"days": "NaN"}, {"lines": [None]}])
def test_what_is_no_slip_is_refused(given):
    with pytest.raises(ToolError, match=r"do not fit a\.b"):
        checked(given, **ORDER)


def test_a_default_replaces_only_what_is_left_out_and_only_for_a_tool_without_its_own():
    properties = {"a": {"type": "integer", "default": 1}, "b": {"type": ["integer", "null"], "default": 2}}
    assert checked({"a": None, "b": None}, properties=properties) == {"a": 1, "b": None}
    assert checked({"a": None}, properties=properties, fills_defaults=True) == {}


@pytest.mark.parametrize(("pattern", "is_valid"), [(r"^\p{L}+$", True), ("(?P<name>a)", True), ("(", False)])
def test_an_authors_schema_may_have_a_pattern_of_either_dialect(pattern, is_valid):
    assert (schema_check.fault({"properties": {"name": {"pattern": pattern}}}) is None) == is_valid


@pytest.mark.parametrize(("text", "fits"), [("tea", True), ("чай", True), ("чай!", False)])
def test_a_word_character_is_one_of_any_script(text, fits):
    assert (schema_check.breaches({"pattern": r"^\w+$"}, text) is None) == fits
