"""Reads a manager's answer, in any of the forms that models give, into one of five decisions.

`read_decision` finds which decision is meant, and a reader for that decision copies the fields that a manager may
write. All else is dropped, so no answer can choose a model, a budget or a submanager's terms. The manager's step calls
this, and the log holds only what comes out.
"""

import json
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Final, TypeGuard, cast

from awp_celery.json_object import Json
from awp_celery.runlog.events import without
from awp_celery.runlog.loop_inputs import CodeModeRequest, Envelope
from awp_celery.runlog.loop_outputs import (
    CompleteDecision,
    DelegateDecision,
    DiagnoseDecision,
    FailDecision,
    Hypothesis,
    ManagerDecision,
    PlanDecision,
    Reasoned,
    Subtask,
)
from awp_celery.runlog.values import is_number
from awp_celery.words import underscored

# What a model wrote, before it is read.
Answer = Mapping[str, Any]

# The manager's step sets this key in an answer whose end was cut off.
TRUNCATED = "_truncated"

# By decision: the words that name it. The first decision with a matching word wins.
_DECISION_WORDS = {
    "delegate": r"delegat\w*|assign|dispatch|spawn",
    "complete": r"complete[d]?|completion|done|final(?:i[sz]ed?)?|finish(?:ed)?|synthesi[sz]e|conclude|submit",
    "plan": r"plan|planning|decompose|breakdown",
    "diagnose": r"diagnos\w+|hypothes\w+",
    "fail": r"fail(?:ed|ure)?|abort|error|cancel|impossible",
}
_NEGATION = re.compile(r"\b(?:not|cannot|unable|can t|(?:fail|failed|impossible) to)\b")

_ENVELOPE_KEYS = ("delegations", "workers", "tasks")
_RESULT_KEYS = ("report_md", "chart_paths", "json_data", "summary", "conclusion", "output", "deliverables")
# By decision: the keys that imply it in an answer that names none. Here too the first wins.
_IMPLYING_KEYS = {
    "plan": ("subtasks",),
    "diagnose": ("hypotheses",),
    "delegate": _ENVELOPE_KEYS,
    "complete": ("final_result", *_RESULT_KEYS),
}
# An object under "result" that has one of these is the real answer.
_DECIDING_KEYS = {"decision", "delegations", "subtasks", "hypotheses", "final_result"}
_NOT_CONTENT = ("decision", "confidence", "reasoning", "final_result")
_EMPTY: tuple[Any, ...] = (None, "", {}, [])

_ID_CHARS = 64
_RESERVED_NAMES = {"task", "delegation_loop", "manager"}
_ENVELOPE_LISTS: Final = (
    "skills",
    "tools_allowed",
    "required_tool_invocations",
    "inherited_state_keys",
    "forbidden_inheritance_keys",
)
_CODE_MODE_TYPES = {
    "enabled": bool,
    "tool_creation": bool,
    "tool_creation_namespace": str,
    "max_tools": int,
    "repair_attempts": int,
}
# The least and the most that a manager may ask for.
_TEMPERATURES = (0, 2)
BUDGET_FRACTIONS = (0.05, 0.95)


class UnusableDecision(ValueError):
    """An answer is no decision that the loop can act on. The error's text is sent back to the manager."""


def read_decision(answer: Answer) -> ManagerDecision:
    """The answer in its one canonical form, which is what the log stores. This raises UnusableDecision."""
    answer = _unwrapped(answer)
    stated = answer.get("decision")
    name = _named_decision(str(stated)) if stated else _implied_decision(answer)
    if name is None:
        raise UnusableDecision('"decision" must name one of the decisions, such as "delegate" or "complete".')
    reasoned = Reasoned()
    if isinstance(answer.get("reasoning"), str):
        reasoned["reasoning"] = answer["reasoning"]
    return _READERS[name](answer, reasoned)


def is_confidence(value: object) -> TypeGuard[float]:
    return is_number(value) and 0 <= value <= 1


def texts_in(listed: object) -> list[str]:
    """The texts in a list that a model wrote. Models often give a lone text in place of the list."""
    items = listed if isinstance(listed, list) else [listed]
    return [item for item in items if isinstance(item, str)]


def clamped(value: float, bounds: tuple[float, float]) -> float:
    least, most = bounds
    return min(max(value, least), most)


def required_fields(envelope: Envelope) -> list[str]:
    """The fields that the envelope's `output_contract` requires.

    A contract may list `required_fields`, be a JSON Schema, or map each field to its rules.
    """
    contract = envelope.get("output_contract")
    if not isinstance(contract, dict):
        return []
    if "required_fields" in contract:
        return texts_in(contract["required_fields"])
    if "required" in contract:
        return texts_in(contract["required"])
    fields = contract["properties"] if isinstance(contract.get("properties"), dict) else contract
    return [name for name, rules in fields.items() if isinstance(rules, dict) and rules.get("required", True)]


# Which decision is meant.


def _unwrapped(answer: Answer) -> Answer:
    """The answer, with a decision that it holds under "result", as an object or as JSON text, moved to the top."""
    inner = answer.get("result")
    if "decision" in answer or not isinstance(inner, str | dict):
        return answer
    if isinstance(inner, dict):
        if inner.keys() & _DECIDING_KEYS:
            return {**without(answer, "result"), **inner}
        return answer
    between_braces = inner[inner.find("{") : inner.rfind("}") + 1]
    try:
        parsed = json.loads(between_braces, strict=False)
        json.dumps(parsed, allow_nan=False, ensure_ascii=False).encode()  # The log must be able to hold it.
        return _unwrapped({**answer, "result": parsed})
    except (ValueError, RecursionError):
        return answer


def _named_decision(text: str) -> str | None:
    words = re.sub(r"[\W_]+", " ", text.lower())
    named = [name for name, pattern in _DECISION_WORDS.items() if re.search(rf"\b(?:{pattern})\b", words)]
    if _NEGATION.search(words):  # "Cannot complete" is no completion.
        return "fail" if "fail" in named else None
    return named[0] if named else None


def _implied_decision(answer: Answer) -> str | None:
    for name, keys in _IMPLYING_KEYS.items():
        if any(answer.get(key) for key in keys):
            return name
    looks_like_a_result = len(_content(answer)) >= 2 and "error" not in answer
    return "complete" if looks_like_a_result else None


def _content(answer: Answer) -> Json:
    """The fields of an answer that could be the result of the task."""
    fields = without(answer, *_NOT_CONTENT)
    return {name: value for name, value in fields.items() if not name.startswith("_") and value not in _EMPTY}


def _first_list(answer: Answer, *keys: str) -> list[Any]:
    """The first list under one of the keys that is not empty."""
    for key in keys:
        value = answer.get(key)
        if value and isinstance(value, list):
            return value
    return []


# The decision `delegate`.


def _read_delegate(answer: Answer, reasoned: Reasoned) -> DelegateDecision:
    envelopes, dropped = _read_envelopes(_first_list(answer, *_ENVELOPE_KEYS))
    if not envelopes:
        raise UnusableDecision('"delegations" must list at least one {"worker_id", "instructions"} object.')
    if answer.get(TRUNCATED):
        last_name = envelopes[-1]["worker_id"]
        dropped.append(f"Your answer was cut off at {last_name}. Nothing after that was run.")
    return {"decision": "delegate", **reasoned, "delegations": envelopes, "dropped": dropped}


def _read_envelopes(listed: Sequence[object]) -> tuple[list[Envelope], list[str]]:
    """The envelopes that can run, each under a name of its own, and a note for each that cannot."""
    envelopes: dict[str, Envelope] = {}
    dropped = []
    for number, raw in enumerate(listed, 1):
        given = raw if isinstance(raw, dict) else {}
        asked_name = given.get("worker_id") or given.get("id")
        instructions = given.get("instructions") or given.get("task")
        if not asked_name or not instructions:
            dropped.append(f'Delegation {number} was not run: it lacks "worker_id" or "instructions".')
            continue
        name = _safe_name(str(asked_name))
        if name in envelopes:
            name = f"{name}_{number}"
        while name in envelopes:
            name += "_"
        envelopes[name] = _read_envelope(name, str(instructions), given)
    return list(envelopes.values()), dropped


def _safe_name(asked_name: str) -> str:
    """A delegate's name in a form that can be a state key, part of a step id and a file name."""
    name = underscored(asked_name, keep="_-").strip("_")[:_ID_CHARS] or "worker"
    return f"{name}_worker" if name in _RESERVED_NAMES else name


def _read_envelope(name: str, instructions: str, given: Answer) -> Envelope:
    """An envelope with all that a manager may put in one. Anything else, such as a model or a budget, is dropped."""
    envelope = Envelope(worker_id=name, instructions=instructions)
    for list_key in _ENVELOPE_LISTS:
        if isinstance(given.get(list_key), str | list):
            envelope[list_key] = texts_in(given[list_key])
    for free_key in ("output_contract", "context", "input_context"):
        if given.get(free_key):
            envelope[free_key] = given[free_key]
    for text_key in ("subtask_id", "submanager_agent"):
        if given.get(text_key):
            envelope[text_key] = str(given[text_key])
    if isinstance(given.get("as_submanager"), bool):
        envelope["as_submanager"] = given["as_submanager"]
    if is_number(given.get("temperature")):
        envelope["temperature"] = clamped(given["temperature"], _TEMPERATURES)
    if is_number(given.get("submanager_budget_fraction")):
        envelope["submanager_budget_fraction"] = clamped(
            given["submanager_budget_fraction"], BUDGET_FRACTIONS
        )
    if isinstance(given.get("codemode"), bool | dict):
        envelope["codemode"] = _read_code_mode(given["codemode"])
    return envelope


def _read_code_mode(given: bool | Json) -> CodeModeRequest:
    if isinstance(given, bool):
        return {"enabled": given}
    checked = {}
    for key, value in given.items():
        if type(value) is _CODE_MODE_TYPES.get(key):
            checked[key] = max(value, 0) if type(value) is int else value
    return cast(CodeModeRequest, checked)


# The decisions `complete` and `fail`.


def _read_complete(answer: Answer, reasoned: Reasoned) -> CompleteDecision:
    if answer.get(TRUNCATED):
        raise UnusableDecision("It was cut off, so the result is not whole. Make it shorter.")
    result = answer.get("final_result")
    if result in _EMPTY:
        result = _content(answer)
    if result in _EMPTY and answer.get("reasoning"):
        result = {"reasoning": answer["reasoning"]}
    if result in _EMPTY:
        raise UnusableDecision('"final_result" must hold the answer to the task.')
    if not isinstance(result, dict):
        result = {"result": result}
    confidence = result.get("confidence", answer.get("confidence"))
    if not is_confidence(confidence):
        raise UnusableDecision('A "complete" decision needs "confidence", a number from 0 to 1.')
    return {"decision": "complete", **reasoned, "final_result": {**result, "confidence": confidence}}


def _read_fail(answer: Answer, reasoned: Reasoned) -> FailDecision:
    reason = answer.get("reason") or answer.get("error") or answer.get("reasoning")
    return {
        "decision": "fail",
        **reasoned,
        "reason": str(reason or "The manager gave no reason."),
        "partial_result": answer.get("partial_result") or {},
    }


# The decisions `plan` and `diagnose`.


def _read_plan(answer: Answer, reasoned: Reasoned) -> PlanDecision:
    inner = answer.get("plan")
    holder = inner if isinstance(inner, dict) else answer
    listed = _first_list(holder, "subtasks", "plan", "tasks")
    subtasks = [_read_subtask(index, raw) for index, raw in enumerate(listed) if isinstance(raw, str | dict)]
    if not subtasks:
        raise UnusableDecision('"subtasks" must list at least one {"id", "description"} object.')
    if len({subtask["id"] for subtask in subtasks}) < len(subtasks):
        raise UnusableDecision('Each subtask needs an "id" of its own.')
    if answer.get(TRUNCATED):  # A plan is fixed once it is taken, so the rest could not be added later.
        raise UnusableDecision("It was cut off, so the plan is not whole. Make it shorter.")
    return {"decision": "plan", **reasoned, "subtasks": subtasks}


def _read_subtask(index: int, raw: str | Json) -> Subtask:
    given = {"description": raw} if isinstance(raw, str) else raw
    subtask = Subtask(
        id=str(given.get("id") or f"subtask_{index}")[:_ID_CHARS],
        description=str(given.get("description") or ""),
    )
    if given.get("dependencies"):
        subtask["dependencies"] = texts_in(given["dependencies"])
    if outputs := given.get("required_outputs"):
        listed = outputs if isinstance(outputs, list) else [outputs]
        subtask["required_outputs"] = texts_in([_path_in(output) for output in listed])
    for word_key in ("priority", "delegation_strategy"):
        if given.get(word_key):
            subtask[word_key] = str(given[word_key]).lower()
    for free_key in ("success_criteria", "schemas", "smoke_test", "executable", "claimed_format"):
        if given.get(free_key):
            subtask[free_key] = given[free_key]
    if given.get("submanager_agent"):
        subtask["submanager_agent"] = str(given["submanager_agent"])
    return subtask


def _path_in(output: object) -> object:
    """A plan may describe an output as an object, such as {"path": "output/a.md", "format": "markdown"}."""
    if not isinstance(output, dict):
        return output
    for key in ("path", "file", "filename", "name"):
        if isinstance(output.get(key), str):
            return output[key]
    raise UnusableDecision('Each of "required_outputs" must be a path, such as "output/report.md".')


def _read_diagnose(answer: Answer, reasoned: Reasoned) -> DiagnoseDecision:
    hypotheses = []
    for number, raw in enumerate(_first_list(answer, "hypotheses"), 1):
        given = {"cause": raw} if isinstance(raw, str) else raw
        if isinstance(given, dict) and given.get("cause"):
            hypotheses.append(_read_hypothesis(number, given))
    if not hypotheses:
        raise UnusableDecision('"hypotheses" must list at least one {"id", "cause", "test"} object.')
    failed_name = str(answer.get("failed_worker") or "")
    return {"decision": "diagnose", **reasoned, "failed_worker": failed_name, "hypotheses": hypotheses}


def _read_hypothesis(number: int, given: Answer) -> Hypothesis:
    hypothesis = Hypothesis(
        id=str(given.get("id") or f"h{number}")[:_ID_CHARS],
        cause=str(given["cause"]),
        test=str(given.get("test") or ""),
    )
    if is_confidence(given.get("likelihood")):
        hypothesis["likelihood"] = given["likelihood"]
    if given.get("test_worker"):
        hypothesis["test_worker"] = _safe_name(str(given["test_worker"]))
    return hypothesis


_READERS: dict[str, Callable[[Answer, Reasoned], ManagerDecision]] = {
    "delegate": _read_delegate,
    "complete": _read_complete,
    "fail": _read_fail,
    "plan": _read_plan,
    "diagnose": _read_diagnose,
}
