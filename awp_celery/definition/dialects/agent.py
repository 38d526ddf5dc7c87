"""Other spellings of an agent file's keys: the specification's, and those found in published workflows."""

from awp_celery.definition.dialects.respelling import Move, apply_moves, expand_names, move
from awp_celery.definition.dialects.shared import respell_custom_tools, respell_memory, respell_sandbox
from awp_celery.definition.models.section import as_choice
from awp_celery.definition.syntax.document import KeyPath, YamlMap, as_boolean, maps_at
from awp_celery.definition.syntax.report import Source

MOVES: tuple[Move, ...] = (
    ("model", "temperature", "parameters.temperature"),
    ("model", "max_tokens", "parameters.max_tokens"),
    ("model", "top_p", "parameters.top_p"),
    ("output", "schema", "schema_path"),
    ("output.validation", "strict", "mode"),
    ("output.validation", "on_failure", "on_invalid"),
    ("capabilities.skills", "shared", "project_skills"),
    ("capabilities.skills", "agent_specific", "agent_skills"),
)
# The specification's values for `output.validation.on_failure`, and what each is read as.
SPECIFICATION_ACTIONS: dict[object, str] = {
    "error": "retry",  # the step fails once its retries are spent
    "warn": "use_partial",
    "passthrough": "use_partial",
}
_SPECIFICATION_RETRIES = 3
_SCHEMA_KEYWORDS = frozenset({"properties", "required", "additionalProperties", "title", "description"})


def respell_agent(source: Source) -> None:
    """Edit an agent file's document in place, so that every key is where the models read it."""
    root = source.root
    if isinstance(root.get("model"), str):
        root["model"] = YamlMap.of(root.lines["model"], name=root["model"])
    for _, validation in maps_at(root, "output.validation"):
        _respell_validation(validation)
    for path, output in maps_at(root, "output"):
        _respell_contract(source, path, output)
    for _, skills in maps_at(root, "capabilities.skills"):
        expand_names(skills, "external", "name")
        if as_boolean(skills.get("agent_specific")):
            del skills["agent_specific"]  # the agent's own skills always load
    apply_moves(source, MOVES)
    respell_memory(source)
    respell_sandbox(source, "capabilities.sandbox")
    respell_custom_tools(source, "capabilities.custom_tools")


def _respell_validation(validation: YamlMap) -> None:
    """Translate the specification's values. A section in that dialect also gets its default number of retries."""
    strict = as_boolean(validation.get("strict"))
    if strict is not None:
        validation["strict"] = "strict" if strict else "lenient"
    action = as_choice(str(validation.get("on_failure")))
    if action in SPECIFICATION_ACTIONS:
        validation["on_failure"] = SPECIFICATION_ACTIONS[action]
    written = [key for key in ("strict", "on_failure") if key in validation]
    if written and validation.get("max_retries") is None:
        validation.put("max_retries", _SPECIFICATION_RETRIES, validation.lines[written[0]])


def _respell_contract(source: Source, path: KeyPath, output: YamlMap) -> None:
    """Give each form of `contract` a key of its own: a path, a JSON Schema, or a map of fields."""
    contract = output.get("contract")
    if isinstance(contract, str):
        move(source, path, output, "contract", "contract_path")
    elif isinstance(contract, YamlMap) and _is_json_schema(contract):
        move(source, path, output, "contract", "contract_schema")
    elif isinstance(contract, YamlMap):
        _respell_fields(source, (*path, "contract"), contract)
    if isinstance(output.get("schema"), YamlMap):
        # A schema that is written in place wins over the contract, as a schema file does.
        output.pop("contract_schema", None)
        move(source, path, output, "schema", "contract_schema")


def _respell_fields(source: Source, path: KeyPath, contract: YamlMap) -> None:
    for name, field in contract.items():
        if isinstance(field, str):
            contract[name] = YamlMap.of(contract.lines[name], type=field)
        elif isinstance(field, YamlMap):
            for mark in ("sensitive", "shareable"):
                move(source, (*path, name), field, f"x-awp-{mark}", mark)


def _is_json_schema(contract: YamlMap) -> bool:
    """Tell a schema from a map of fields, where a field may itself be called `type` or `properties`."""
    if any(key.startswith("$") or key in ("allOf", "anyOf", "oneOf") for key in contract):
        return True
    if isinstance(contract.get("type"), str | list):
        return contract["type"] == "object" or "properties" in contract or "items" in contract
    properties = contract.get("properties")
    return (
        isinstance(properties, YamlMap)
        and contract.keys() <= _SCHEMA_KEYWORDS
        and not isinstance(properties.get("type"), str)
    )
