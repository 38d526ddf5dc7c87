"""Whatever stands at a key, checking a workflow gives problems and never an exception.

The keys come from the editor's schemas, which have the spellings of both dialects.
"""

import json
import random
from copy import deepcopy

import pytest
import yaml

from awp_celery.authoring.checking import find_problems
from awp_celery.definition.editor import schemas
from awp_celery.errors import InvalidInput
from awp_celery.settings import load_settings
from tests.definition.support import MANIFEST, folder, write

AGENT = "agents/a/agent.awp.yaml"
OUTPUT_SCHEMA = "agents/a/workflow/output_schema/output_schema.json"
WRONG = (
    None,
    True,
    -1,
    1.5,
    10**30,
    "",
    "a b",
    [],
    [None],
    [[1]],
    [{"a": []}],
    {},
    {"a": None},
    {"a": {"b": [1]}},
)
KEYWORDS = (
    *(
        "$schema",
        "$id",
        "$ref",
        "$defs",
        "definitions",
        "type",
        "properties",
        "required",
        "items",
        "prefixItems",
    ),
    *("additionalProperties", "patternProperties", "allOf", "anyOf", "oneOf", "not", "if", "enum", "const"),
    *(
        "pattern",
        "format",
        "minimum",
        "maximum",
        "maxLength",
        "description",
        "default",
        "sensitive",
        "shareable",
    ),
)
FIRST_ITEM = 0
# One load takes several wrong values, so that every key is reached in a few seconds.
KEYS_AT_ONCE = 6


def paths_in(schema, path=()):
    for form in schema.get("anyOf", [schema]):
        inner = {
            **form.get("properties", {}),
            FIRST_ITEM: form.get("items"),
            "a": form.get("additionalProperties"),
        }
        for step, below in inner.items():
            if isinstance(below, dict):
                yield (*path, step)
                yield from paths_in(below, (*path, step))


def paths_of(file):
    if file == OUTPUT_SCHEMA:
        places = (
            (),
            ("properties", "answer"),
            ("properties", "confidence"),
            ("properties", "answer", "items"),
        )
        return [(*place, keyword) for place in places for keyword in KEYWORDS]
    schema = schemas.schema_for("workflow" if file == MANIFEST else "agent")
    return list(dict.fromkeys(paths_in(schema)))


def with_value(document, path, value):
    if not path:
        return deepcopy(value)
    step, *rest = path
    if step == FIRST_ITEM:
        items = document if isinstance(document, list) and document else [None]
        return [with_value(items[0], rest, value), *items[1:]]
    keys = document if isinstance(document, dict) else {}
    return {**keys, step: with_value(keys.get(step), rest, value)}


def sound_files(file):
    fields = {"answer": {"type": "string"}, "confidence": {"type": "number"}}
    schema = {"type": "object", "properties": fields, "required": ["confidence"]}
    return folder(extra={OUTPUT_SCHEMA: json.dumps(schema)} if file == OUTPUT_SCHEMA else {})


def batches(paths, chance):
    """Every path once, in groups within which none lies below another."""
    batch = []
    for path in chance.sample(paths, len(paths)):
        overlaps = any(path[: len(other)] == other[: len(path)] for other in batch)
        if overlaps or len(batch) == KEYS_AT_ONCE:
            yield batch
            batch = []
        batch.append(path)
    yield batch


@pytest.mark.parametrize("file", [MANIFEST, AGENT, OUTPUT_SCHEMA])
def test_a_wrong_type_at_any_key_is_a_problem_and_no_exception(tmp_path, file):
    chance = random.Random(1)
    files = sound_files(file)
    write(tmp_path, files)
    sound = yaml.safe_load(files[file])
    settings = load_settings()
    refused = 0
    for batch in batches(paths_of(file), chance):
        document = sound
        for path in batch:
            document = with_value(document, path, chance.choice(WRONG))
        write(tmp_path, {file: json.dumps(document)})
        print(document)  # Pytest shows the last one if it raises.
        try:
            problems = find_problems(tmp_path, settings)
        except InvalidInput:
            continue
        refused += any(problem.severity == "error" for problem in problems)

    assert refused > 5


@pytest.mark.parametrize("file", [MANIFEST, AGENT])
def test_any_section_may_be_empty(tmp_path, file):
    files = sound_files(file)
    write(tmp_path, files)
    sections = list(dict.fromkeys(path[:-1] for path in paths_of(file) if len(path) > 1))
    settings = load_settings()
    for batch in batches(sections, random.Random(1)):
        document = yaml.safe_load(files[file])
        for path in batch:
            document = with_value(document, path, {})
        write(tmp_path, {file: json.dumps(document)})

        assert all(problem.remedy for problem in find_problems(tmp_path, settings)), batch
