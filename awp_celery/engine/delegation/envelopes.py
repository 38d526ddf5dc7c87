"""Reads the delegations in a manager's answer."""

import re
from collections.abc import Sequence
from typing import Any

from awp_celery.runlog.events import Json
from awp_celery.runlog.values import is_number

_CODE_MODE_TYPES = {
    "enabled": bool,
    "tool_creation": bool,
    "tool_creation_namespace": str,
    "max_tools": int,
    "repair_attempts": int,
}
_LISTS = (
    *("skills", "tools_allowed", "required_tool_invocations"),
    *("inherited_state_keys", "forbidden_inheritance_keys"),
)
_RESERVED_NAMES = {"task", "delegation_loop", "manager"}


def texts(listed: Any) -> list[str]:
    """Models often give a lone text where a list is wanted."""
    each = listed if isinstance(listed, list) else [listed]
    return [text for text in each if isinstance(text, str)]


def read_envelopes(listed: Sequence[Any]) -> tuple[list[Json], list[str]]:
    """The envelopes that can run, and a note for each that cannot."""
    envelopes: dict[str, Json] = {}
    dropped = []
    for number, raw in enumerate(listed, 1):
        raw = raw if isinstance(raw, dict) else {}
        worker_id, instructions = (
            raw.get("worker_id") or raw.get("id"),
            raw.get("instructions") or raw.get("task"),
        )
        if not worker_id or not instructions:
            dropped.append(f'Delegation {number} was not run: it lacks "worker_id" or "instructions".')
            continue
        name = base = safe_name(str(worker_id))
        if name in envelopes:
            name = f"{base}_{number}"
        while name in envelopes:
            name += "_"
        envelopes[name] = {"worker_id": name, "instructions": str(instructions), **_options(raw)}
    return list(envelopes.values()), dropped


def required_fields(envelope: Json) -> list[str]:
    contract = envelope.get("output_contract")
    if not isinstance(contract, dict):
        return []
    if "required_fields" in contract:
        return texts(contract["required_fields"])
    fields = contract["properties"] if isinstance(contract.get("properties"), dict) else contract
    if "required" in contract:
        return texts(contract["required"])
    return [name for name, rules in fields.items() if isinstance(rules, dict) and rules.get("required", True)]


def safe_name(worker_id: str) -> str:
    """The id becomes a state key, a step id and a file name."""
    name = re.sub(r"[^\w-]+", "_", worker_id).strip("_")[:64] or "worker"
    return f"{name}_worker" if name in _RESERVED_NAMES else name


def _options(raw: Json) -> Json:
    """All that an envelope may carry. Anything else, such as a model or a budget, is dropped here."""
    options: Json = {name: texts(raw[name]) for name in _LISTS if isinstance(raw.get(name), str | list)}
    options |= {name: raw[name] for name in ("output_contract", "context", "input_context") if raw.get(name)}
    options |= {name: str(raw[name]) for name in ("subtask_id", "submanager_agent") if raw.get(name)}
    if isinstance(raw.get("as_submanager"), bool):
        options["as_submanager"] = raw["as_submanager"]
    for name, least, most in (("temperature", 0, 2), ("submanager_budget_fraction", 0.05, 0.95)):
        if is_number(raw.get(name)):
            options[name] = min(max(raw[name], least), most)
    if isinstance(code_mode := raw.get("codemode"), bool):
        options["codemode"] = {"enabled": code_mode}
    elif isinstance(code_mode, dict):
        options["codemode"] = {
            name: max(value, 0) if type(value) is int else value
            for name, value in code_mode.items()
            if type(value) is _CODE_MODE_TYPES.get(name)
        }
    return options
