"""Checks a value against a JSON Schema, never fetching anything."""

import heapq
import json
from functools import lru_cache
from typing import Any

from jsonschema import Draft202012Validator
from jsonschema.protocols import Validator
from jsonschema.validators import validator_for
from referencing import Registry


def breaches(schema: dict[str, Any], value: Any) -> str | None:
    """The first few ways in which the value breaks the schema."""
    errors = _validator(json.dumps(schema)).iter_errors(value)
    # They come in an order that differs between processes, and this text goes into prompts.
    first = heapq.nsmallest(5, (f"{error.json_path}: {error.message[:300]}." for error in errors))
    return " ".join(first) or None


@lru_cache(maxsize=512)
def _validator(schema_text: str) -> Validator:
    schema = json.loads(schema_text)
    nothing_remote: Registry[Any] = Registry()
    validator: Validator = validator_for(schema, Draft202012Validator)(schema, registry=nothing_remote)
    return validator
