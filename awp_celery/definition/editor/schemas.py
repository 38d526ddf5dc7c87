"""JSON Schemas of the two YAML files, for an editor's completion. `validate` is the judge, not these.

The keys, types and defaults come from the models, and other spellings from the dialects' tables.
"""

from collections.abc import Iterable, Iterator
from copy import deepcopy
from typing import Any, Literal

from awp_celery.definition.checks.inert_keys import NO_EFFECT
from awp_celery.definition.dialects import agent, manifest
from awp_celery.definition.dialects.respelling import Move
from awp_celery.definition.dialects.shared import SANDBOX_CONSTRAINTS, TIERS
from awp_celery.definition.editor.key_help import KEY_HELP
from awp_celery.definition.models.agent_file import PYTHON_TYPES, AgentFile
from awp_celery.definition.models.manifest import Manifest
from awp_celery.definition.models.section import Section

Schema = dict[str, Any]

_NODE = "orchestration.graph.*"
_TEXT = {"type": "string"}
_BOOLEAN = {"type": "boolean"}
_MAP = {"type": "object"}
_BOUNDS = {"ge": "minimum", "gt": "exclusiveMinimum", "le": "maximum"}


def schema_for(kind: Literal["workflow", "agent"]) -> Schema:
    """The schema of `workflow.awp.yaml` or of `agent.awp.yaml`, in both dialects."""
    model: type[Section] = Manifest if kind == "workflow" else AgentFile
    generated = model.model_json_schema()
    root = _inline(generated, generated["$defs"])
    for row in NO_EFFECT:
        for key in _at(root, row.key) if row.file is model else ():
            key["description"] = f"{key.get('description', '')} No effect here: {row.consequence}.".strip()
    _add_memory_forms(root)
    (_add_manifest_forms if kind == "workflow" else _add_agent_forms)(root)
    return {"$schema": "http://json-schema.org/draft-07/schema#", "title": f"{kind}.awp.yaml", **_loose(root)}


def _inline(schema: Schema, definitions: Schema) -> Schema:
    """A copy without references, since a spelling may hold in only one of the places that share a model."""
    if "$ref" in schema:
        return _inline(definitions[schema["$ref"].rpartition("/")[2]], definitions)
    copied = {_BOUNDS.get(key, key): deepcopy(value) for key, value in schema.items() if key != "title"}
    copied.pop("$defs", None)
    if copied.get("default") in (None, "", [], {}):
        copied.pop("default", None)
    for key in ("items", "additionalProperties"):
        if isinstance(schema.get(key), dict):
            copied[key] = _inline(schema[key], definitions)
    if "anyOf" in schema:
        forms = [_inline(form, definitions) for form in copied.pop("anyOf") if form != {"type": "null"}]
        copied |= forms[0] if len(forms) == 1 else {"anyOf": forms}
    if "properties" in schema:
        copied.pop("description", None)  # a docstring, written for those who read the code
        help_by_key = KEY_HELP.get(schema["title"], {})
        keys = {key: _inline(value, definitions) for key, value in schema["properties"].items()}
        for key, text in help_by_key.items():
            keys[key]["description"] = text
        copied |= _section(keys)
    return copied


def _section(keys: Schema) -> Schema:
    return _MAP | {"properties": keys, "patternProperties": {"^x[-_]": {}}, "additionalProperties": False}


def _loose(schema: Schema) -> Schema:
    """Allow an empty value for any optional key, a number for text, and one name in place of a list."""
    for form in schema.get("anyOf", ()):
        _loose(form)
    for inner in (schema.get("items"), schema.get("additionalProperties")):
        if isinstance(inner, dict):
            _loose(inner)
    for name, key in schema.get("properties", {}).items():
        _loose(key)
        if name not in schema.get("required", ()):
            _allow_type(key.get("anyOf", [key])[0], "null")
    if schema.get("type") == "string" and "enum" not in schema:
        _allow_type(schema, "number")
    if schema.get("type") == "array":
        item = schema.get("items", {})
        if any("string" in form.get("type", ()) for form in item.get("anyOf", [item])):
            _allow_type(schema, "string")
    return schema


def _allow_type(schema: Schema, name: str) -> None:
    if "type" in schema and "enum" not in schema:
        schema["type"] = [*([schema["type"]] if isinstance(schema["type"], str) else schema["type"]), name]


def _at(schema: Schema, pattern: str) -> Iterator[Schema]:
    """The schemas at a dotted path, in which `*` stands for every item of a list or map."""
    step, _, rest = pattern.partition(".")
    if not step:
        yield schema
        return
    for form in schema.get("anyOf", [schema]):
        inner = form.get("properties", {}).get(step)
        if step == "*":
            inner = form.get("items") or form.get("additionalProperties")
        if isinstance(inner, dict):
            yield from _at(inner, rest)


def _allow(root: Schema, pattern: str, *forms: Schema) -> None:
    """Let a key be written in these forms as well."""
    (key,) = _at(root, pattern)
    notes: Schema = {name: key.pop(name) for name in ("description", "default") if name in key}
    known = key.get("anyOf") or [dict(key)]
    key.clear()
    key.update(notes, anyOf=[*known, *deepcopy(forms)])


def _add_key(root: Schema, pattern: str, key: str, schema: Schema) -> None:
    (section,) = _at(root, pattern)
    *parents, name = key.split(".")
    keys = section.get("anyOf", [section])[0]["properties"]
    for parent in parents:
        keys = keys.setdefault(parent, _section({}))["properties"]
    keys[name] = deepcopy(schema)


def _add_spellings(root: Schema, moves: Iterable[Move]) -> None:
    # Last move first, so that a section which is moved whole is copied with the spellings inside it.
    for pattern, old, new in reversed(list(moves)):
        (target,) = _at(root, f"{pattern}.{new}".lstrip("."))
        described = f"Another spelling of `{new}`. {target.get('description', '')}".strip()
        _add_key(root, pattern, old, target | {"description": described})
        (section,) = _at(root, pattern)
        if new in (required := section.get("anyOf", [section])[0].get("required", [])):
            required.remove(new)


def _add_memory_forms(root: Schema) -> None:
    for tier in TIERS:
        _add_spellings(root, [(f"memory.{tier}", "type", "backend")])
        _add_spellings(root, [(f"memory.{tier}", "inject_into_prompt", "inject")])
    _add_spellings(root, [("memory", "working", "daily_log")])
    for tier in (*TIERS, "working"):
        keys = list(next(_at(root, f"memory.{tier}"))["properties"])
        _add_spellings(root, [("memory", f"{tier}_{key}", f"{tier}.{key}") for key in keys])
        _allow(root, f"memory.{tier}", _BOOLEAN)
        _add_spellings(root, [("memory", f"tiers.{tier}", tier)])


def _add_tool_forms(root: Schema, sandbox: str, custom_tools: str) -> None:
    _add_spellings(root, [(sandbox, f"constraints.{key}", key) for key in SANDBOX_CONSTRAINTS])
    _allow(root, f"{sandbox}.network", _BOOLEAN)
    declaration = f"{custom_tools}.declarations.*"
    _add_spellings(root, [(declaration, "name", "fqn")])
    _allow(root, declaration, _section({"module": _TEXT, "tools": {}}))


def _add_manifest_forms(root: Schema) -> None:
    edge = f"{_NODE}.depends_on.*"
    _add_tool_forms(root, "sandbox", "custom_tools")
    _add_spellings(root, [(edge, "id", "agent"), (edge, "expr", "when")])
    _add_spellings(root, [(_NODE, old, new) for old, new in manifest.NODE_MOVES if new != "fan_in"])
    _add_spellings(root, [(_NODE, "fan_out.fan_in", "fan_in"), *manifest.MOVES])
    node = next(_at(root, _NODE))["properties"]
    _allow(root, f"{_NODE}.retry", node.pop("retry_rules"))
    variable = next(_at(root, "workflow.env.required.*"))["properties"] | {
        "required": _BOOLEAN,
        "default": {},
    }
    logging = next(_at(root, "observability.logging"))
    logging["patternProperties"]["^log_"] = logging["properties"].pop("log")["additionalProperties"]
    forms: list[tuple[str, Schema]] = [
        *((f"{section}.{key}.*", _TEXT) for section, key, _ in manifest.NAME_LISTS),
        *((key, _TEXT) for key in (edge, f"{_NODE}.enabled", f"{_NODE}.timeout", f"{_NODE}.duration")),
        *((key, _BOOLEAN) for key in (f"{edge}.when", f"{_NODE}.when", "communication.bus.persistence")),
        (f"{_NODE}.share_input", {"type": "array", "items": _TEXT}),
        ("security.approval.timeout", _TEXT),
        ("workflow.env.defaults.*", _BOOLEAN),
        ("workflow.env", {"type": "array", "items": {"anyOf": [_section(variable), dict(_TEXT)]}}),
        ("workflow.dependencies.python.*", _MAP),
        ("state.sharing.strategy", {"enum": ["merge"]}),
        ("observability.evaluation.metrics.*.kind", {"enum": [*manifest.SPECIFICATION_METRICS]}),
    ]
    for pattern, form in forms:
        _allow(root, pattern, form)
    limits = next(_at(root, "orchestration.run_budget.enabled_limits.*"))["enum"]
    limits += [name.removeprefix("max_") for name in limits]


def _add_agent_forms(root: Schema) -> None:
    _add_tool_forms(root, "capabilities.sandbox", "capabilities.custom_tools")
    _add_spellings(root, agent.MOVES)
    field_type = next(_at(root, "output.contract.*.type"))
    field_type["enum"] += PYTHON_TYPES
    output = next(_at(root, "output"))["properties"]
    del output["contract_schema"], output["contract_path"]  # these are written as `contract`
    keywords = ("$schema", "$ref", "type", "properties", "allOf", "anyOf", "oneOf")
    forms: list[tuple[str, Schema]] = [
        ("model", _TEXT),
        ("output.contract.*", {"enum": field_type["enum"]}),
        ("output.contract", _TEXT),
        ("output.contract", _MAP | {"anyOf": [{"required": [keyword]} for keyword in keywords]}),
        ("output.schema", _MAP),
        ("output.validation.strict", _BOOLEAN),
        ("output.validation.on_failure", {"enum": [*agent.SPECIFICATION_ACTIONS]}),
        ("capabilities.skills.agent_specific", _BOOLEAN),
        ("capabilities.skills.external.*", _TEXT),
    ]
    for pattern, form in forms:
        _allow(root, pattern, form)
