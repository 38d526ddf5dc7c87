"""Whether a JSON Schema can be used: it is valid, stays within itself, and checking a value comes to an end."""

import json
from collections.abc import Iterator
from graphlib import CycleError, TopologicalSorter
from typing import Any

from referencing import Registry, Resource
from referencing.exceptions import Unresolvable
from referencing.jsonschema import DRAFT202012

from awp_celery.definition import schema_check
from awp_celery.sized_cache import cached_by_text

Fault = tuple[str, str]  # a message and a remedy

# These keywords check the same value again, where `properties` and `items` go on to a part of it.
_IN_PLACE = ("allOf", "anyOf", "oneOf", "not", "if", "then", "else")
_MOST_CHECKS = 10_000
_MESSAGE_CHARS = 200


@cached_by_text  # checking takes milliseconds, and agents often share one schema
def schema_fault(text: str) -> Fault | None:
    """Why the schema with this JSON text cannot be used, or None if it can."""
    schema = json.loads(text)
    if not isinstance(schema.get("$schema", ""), str):
        return "`$schema` is not text.", "Remove it."
    try:
        if invalid := schema_check.fault(schema):
            cause = invalid.message[:_MESSAGE_CHARS]
            return f"This is not a valid JSON Schema: at {invalid.json_path}, {cause}.", "Correct it."
        return _reference_fault(schema)
    except Unresolvable as error:
        return f"The reference to {error.ref} leads nowhere.", "Point it at a part of this schema."
    except (RecursionError, ValueError, TypeError, AttributeError, OverflowError) as error:
        # `referencing` trusts what a reference leads to, and `re` has limits of its own.
        return f"This schema cannot be used: {error}.", "Check its references and patterns."


def _reference_fault(schema: dict[str, Any]) -> Fault | None:
    """Follow every reference, and say why if one leaves the schema or makes checking endless."""
    root = Resource.from_contents(schema, default_specification=DRAFT202012)
    pending = [(root, Registry().resolver_with_root(root))]
    # Each part of the schema is known by its `id`.
    applies: dict[int, list[int]] = {}  # the parts that a part applies to the very value that it checks
    references: dict[int, str] = {}  # the reference that a part holds
    while pending:
        resource, resolver = pending.pop()
        contents = resource.contents
        if not isinstance(contents, dict) or id(contents) in applies:
            continue
        applies[id(contents)] = [id(inner) for inner in _in_place(contents)]
        pending.extend((inner, resolver.in_subresource(inner)) for inner in resource.subresources())
        held = [contents[key] for key in ("$ref", "$dynamicRef") if key in contents]
        for reference in held:
            if not reference.startswith("#"):
                return (
                    f"The reference to {reference} leads outside the schema.",
                    "Copy its target into `$defs`.",
                )
            target = resolver.lookup(reference)
            references[id(contents)] = reference
            applies[id(contents)].append(id(target.contents))
            pending.append((DRAFT202012.create_resource(target.contents), target.resolver))
    return _endless_fault(applies, references)


def _in_place(schema: dict[str, Any]) -> Iterator[Any]:
    """The parts directly inside this schema that check the same value as it does."""
    for keyword in schema.keys() & _IN_PLACE:
        inner = schema[keyword]
        if isinstance(inner, list):
            yield from inner
        else:
            yield inner
    yield from schema.get("dependentSchemas", {}).values()


def _endless_fault(applies: dict[int, list[int]], references: dict[int, str]) -> Fault | None:
    """The fault of a schema whose parts apply each other in a circle, or so often that it comes to the same."""
    checks: dict[int, int] = {}  # how many checks of one value each part leads to
    try:
        for part in TopologicalSorter(applies).static_order():
            checks[part] = 1 + sum(checks[inner] for inner in applies.get(part, ()))
            if checks[part] > _MOST_CHECKS:
                return (
                    f"This schema checks one value over {_MOST_CHECKS:,} times.",
                    "Repeat fewer references.",
                )
    except CycleError as error:
        cycle = error.args[1]
        reference = min(references[part] for part in cycle if part in references)
        return f"The reference to {reference} leads back to itself.", "Point it at a definition."
    return None
