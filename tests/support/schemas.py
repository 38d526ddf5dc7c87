"""Answers that fit whatever format an agent was asked for."""

import json
import re

_PLAIN = {"string": "Some text.", "number": 0.8, "integer": 1, "boolean": True, "null": None}


def fitting_answer(call):
    if stated := re.search(r"It must match this JSON Schema: (.*)", call.prompt):
        return _example(json.loads(stated[1]))
    fields = re.findall(r"^- (\w+) \((\w+), (?:required|optional)\)", call.prompt, re.MULTILINE)
    return {name: _example({"type": kind}) for name, kind in fields} | {"confidence": 0.8}


def _example(schema):
    kind = schema.get("type", "string")
    if "enum" in schema:
        return schema["enum"][0]
    if kind == "object":
        return {name: _example(rules) for name, rules in schema.get("properties", {}).items()}
    if kind == "array":
        return [_example(schema.get("items", {}))] * max(1, schema.get("minItems", 1))
    return _PLAIN[kind]
