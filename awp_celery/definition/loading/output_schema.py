"""Works out the JSON Schema of an agent's result: from its schema file, else from its contract."""

import json
from typing import Any, NamedTuple

from awp_celery.definition.checks.schema import schema_fault
from awp_celery.definition.files.agent_folder import AgentFolder
from awp_celery.definition.files.bundle import Bundle
from awp_celery.definition.loading.marks import NEVER_PRIVATE, as_rule, marked_in
from awp_celery.definition.models.agent_file import ContractField, Output, as_json_type
from awp_celery.definition.syntax import rule_names
from awp_celery.definition.syntax.json_reader import UNREADABLE, read_json_file
from awp_celery.definition.syntax.report import EACH_USE, Place, Source
from awp_celery.limits import Limits

Schema = dict[str, Any]

_DEFAULT_PATH = "output_schema/output_schema.json"
_ADD_CONFIDENCE = "Add `confidence`, a number from 0 to 1."


class ResolvedOutput(NamedTuple):
    schema: Schema | None  # None if the agent has no usable schema
    private: tuple[str, ...]  # the fields that are marked, as privacy rules


def resolve_output(
    output: Output, source: Source, folder: AgentFolder | None, limits: Limits
) -> ResolvedOutput:
    """The schema that results are held to, and their private fields.

    Without a folder, only what the agent file itself says is used.
    """
    contract, contract_place = _contract(output, source, folder, limits)
    contract = _checked(contract, contract_place)
    schema, place = contract, contract_place
    if folder and (path := _schema_file(output, source, folder)):
        place = Place(path, None, source.report)
        schema = _checked(read_schema_file(folder.bundle, place, limits), place)
    if output.format == "json" and output.needs_confidence:
        if contract and not _has_confidence(contract):
            message = "The contract has no numeric `confidence`."
            contract_place.breach(rule_names.CONFIDENCE, message, _ADD_CONFIDENCE)
        elif schema and not _has_confidence(schema):
            # With `confidence` in its contract the agent keeps AWP's rule, so a warning is enough.
            tell = place.warn if contract else place.breach
            tell(rule_names.CONFIDENCE, "The schema has no numeric `confidence`.", _ADD_CONFIDENCE)
    return ResolvedOutput(schema, _private_fields(output, (contract, schema), place))


def _private_fields(output: Output, schemas: tuple[Schema | None, ...], place: Place) -> tuple[str, ...]:
    """The privacy rules for every marked field. A schema file wins over the contract, but a mark in either holds."""
    marked = [
        as_rule(name) for name, field in output.contract.items() if field.sensitive or not field.shareable
    ]
    for schema in (*schemas, _from_fields(output.contract)):
        marked += marked_in(schema)
    for rule in marked:
        name = rule.rpartition(".")[2]
        if name in NEVER_PRIVATE:
            message = f"The mark on `{rule}` has no effect: a field called `{name}` is never private."
            place.warn(rule_names.IDLE_GUARD, message, "Remove the mark, or keep the value in another field.")
    return tuple(dict.fromkeys(marked))


def declares_output(output: Output, folder: AgentFolder | None) -> bool:
    """Whether the agent has a contract or a schema file. Without a folder, it is enough to name such a file."""
    schema_file = output.schema_path
    if folder:
        schema_file = folder.find(output.schema_path or "", _DEFAULT_PATH)
    return bool(output.contract or output.contract_schema or output.contract_path or schema_file)


def _schema_file(output: Output, source: Source, folder: AgentFolder) -> str | None:
    """The bundle path of the schema file that the agent names, else of the one in the usual place, else None."""
    named = folder.find(output.schema_path) if output.schema_path else None
    if output.schema_path and not named:
        source.at("output", "schema_path").warn(
            rule_names.MISSING_FILE,
            f"The schema {output.schema_path} is not in {folder.path}.",
            "Correct the path.",
        )
    return named or folder.find(_DEFAULT_PATH)


def _contract(
    output: Output, source: Source, folder: AgentFolder | None, limits: Limits
) -> tuple[Schema | None, Place]:
    """The contract as a JSON Schema, whichever of its three forms it has, and the place to report its faults."""
    if output.contract_schema is not None:
        return output.contract_schema, source.at("output", "contract_schema")
    if output.contract_path and folder:
        if path := folder.find(output.contract_path):
            place = Place(path, None, source.report)
            return read_schema_file(folder.bundle, place, limits), place
        source.at("output", "contract_path").error(
            rule_names.OUTPUT_CONTRACT,
            f"The contract {output.contract_path} is not in {folder.path}.",
            "Correct the path, or write the fields here.",
        )
    return _from_fields(output.contract), source.at("output", "contract")


def _from_fields(fields: dict[str, ContractField]) -> Schema | None:
    if not fields:
        return None
    return {
        "type": "object",
        "properties": {name: _field_schema(field) for name, field in fields.items()},
        "required": [name for name, field in fields.items() if field.required],
    }


def _field_schema(field: ContractField) -> Schema:
    length_keyword = "maxItems" if field.type == "array" else "maxLength"
    keywords = {
        "type": None if field.type == "any" else field.type,
        "description": field.description or None,
        "items": _nested(field.items),
        "enum": list(field.enum) if field.enum else field.enum,
        "minimum": field.minimum,
        "maximum": field.maximum,
        length_keyword: field.max_length,
        "default": field.default,
        **_nested({"properties": field.properties}),
    }
    return {keyword: value for keyword, value in keywords.items() if value is not None}


def _nested(schema: Any) -> Any:
    """What is written inside a field, as a JSON Schema.

    Authors go on there in the contract's style, with bare type names and `required: true`.
    """
    if isinstance(schema, str):
        schema = {"type": schema}
    if not isinstance(schema, dict):
        return schema
    result = dict(schema)
    if not isinstance(result.get("required"), list):
        result.pop("required", None)  # a flag, which the schema around this one turns into a name in its list
    if isinstance(result.get("type"), str):
        result["type"] = as_json_type(result["type"])
        if result["type"] == "any":
            del result["type"]
    if "items" in result:
        result["items"] = _nested(result["items"])
    fields = result.get("properties")
    if isinstance(fields, dict):
        result["properties"] = {name: _nested(field) for name, field in fields.items()}
        flagged = [name for name, field in fields.items() if _is_flagged_required(field)]
        if flagged:
            result.setdefault("required", flagged)
    return result


def _is_flagged_required(field: object) -> bool:
    return isinstance(field, dict) and field.get("required") is True


def read_schema_file(
    bundle: Bundle, place: Place, limits: Limits, rule: str = rule_names.OUTPUT_CONTRACT
) -> Schema | None:
    """The JSON object in the file that `place` names, or None once a fault in it has been reported."""
    data = bundle.files[place.file]
    place.report.tally.add("bundle_bytes", len(data), EACH_USE)
    schema = read_json_file(data, place, rule, limits)
    if schema is UNREADABLE:
        return None
    if not isinstance(schema, dict):
        place.error(
            rule_names.OBJECT_SCHEMA, "The schema is not a JSON object.", 'Start it with {"type": "object".'
        )
        return None
    return schema


def _checked(schema: Schema | None, place: Place) -> Schema | None:
    """The schema if it can describe a result. It is None if the schema is empty, or once its fault is reported."""
    if not schema:
        return None
    if fault := schema_fault(json.dumps(schema)):
        place.error(rule_names.OUTPUT_CONTRACT, *fault)
        return None
    if "object" not in _types(schema, default="object"):
        place.error(
            rule_names.OBJECT_SCHEMA, "The schema's root is not an object.", "Set its `type` to `object`."
        )
        return None
    return schema


def _types(schema: Schema, default: str) -> list[str]:
    declared = schema.get("type", default)
    return declared if isinstance(declared, list) else [declared]


def _has_confidence(schema: Schema) -> bool:
    field = schema.get("properties", {}).get("confidence")
    if field is None:
        # A schema made of parts may keep the field in one of them.
        has_parts = any(keyword in schema for keyword in ("$ref", "allOf", "anyOf", "oneOf"))
        return has_parts and '"confidence"' in json.dumps(schema)
    if not isinstance(field, dict):
        return False
    types = _types(field, default="number")
    return "number" in types or "integer" in types
