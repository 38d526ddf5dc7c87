"""A node that is a whole workflow: a subworkflow, or an embedded delegation loop."""

from collections.abc import Mapping
from dataclasses import replace
from datetime import UTC, datetime

from awp_celery.definition.loading.parts import of_same_task
from awp_celery.definition.models.orchestration import Node
from awp_celery.definition.paths import MISSING, look_up
from awp_celery.definition.workflow import Workflow
from awp_celery.engine import start
from awp_celery.engine.caps import caps_of, declares_dollar_cap
from awp_celery.engine.graph.fan_in import mean_confidence
from awp_celery.json_object import Json
from awp_celery.runlog import kinds
from awp_celery.runlog.events import Outcome
from awp_celery.runlog.fold import Facts
from awp_celery.runlog.reasons import Reason
from awp_celery.steps.attempt import Attempt
from awp_celery.steps.child_runs import outcome_of, run_child, take_files, was_cut_short
from awp_celery.steps.failures import failure


def run_inner_workflow(attempt: Attempt) -> Outcome:
    node = attempt.node
    inner = attempt.workflow.inner[node.id]
    child = _run_as_child(attempt, inner)
    take_files(attempt, child, prefix=None)

    state = child.state()
    result = dict(state.get("delegation_loop", {})) if inner.loop else _made_by_graph(state, child)
    outcome = outcome_of(child, result, blocks=was_cut_short(child, by_its_caps_too=True))
    # Agents that the child only chose while it ran have private fields too.
    later_rules = [rule for rule in child.private if rule not in child.spec.private]
    outcome = replace(outcome, private=[f"{node.id}.{rule.rpartition('.')[2]}" for rule in later_rules])
    if not outcome.ok:
        return outcome

    if node.output_mapping:
        output = _mapped(state, node.output_mapping, "output_mapping")
    elif node.share_output:
        output = _picked(result, node)
    else:
        return outcome
    if "confidence" in result:
        output["confidence"] = result["confidence"]
    return replace(outcome, output=output)


def _run_as_child(attempt: Attempt, inner: Workflow) -> Facts:
    run = attempt.run
    lent = kinds.CHILD.input_of(attempt.spec)
    given = _given_state(attempt)
    task = given["task"] if isinstance(given.get("task"), str) else run.task
    now = datetime.now(UTC).isoformat(timespec="seconds")
    node_path = f"{run.part.get('nodes', '')}/{attempt.node.id}".lstrip("/")
    child = run_child(
        attempt,
        lent["share"],
        fraction=lent.get("fraction"),
        workflow=inner.name,
        task=task,
        state=start.initial_state(inner, task, given, attempt.lease.run, now),
        part=of_same_task(run.part) | {"nodes": node_path},
        approval_tools=[*run.approval_tools, *attempt.workflow.manifest.security.approval.tools],
        budget=caps_of(inner, run.timeout_factor, capped_above=attempt.capped),
        private=list(dict.fromkeys([*run.private, *start.private_fields(inner)])),
        audit=run.audit or start.audit_terms(inner),
        needs_prices=attempt.needs_prices or declares_dollar_cap(inner),
    )
    assert child is not None  # Only a submanager can be declined.
    return child


def _given_state(attempt: Attempt) -> Json:
    """The state that the child starts with: what the node maps or asks for, or else all that the node sees."""
    node = attempt.node
    state = attempt.state
    if node.input_mapping:
        return _mapped(state, node.input_mapping, "input_mapping")
    if not node.share_input:
        return {name: value for name, value in state.items() if not name.startswith("_")}

    given = dict(kinds.CHILD.input_of(attempt.spec).get("state", {}))
    for name, fields in node.share_input.items():
        if name not in state:
            continue
        value = state[name]
        if fields and isinstance(value, dict):
            value = {field: value[field] for field in fields if field in value}
        given[name] = value
    return given


def _made_by_graph(state: Json, child: Facts) -> Json:
    """The state entries that the child's nodes wrote, with their mean confidence."""
    written = child.written_names()
    made = {name: value for name, value in state.items() if name in written and not name.startswith("_")}
    return {**made, **mean_confidence(list(made.values()))}


def _mapped(state: Json, mapping: Mapping[str, str], key: str) -> Json:
    """Look up each path of the mapping in the state. `key` names the mapping in the error for a path that is absent."""
    values = {name: look_up(state, path) for name, path in mapping.items()}
    if absent := [mapping[name] for name, value in values.items() if value is MISSING]:
        known = ", ".join(name for name in state if not name.startswith("_"))
        raise failure(
            Reason.INVALID_INPUT, f"`{absent[0]}` in its {key} is not in the state, which has: {known}."
        )
    return values


def _picked(result: Json, node: Node) -> Json:
    """What `share_output` names. Each name is one of the child's results, or a field of the latest that has it."""
    fields: Json = {}
    for entry in result.values():
        if isinstance(entry, dict):
            fields.update(entry)
    return {name: value for name, value in (fields | result).items() if name in node.share_output}
