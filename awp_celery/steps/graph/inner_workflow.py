"""A node that is a whole workflow: a subworkflow, or an embedded delegation loop."""

from collections.abc import Mapping
from dataclasses import replace
from datetime import UTC, datetime

from awp_celery.definition.models.orchestration import Node
from awp_celery.definition.paths import MISSING, look_up
from awp_celery.engine import start
from awp_celery.engine.caps import caps_of, declares_dollar_cap
from awp_celery.engine.graph.fan_in import mean_confidence
from awp_celery.engine.start import private_fields
from awp_celery.json_object import Json
from awp_celery.runlog.events import Outcome
from awp_celery.runlog.reasons import Reason
from awp_celery.steps.attempt import Attempt
from awp_celery.steps.child_runs import outcome_of, run_child, take_files, was_cut_short
from awp_celery.steps.failures import failure


def run_inner_workflow(attempt: Attempt) -> Outcome:
    node = attempt.node
    inner, given = attempt.workflow.inner[node.id], _input(attempt, node)
    task = given["task"] if isinstance(given.get("task"), str) else attempt.run.task
    now = datetime.now(UTC).isoformat(timespec="seconds")
    child = run_child(
        attempt,
        attempt.spec.input["share"],
        fraction=attempt.spec.input.get("fraction"),
        workflow=inner.name,
        task=task,
        state=start.initial_state(inner, task, given, attempt.lease.run, now),
        part={"nodes": f"{attempt.run.part.get('nodes', '')}/{node.id}".lstrip("/")},
        approval_tools=[*attempt.run.approval_tools, *attempt.workflow.manifest.security.approval.tools],
        budget=caps_of(inner, attempt.run.timeout_factor, capped_above=attempt.capped),
        private=list(dict.fromkeys([*attempt.run.private, *private_fields(inner)])),
        audit=attempt.run.audit or start.audit_terms(inner),
        needs_prices=attempt.needs_prices or declares_dollar_cap(inner),
    )
    assert child is not None
    take_files(attempt, child, prefix=None)
    state, written = child.state(), child.written_names()
    made = {name: value for name, value in state.items() if name in written and not name.startswith("_")}
    result = (
        dict(state.get("delegation_loop", {}))
        if inner.loop
        else {**made, **mean_confidence(list(made.values()))}
    )
    brought = [rule.rpartition(".")[2] for rule in child.private if rule not in child.spec.private]
    outcome = outcome_of(child, result, blocks=was_cut_short(child, by_its_caps_too=True))
    outcome = replace(outcome, private=[f"{node.id}.{field}" for field in brought])
    if not outcome.ok:
        return outcome
    kept = {name: value for name, value in result.items() if name == "confidence"}
    if node.output_mapping:
        return replace(outcome, output={**_mapped(state, node.output_mapping, "output_mapping"), **kept})
    return replace(outcome, output={**_picked(result, node), **kept}) if node.share_output else outcome


def _input(attempt: Attempt, node: Node) -> Json:
    state, own = attempt.state, attempt.spec.input.get("state", {})
    if node.input_mapping:
        return _mapped(state, node.input_mapping, "input_mapping")
    if not node.share_input:
        return {name: value for name, value in state.items() if not name.startswith("_")}
    asked = {name: (state[name], fields) for name, fields in node.share_input.items() if name in state}
    return dict(own) | {
        name: {field: value[field] for field in fields if field in value}
        if fields and isinstance(value, dict)
        else value
        for name, (value, fields) in asked.items()
    }


def _mapped(state: Json, mapping: Mapping[str, str], key: str) -> Json:
    values = {name: look_up(state, path) for name, path in mapping.items()}
    if absent := [mapping[name] for name, value in values.items() if value is MISSING]:
        known = ", ".join(name for name in state if not name.startswith("_"))
        raise failure(
            Reason.INVALID_INPUT, f"`{absent[0]}` in its {key} is not in the state, which has: {known}."
        )
    return values


def _picked(result: Json, node: Node) -> Json:
    """Each name in `share_output` is one of the child's results, or a field of the latest that has it."""
    fields = {
        name: value for each in result.values() if isinstance(each, dict) for name, value in each.items()
    }
    return {name: value for name, value in (fields | result).items() if name in node.share_output}
