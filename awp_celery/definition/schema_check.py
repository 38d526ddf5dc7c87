"""Checks a value against a JSON Schema, never fetching anything."""

import heapq
import json
from functools import lru_cache
from typing import Any

from jsonschema import Draft202012Validator
from jsonschema.protocols import Validator
from jsonschema.validators import validator_for
from referencing import Registry

_BREACHES_SHOWN = 5
_MESSAGE_CHARS = 300


def breaches(schema: dict[str, Any], value: Any) -> str | None:
    """The first few ways in which the value breaks the schema, as one text, or None if the value fits."""
    errors = _validator(json.dumps(schema)).iter_errors(value)
    sentences = (f"{error.json_path}: {error.message[:_MESSAGE_CHARS]}." for error in errors)
    # They are sorted because they come in an order that differs between processes, and this text goes into prompts.
    first = heapq.nsmallest(_BREACHES_SHOWN, sentences)
    return " ".join(first) or None


@lru_cache(maxsize=512)
def _validator(schema_text: str) -> Validator:
    schema = json.loads(schema_text)
    nothing_remote: Registry[Any] = Registry()
    validator_class = validator_for(schema, default=Draft202012Validator)
    validator: Validator = validator_class(schema, registry=nothing_remote)
    return validator
