"""Reads what a manager answered, in any of the forms that models give."""

import json
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

from awp_celery.json_object import Json
from awp_celery.runlog.events import without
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


Answer = Mapping[str, Any]

# The first kind with a matching word wins.
_WORDS = {
    "delegate": r"delegat\w*|assign|dispatch|spawn",
    "complete": r"complete[d]?|completion|done|final(?:i[sz]ed?)?|finish(?:ed)?|synthesi[sz]e|conclude|submit",
    "plan": r"plan|planning|decompose|breakdown",
    "diagnose": r"diagnos\w+|hypothes\w+",
    "fail": r"fail(?:ed|ure)?|abort|error|cancel|impossible",
}
_NEGATION = re.compile(r"\b(?:not|cannot|unable|can t|(?:fail|failed|impossible) to)\b")
_ENVELOPE_KEYS = ("delegations", "workers", "tasks")
_RESULT_KEYS = ("report_md", "chart_paths", "json_data", "summary", "conclusion", "output", "deliverables")
_NOT_CONTENT = ("decision", "confidence", "reasoning", "final_result")
_EMPTY: tuple[Any, ...] = (None, "", {}, [])


class UnusableDecision(ValueError):
    """Its text is sent back to the manager."""


def is_confidence(value: Any) -> bool:
    return is_number(value) and 0 <= value <= 1


def read_decision(answer: Answer) -> Json:
    """The answer in its one canonical form, which is what the log stores."""
    answer = _unwrapped(answer)
    kind = _named_kind(str(answer["decision"])) if answer.get("decision") else _implied_kind(answer)
    if kind is None:
        raise UnusableDecision('"decision" must name one of the decisions, such as "delegate" or "complete".')
    reasoning = {"reasoning": answer["reasoning"]} if isinstance(answer.get("reasoning"), str) else {}
    return {"decision": kind, **reasoning, **_READERS[kind](answer)}


def _unwrapped(answer: Answer) -> Answer:
    inner = answer.get("result")
    if "decision" in answer or not isinstance(inner, str | dict):
        return answer
    if isinstance(inner, str):
        with suppress(ValueError, RecursionError):
            inner = json.loads(inner[inner.find("{") : inner.rfind("}") + 1], strict=False)
            json.dumps(inner, allow_nan=False, ensure_ascii=False).encode()  # the log must be able to hold it
            return _unwrapped({**answer, "result": inner})
        return answer
    decides = inner.keys() & {"decision", "delegations", "subtasks", "hypotheses", "final_result"}
    return {**without(answer, "result"), **inner} if decides else answer


def _named_kind(text: str) -> str | None:
    words = re.sub(r"[\W_]+", " ", text.lower())
    kinds = [kind for kind, pattern in _WORDS.items() if re.search(rf"\b(?:{pattern})\b", words)]
    if _NEGATION.search(words):  # "cannot complete" is no completion
        return "fail" if "fail" in kinds else None
    return next(iter(kinds), None)


def _implied_kind(answer: Answer) -> str | None:
    for kind, keys in (
        ("plan", ("subtasks",)),
        ("diagnose", ("hypotheses",)),
        ("delegate", _ENVELOPE_KEYS),
        ("complete", ("final_result", *_RESULT_KEYS)),
    ):
        if any(answer.get(key) for key in keys):
            return kind
    return "complete" if len(_content(answer)) >= 2 and "error" not in answer else None


def _content(answer: Answer) -> Json:
    return {
        name: value
        for name, value in without(answer, *_NOT_CONTENT).items()
        if not name.startswith("_") and value not in _EMPTY
    }


def _listed(answer: Answer, *keys: str) -> list[Any]:
    return next((answer[key] for key in keys if answer.get(key) and isinstance(answer[key], list)), [])


def _delegate(answer: Answer) -> Json:
    envelopes, dropped = read_envelopes(_listed(answer, *_ENVELOPE_KEYS))
    if not envelopes:
        raise UnusableDecision('"delegations" must list at least one {"worker_id", "instructions"} object.')
    if answer.get("_truncated"):
        dropped.append(
            f"Your answer was cut off at {envelopes[-1]['worker_id']}. Nothing after that was run."
        )
    return {"delegations": envelopes, "dropped": dropped}


def _complete(answer: Answer) -> Json:
    if answer.get("_truncated"):
        raise UnusableDecision("It was cut off, so the result is not whole. Make it shorter.")
    result = answer.get("final_result")
    if result in _EMPTY:
        result = _content(answer) or {name: answer[name] for name in ("reasoning",) if answer.get(name)}
    if result in _EMPTY:
        raise UnusableDecision('"final_result" must hold the answer to the task.')
    if not isinstance(result, dict):
        result = {"result": result}
    confidence = result.get("confidence", answer.get("confidence"))
    if not is_confidence(confidence):
        raise UnusableDecision('A "complete" decision needs "confidence", a number from 0 to 1.')
    return {"final_result": {**result, "confidence": confidence}}


def _fail(answer: Answer) -> Json:
    reason = answer.get("reason") or answer.get("error") or answer.get("reasoning")
    return {
        "reason": str(reason or "The manager gave no reason."),
        "partial_result": answer.get("partial_result") or {},
    }


def _plan(answer: Answer) -> Json:
    inner = answer.get("plan")
    listed = _listed(inner if isinstance(inner, dict) else answer, "subtasks", "plan", "tasks")
    subtasks = [_subtask(index, raw) for index, raw in enumerate(listed) if isinstance(raw, str | dict)]
    if not subtasks:
        raise UnusableDecision('"subtasks" must list at least one {"id", "description"} object.')
    if len({each["id"] for each in subtasks}) < len(subtasks):
        raise UnusableDecision('Each subtask needs an "id" of its own.')
    if answer.get("_truncated"):  # a plan is fixed once it is taken
        raise UnusableDecision("It was cut off, so the plan is not whole. Make it shorter.")
    return {"subtasks": subtasks}


def _subtask(index: int, raw: str | Json) -> Json:
    given = {"description": raw} if isinstance(raw, str) else raw
    subtask: Json = {
        "id": str(given.get("id") or f"subtask_{index}")[:64],
        "description": str(given.get("description") or ""),
    }
    subtask |= {name: texts(given[name]) for name in ("dependencies", "required_outputs") if given.get(name)}
    subtask |= {
        name: str(given[name]).lower() for name in ("priority", "delegation_strategy") if given.get(name)
    }
    kept = ("success_criteria", "schemas", "smoke_test", "executable", "claimed_format")
    subtask |= {name: given[name] for name in kept if given.get(name)}
    if given.get("submanager_agent"):
        subtask["submanager_agent"] = str(given["submanager_agent"])
    return subtask


def _diagnose(answer: Answer) -> Json:
    listed = [{"cause": raw} if isinstance(raw, str) else raw for raw in _listed(answer, "hypotheses")]
    hypotheses = [
        {
            "id": str(raw.get("id") or f"h{number}")[:64],
            "cause": str(raw["cause"]),
            "test": str(raw.get("test") or ""),
            **({"likelihood": raw["likelihood"]} if is_confidence(raw.get("likelihood")) else {}),
            **({"test_worker": safe_name(str(raw["test_worker"]))} if raw.get("test_worker") else {}),
        }
        for number, raw in enumerate(listed, 1)
        if isinstance(raw, dict) and raw.get("cause")
    ]
    if not hypotheses:
        raise UnusableDecision('"hypotheses" must list at least one {"id", "cause", "test"} object.')
    return {"failed_worker": str(answer.get("failed_worker") or ""), "hypotheses": hypotheses}


_READERS: dict[str, Callable[[Answer], Json]] = {
    "delegate": _delegate,
    "complete": _complete,
    "fail": _fail,
    "plan": _plan,
    "diagnose": _diagnose,
}
