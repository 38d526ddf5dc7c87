"""The quick check of a result never passes what the full one refuses."""

import random

from awp_celery.definition.plain_fit import plainly_fits
from awp_celery.definition.schema_check import breaches

SCALARS = ["a", "b", "", 0, 1, 2, 0.5, 1.0, -1, True, False, None, float("nan")]
TYPES = ["string", "integer", "number", "boolean", "null", "array", "object", ["string", "null"]]


def some_value(chance, depth=2):
    shape = chance.choice(["scalar", "list", "object"]) if depth else "scalar"
    if shape == "list":
        return [some_value(chance, depth - 1) for _ in range(chance.randrange(3))]
    if shape == "object":
        return {name: some_value(chance, depth - 1) for name in chance.sample("abc", chance.randrange(4))}
    return chance.choice(SCALARS)


def some_schema(chance, depth=2):
    if not depth:
        return chance.choice([{}, True, False, {"type": chance.choice(TYPES)}])
    rules = {
        "type": chance.choice(TYPES),
        "properties": {name: some_schema(chance, depth - 1) for name in chance.sample("abc", 2)},
        "required": chance.sample("abc", 1),
        "minimum": chance.choice([0, 0.5, 1]),
        "maximum": chance.choice([0, 0.5, 1]),
        "items": some_schema(chance, depth - 1),
        "enum": chance.sample(["a", "b", 1, None], 2),
        "additionalProperties": some_schema(chance, 0),
        "minLength": 1,
        "description": "words",
    }
    return {keyword: rules[keyword] for keyword in chance.sample(list(rules), chance.randint(1, 3))}


def test_what_plainly_fits_passes_the_full_check():
    chance = random.Random(1)
    values = [some_value(chance) for _ in range(60)]
    schemas = [some_schema(chance) for _ in range(250)]
    passed = [(schema, value) for schema in schemas for value in values if plainly_fits(schema, value)]
    assert len(passed) > 500
    assert [pair for pair in passed if breaches(*pair)] == []


def test_a_usual_result_plainly_fits():
    confidence = {"type": "number", "minimum": 0, "maximum": 1, "description": "How sure"}
    schema = {"type": "object", "properties": {"confidence": confidence}, "required": ["confidence"]}
    assert plainly_fits(schema, {"confidence": 0.5, "more": []})
    assert not plainly_fits(schema, {"confidence": True})
