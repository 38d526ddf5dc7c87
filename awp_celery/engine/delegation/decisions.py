"""Reads what a manager answered."""

import re
from collections.abc import Mapping
from typing import Any

from awp_celery.engine.events import Json

_CODE_MODE_TYPES = {
    "enabled": bool,
    "tool_creation": bool,
    "tool_creation_namespace": str,
    "max_tools": int,
    "repair_attempts": int,
}
_RESERVED_NAMES = {"task", "delegation_loop"}


class UnusableDecision(ValueError):
    """Its text is sent back to the manager."""


def is_confidence(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and 0 <= value <= 1


def read_decision(answer: Mapping[str, Any]) -> Json:
    """The answer in its one canonical form, which is what the log stores."""
    kind = str(answer.get("decision", "")).strip().lower()
    decision: Json = {"decision": kind}
    if isinstance(answer.get("reasoning"), str):
        decision["reasoning"] = answer["reasoning"]
    if kind == "delegate":
        return decision | _read_envelopes(answer.get("delegations"))
    if kind == "complete":
        return decision | {"final_result": _read_final_result(answer)}
    if kind == "fail":
        reason = str(answer.get("reason") or answer.get("reasoning") or "The manager gave no reason.")
        return decision | {"reason": reason, "partial_result": answer.get("partial_result") or {}}
    raise UnusableDecision('"decision" must be "delegate", "complete" or "fail".')


def _read_envelopes(listed: Any) -> Json:
    envelopes: dict[str, Json] = {}
    dropped = []
    for number, raw in enumerate(listed if isinstance(listed, list) else [], 1):
        if not isinstance(raw, dict) or not raw.get("worker_id") or not raw.get("instructions"):
            dropped.append(f'Delegation {number} was not run: it lacks "worker_id" or "instructions".')
            continue
        name = base = _safe_name(str(raw["worker_id"]))
        if name in envelopes:
            name = f"{base}_{number}"
        while name in envelopes:
            name += "_"
        envelopes[name] = {"worker_id": name, "instructions": str(raw["instructions"]), **_options(raw)}
    if not envelopes:
        raise UnusableDecision('"delegations" must list at least one {"worker_id", "instructions"} object.')
    return {"delegations": list(envelopes.values()), "dropped": dropped}


def _options(raw: Json) -> Json:
    """All that an envelope may carry. Anything else, such as a model or a budget, is dropped here."""
    options: Json = {}
    for name in ("skills", "tools_allowed", "required_tool_invocations"):
        if isinstance(listed := raw.get(name), str | list):
            options[name] = (
                [listed] if isinstance(listed, str) else [each for each in listed if isinstance(each, str)]
            )
    if raw.get("output_contract"):
        options["output_contract"] = raw["output_contract"]
    if isinstance(raw.get("temperature"), int | float):
        options["temperature"] = min(max(raw["temperature"], 0), 2)
    if isinstance(code_mode := raw.get("codemode"), bool):
        options["codemode"] = {"enabled": code_mode}
    elif isinstance(code_mode, dict):
        typed = {
            name: value for name, value in code_mode.items() if type(value) is _CODE_MODE_TYPES.get(name)
        }
        options["codemode"] = {
            name: max(value, 0) if type(value) is int else value for name, value in typed.items()
        }
    return options


def _safe_name(worker_id: str) -> str:
    """The id becomes a state key, a step id and a file name."""
    name = re.sub(r"[^\w-]+", "_", worker_id).strip("_")[:64] or "worker"
    return f"{name}_worker" if name in _RESERVED_NAMES else name


def _read_final_result(answer: Mapping[str, Any]) -> Json:
    result = answer.get("final_result")
    if result in (None, "", {}, []):
        raise UnusableDecision('"final_result" must hold the answer to the task.')
    if not isinstance(result, dict):
        result = {"result": result}
    confidence = result.get("confidence", answer.get("confidence"))
    if not is_confidence(confidence):
        raise UnusableDecision('A "complete" decision needs "confidence", a number from 0 to 1.')
    return {**result, "confidence": confidence}
