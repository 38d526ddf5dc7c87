"""Builds the JSON Schemas of the YAML files, for an editor's completion.

The keys, types and defaults come from the models, and other spellings from the dialects' tables. Most functions
here edit a schema in place.
"""

from collections.abc import Iterable, Iterator
from copy import deepcopy
from typing import Any, Literal

from awp_celery.definition.checks.inert_keys import consequence_of
from awp_celery.definition.dialects import agent, manifest
from awp_celery.definition.dialects.respelling import Move
from awp_celery.definition.dialects.shared import SANDBOX_CONSTRAINTS, TIERS
from awp_celery.definition.editor.key_help import KEY_HELP
from awp_celery.definition.models.agent_file import PYTHON_TYPES, AgentFile
from awp_celery.definition.models.manifest import Manifest
from awp_celery.definition.models.section import Section
from awp_celery.definition.models.suite import SuiteFile

Schema = dict[str, Any]
Kind = Literal["workflow", "agent", "suite"]

FILES: dict[Kind, type[Section]] = {"workflow": Manifest, "agent": AgentFile, "suite": SuiteFile}
# Holds the dotted path of the key that a key is read as. For another spelling, that is not its own path.
ORIGIN = "$origin"

_NODE = "orchestration.graph.*"
_EDGE = f"{_NODE}.depends_on.*"
_TEXT = {"type": "string"}
_BOOLEAN = {"type": "boolean"}
_MAP = {"type": "object"}
_HOLDS_SPELLINGS = "Holds only other spellings of keys."
# Pydantic leaves its own name for a bound in the schema when the bound follows a validator.
_BOUNDS = {"ge": "minimum", "gt": "exclusiveMinimum", "le": "maximum"}
# The code asks whether these keys were written, so their models' defaults do not say what holds without them.
_NO_DEFAULT = {
    "Bus": ("max_message_size_kb",),
    "CodeExecution": ("timeout",),
    "CustomTools": ("auto_inject",),
    "Executor": ("max_tokens",),
    "Growth": ("budget_fraction",),
    "Node": ("on_failure", "retry"),
    "Tools": ("timeout_per_call",),
}


def schema_for(kind: Kind) -> Schema:
    """The schema of one kind of file, in both dialects, as an editor is given it."""
    root = exact_schema(kind)
    _loosen(root)
    _note_inert_keys(root, FILES[kind])
    title = "suite.yaml" if kind == "suite" else f"{kind}.awp.yaml"
    return {"$schema": "http://json-schema.org/draft-07/schema#", "title": title, **root}


def exact_schema(kind: Kind) -> Schema:
    """The schema with only the types that each key is meant to have, and with the `ORIGIN` of each key."""
    generated = FILES[kind].model_json_schema()
    root = _inline(generated, generated["$defs"])
    _mark_origins(root, "")
    if kind == "workflow":
        _add_memory_forms(root)
        _add_manifest_forms(root)
    elif kind == "agent":
        _add_memory_forms(root)
        _add_agent_forms(root)
    return root


def _inner(schema: Schema) -> Iterator[tuple[str, Schema]]:
    """The schemas directly within one, each with the step that it adds to a dotted path. A form adds none."""
    yield from (("", form) for form in schema.get("anyOf", ()))
    yield from schema.get("properties", {}).items()
    for keyword in ("items", "additionalProperties"):
        if isinstance(schema.get(keyword), dict):
            yield "*", schema[keyword]


def _mark_origins(schema: Schema, pattern: str) -> None:
    for step, inner in _inner(schema):
        path = f"{pattern}.{step}".strip(".")
        if step in schema.get("properties", ()):
            inner[ORIGIN] = path
        _mark_origins(inner, path)


def _note_inert_keys(schema: Schema, file: type[Section]) -> None:
    """Replace each key's origin, which an editor has no use for, with a note if the key has no effect."""
    origin = schema.pop(ORIGIN, "")
    if consequence := consequence_of(file, origin):
        schema["description"] = f"No effect here: {consequence}. {schema['description']}"
    for _, inner in _inner(schema):
        _note_inert_keys(inner, file)


def _inline(schema: Schema, definitions: Schema) -> Schema:
    """A copy of one of pydantic's schemas, with our help texts and without references.

    References must go because a spelling may hold in only one of the places that share a model.
    """
    if "$ref" in schema:
        model_name = schema["$ref"].rpartition("/")[2]
        return _inline(definitions[model_name], definitions)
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
        for key in _NO_DEFAULT.get(schema["title"], ()):
            del keys[key]["default"]
        copied |= _section(keys)
    return copied


def _section(keys: Schema) -> Schema:
    """The schema of a map that has these keys, and no others but those that start with `x-` or `x_`."""
    return _MAP | {"properties": keys, "patternProperties": {"^x[-_]": {}}, "additionalProperties": False}


def _described(schema: Schema, meaning: str) -> Schema:
    """The schema with a meaning, for a key that no model has."""
    return schema | {"description": meaning}


def _forms(schema: Schema) -> list[Schema]:
    """Each form in which a value may be written. The first is the one that the model itself reads."""
    forms: list[Schema] = schema.get("anyOf", [schema])
    return forms


def _loosen(schema: Schema) -> None:
    """Allow an empty value for any optional key, a number for text, and one name in place of a list."""
    for _, inner in _inner(schema):
        _loosen(inner)
    for name, key in schema.get("properties", {}).items():
        if name not in schema.get("required", ()):
            _allow_type(_forms(key)[0], "null")
    if schema.get("type") == "string" and "enum" not in schema:
        _allow_type(schema, "number")
    if schema.get("type") == "array":
        item_forms = _forms(schema.get("items", {}))
        if any("string" in form.get("type", ()) for form in item_forms):
            _allow_type(schema, "string")


def _allow_type(schema: Schema, name: str) -> None:
    """Let a value have this type as well, unless it may have any type or must be one of a few choices."""
    if "type" not in schema or "enum" in schema:
        return
    declared = schema["type"]
    types = [declared] if isinstance(declared, str) else declared
    if name not in types:
        schema["type"] = [*types, name]


def _at(schema: Schema, pattern: str) -> Iterator[Schema]:
    """The schemas at a dotted path, in which `*` stands for every item of a list or map."""
    step, _, rest = pattern.partition(".")
    if not step:
        yield schema
        return
    for form in _forms(schema):
        if step == "*":
            inner = form.get("items") or form.get("additionalProperties")
        else:
            inner = form.get("properties", {}).get(step)
        if isinstance(inner, dict):
            yield from _at(inner, rest)


def _allow(root: Schema, pattern: str, *forms: Schema) -> None:
    """Let a key be written in these forms as well."""
    (key,) = _at(root, pattern)
    notes: Schema = {name: key.pop(name) for name in ("description", "default", ORIGIN) if name in key}
    known = key.get("anyOf") or [dict(key)]
    key.clear()
    key.update(notes, anyOf=[*known, *deepcopy(forms)])


def _add_key(root: Schema, pattern: str, key: str, schema: Schema) -> None:
    """Give the section at `pattern` a dotted key, adding any section on the way to it that is not there yet."""
    (section,) = _at(root, pattern)
    *parents, name = key.split(".")
    keys = _forms(section)[0]["properties"]
    for parent in parents:
        holder = _described(_section({}), _HOLDS_SPELLINGS)
        keys = keys.setdefault(parent, holder)["properties"]
    keys[name] = deepcopy(schema)


def _add_spellings(root: Schema, moves: Iterable[Move]) -> None:
    """Accept the other spelling of each move, with the schema of the key that it stands for."""
    # Last move first, so that a section which is moved whole is copied with the spellings inside it.
    for pattern, old, new in reversed(list(moves)):
        (target,) = _at(root, f"{pattern}.{new}".lstrip("."))
        described = f"Another spelling of `{new}`. {target.get('description', '')}".strip()
        _add_key(root, pattern, old, target | {"description": described})
        (section,) = _at(root, pattern)
        required = _forms(section)[0].get("required", [])
        if new in required:  # the other spelling will now do in its place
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
    module = _described(_TEXT, "Gives the path of the Python file that has all of this entry's `tools`.")
    tools = _described({}, "Lists several tools of one `module`, each as a full name or as a declaration.")
    _allow(root, declaration, _section({"module": module, "tools": tools}))


def _add_manifest_forms(root: Schema) -> None:
    _add_tool_forms(root, "sandbox", "custom_tools")
    (rate,) = _at(root, "security.rate_limit.per_tool.*")
    rates = _MAP | {"additionalProperties": rate}
    overrides = _described(
        deepcopy(rates), "Maps tools to their limits, as if they were directly under `per_tool`."
    )
    _allow(root, "security.rate_limit.per_tool", rates | {"properties": {"overrides": overrides}})
    _add_spellings(root, [(_EDGE, "id", "agent"), (_EDGE, "expr", "when")])
    # No model has `fan_in`. Its section is made by the other moves, so the move of the whole section comes after.
    _add_spellings(root, [(_NODE, old, new) for old, new in manifest.NODE_MOVES if new != "fan_in"])
    _add_spellings(root, [(_NODE, "fan_out.fan_in", "fan_in"), *manifest.MOVES])
    node_keys = next(_at(root, _NODE))["properties"]
    retry_rules = _section(node_keys.pop("retry_rules")["properties"])
    _mark_origins(retry_rules, f"{_NODE}.retry")
    _allow(root, f"{_NODE}.retry", retry_rules)
    logging = next(_at(root, "observability.logging"))
    switches = logging["properties"].pop("log")
    logging["patternProperties"]["^log_"] = switches["additionalProperties"]
    _add_short_forms(root)
    caps = next(_at(root, "orchestration.run_budget.enabled_limits.*"))["enum"]
    caps += [name.removeprefix("max_") for name in caps]


def _add_short_forms(root: Schema) -> None:
    """Accept the other types of value that the manifest's dialects and validators convert."""
    variable_keys = next(_at(root, "workflow.env.required.*"))["properties"]
    required = _described(_BOOLEAN, "A variable with no `default` is required, unless this is false.")
    default = _described({}, "Gives the value that the variable has when the worker has none.")
    listed_variable = _section(variable_keys | {"required": required, "default": default})
    for section, key, _ in manifest.NAME_LISTS:
        _allow(root, f"{section}.{key}.*", _TEXT)
    for key in (_EDGE, f"{_NODE}.enabled", f"{_NODE}.timeout", f"{_NODE}.duration"):
        _allow(root, key, _TEXT)
    for key in (f"{_EDGE}.when", f"{_NODE}.when", "communication.bus.persistence"):
        _allow(root, key, _BOOLEAN)
    _allow(root, f"{_NODE}.share_input", {"type": "array", "items": _TEXT})
    _allow(root, "security.approval.timeout", _TEXT)
    _allow(root, "workflow.env.defaults.*", _BOOLEAN)
    _allow(root, "workflow.env", {"type": "array", "items": {"anyOf": [listed_variable, dict(_TEXT)]}})
    _allow(root, "workflow.dependencies.python.*", _MAP)
    _allow(root, "state.sharing.strategy", {"enum": ["merge"]})
    _allow(root, "observability.evaluation.metrics.*.kind", {"enum": [*manifest.SPECIFICATION_METRICS]})


def _add_agent_forms(root: Schema) -> None:
    _add_tool_forms(root, "capabilities.sandbox", "capabilities.custom_tools")
    _add_spellings(root, agent.MOVES)
    field_type = next(_at(root, "output.contract.*.type"))
    field_type["enum"] += PYTHON_TYPES
    for mark in ("sensitive", "shareable"):
        _add_spellings(root, [("output.contract.*", f"x-awp-{mark}", mark)])
    output = next(_at(root, "output"))["properties"]
    del output["contract_schema"], output["contract_path"]  # these are written as `contract`
    keywords = ("$schema", "$ref", "type", "properties", "allOf", "anyOf", "oneOf")
    json_schema = _MAP | {"anyOf": [{"required": [keyword]} for keyword in keywords]}
    _allow(root, "model", _TEXT)
    _allow(root, "output.contract.*", {"enum": field_type["enum"]})
    _allow(root, "output.contract", _TEXT)
    _allow(root, "output.contract", json_schema)
    _allow(root, "output.schema", _MAP)
    _allow(root, "output.validation.strict", _BOOLEAN)
    _allow(root, "output.validation.on_failure", {"enum": [*agent.SPECIFICATION_ACTIONS]})
    _allow(root, "capabilities.skills.agent_specific", _BOOLEAN)
    _allow(root, "capabilities.skills.external.*", _TEXT)
