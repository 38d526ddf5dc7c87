"""Joins values with no model."""

import json
from collections.abc import Callable
from typing import Any

from awp_celery.engine.graph.fan_in import content
from awp_celery.runlog.events import UNTRUSTED, Outcome
from awp_celery.runlog.reasons import Reason
from awp_celery.steps.attempt import Attempt
from awp_celery.steps.failures import failure
from awp_celery.steps.prompts import is_untrusted
from awp_celery.steps.subprocesses import run_agent_job


def reduce_step(attempt: Attempt) -> Outcome:
    node, given = attempt.node, attempt.spec.input
    if "values" in given:
        name, values = node.fan_out.reducer, given["values"]
    else:
        results = [attempt.state.get(each) for each in given["results"]]
        name, values = (
            node.reducer,
            [content(result, node.field) for result in results if isinstance(result, dict)],
        )
    label = (
        {UNTRUSTED: True} if is_untrusted(json.dumps(attempt.state if "results" in given else None)) else {}
    )
    if name in _BUILT_IN:
        return Outcome("complete", output={"result": _BUILT_IN[name](values), **label})
    return Outcome(
        "complete",
        output={
            "result": run_agent_job(attempt, {"job": "reducer", "name": name, "values": values}, {}),
            **label,
        },
    )


def _text(value: Any) -> str:
    if isinstance(value, list):
        return "\n".join(map(_text, value))
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def _concat(values: list[Any]) -> str:
    return "\n\n".join(_text(value) for value in values if value is not None)


def _dedupe_lines(values: list[Any]) -> str:
    return "\n".join(dict.fromkeys(line for line in _concat(values).splitlines() if line.strip()))


def _merge_json_arrays(values: list[Any]) -> list[Any]:
    merged: dict[str, Any] = {}
    for value in values:
        try:
            listed = json.loads(value) if isinstance(value, str) else value
        except (ValueError, RecursionError):
            listed = value
        if not isinstance(listed, list):
            raise failure(
                Reason.INVALID_INPUT,
                f"merge_json_arrays was given {_text(value)[:80]!r}. Set `field` to a list.",
            )
        for item in listed:
            merged.setdefault(json.dumps(item, sort_keys=True), item)
    return list(merged.values())


def _count(values: list[Any]) -> int:
    return sum(value not in (None, "", [], {}) for value in values)


_BUILT_IN: dict[str, Callable[[list[Any]], Any]] = {
    "concat": _concat,
    "dedupe_lines": _dedupe_lines,
    "merge_json_arrays": _merge_json_arrays,
    "count": _count,
}
