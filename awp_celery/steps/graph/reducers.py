"""Joins values with no model."""

import json
from collections.abc import Callable
from typing import Any

from awp_celery.engine.graph.fan_in import content
from awp_celery.runlog import kinds
from awp_celery.runlog.events import Outcome
from awp_celery.runlog.reasons import Reason
from awp_celery.sandbox.jobs import ReducerJob
from awp_celery.steps.attempt import Attempt
from awp_celery.steps.failures import failure
from awp_celery.steps.subprocesses import run_agent_job


def reduce_step(attempt: Attempt) -> Outcome:
    """Join the items of a fan-out, or the results of a `reduce` node's dependencies."""
    node = attempt.node
    given = kinds.REDUCE.input_of(attempt.spec)
    if "values" in given:
        reducer = node.fan_out.reducer
        values = given["values"]
    else:
        reducer = node.reducer
        results = [attempt.state.get(entry) for entry in given["results"]]
        values = [content(result, node.field) for result in results if isinstance(result, dict)]

    if reducer in _BUILT_IN:
        output = {"result": _BUILT_IN[reducer](values)}
    else:
        job = ReducerJob(job="reducer", name=reducer, values=values)
        output = {"result": run_agent_job(attempt, job, {})}
    return Outcome("complete", output=output)


def _text(value: Any) -> str:
    if isinstance(value, list):
        return "\n".join(map(_text, value))
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def _concat(values: list[Any]) -> str:
    return "\n\n".join(_text(value) for value in values if value is not None)


def _dedupe_lines(values: list[Any]) -> str:
    return "\n".join(dict.fromkeys(line for line in _concat(values).splitlines() if line.strip()))


def _merge_json_arrays(values: list[Any]) -> list[Any]:
    """All the items of the lists, each once. A list may come as JSON text."""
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
