"""Rules on what each kind of node needs."""

import re

from awp_celery.definition import expressions
from awp_celery.definition.models.orchestration import KEYS_OF_NODE_TYPE, REDUCERS, Node, Orchestration
from awp_celery.definition.syntax import rule_names
from awp_celery.definition.syntax.document import KeyPath
from awp_celery.definition.syntax.problems import suggest
from awp_celery.definition.syntax.report import Source

SIGNAL_NAME = re.compile(r"[\w.:@-]{1,128}")


def check_node(node: Node, orchestration: Orchestration, source: Source, path: KeyPath) -> None:
    _check_keys_fit_type(node, source, path)
    if node.type == "wait":
        _check_wait(node, source, path)
    elif node.type == "classify":
        _check_branches(node, orchestration, source, path)
    elif node.type == "tournament":
        _check_tournament(node, source, path)
    elif node.type == "reduce":
        _check_reducer(node.reducer, source, (*path, "reducer"))
    if node.fan_out.enabled:
        _check_fan_out(node, source, path)
    if node.loop.enabled:
        _check_loop(node, source, path)
    _check_queue(node, source, path)
    _check_sections_are_on(node, source, path)


def _check_keys_fit_type(node: Node, source: Source, path: KeyPath) -> None:
    not_its_own = node.model_fields_set.difference(KEYS_OF_NODE_TYPE.get(node.type, ()))
    for kind, keys in KEYS_OF_NODE_TYPE.items():
        for key in not_its_own.intersection(keys):
            source.at(*path, key).error(
                rule_names.NODE_KIND,
                f"`{key}` belongs to a {kind} node.",
                f"Add `type: {kind}`, or remove it.",
            )


def _check_tournament(node: Node, source: Source, path: KeyPath) -> None:
    if len(node.entrants) < 2 or node.fan_out.enabled:
        message = "A tournament needs two or more entrants, and cannot fan out."
        remedy = "List their agents; one may be listed repeatedly."
        source.at(*path, "entrants").error(rule_names.NODE_KIND, message, remedy)


def _check_fan_out(node: Node, source: Source, path: KeyPath) -> None:
    _check_reducer(node.fan_out.reducer, source, (*path, "fan_out", "reducer"))
    if not node.fan_out.source_field:
        remedy = "Set `source_field`, such as `planner.topics`."
        source.at(*path, "fan_out").error(rule_names.NODE_KIND, "The fan-out has no source.", remedy)


def _check_queue(node: Node, source: Source, path: KeyPath) -> None:
    stays_on_run_queue = node.type in ("wait", "delegation_loop") or node.subworkflow
    if node.queue and stays_on_run_queue:
        source.at(*path, "queue").warn(
            rule_names.NO_EFFECT,
            "`queue` has no effect here: waits and child runs stay on the run's queue.",
            "Remove it, or name the queue on the agents inside.",
        )


def _check_sections_are_on(node: Node, source: Source, path: KeyPath) -> None:
    for name in ("loop", "fan_out"):
        written = getattr(node, name).model_fields_set
        if written and "enabled" not in written:
            source.at(*path, name).warn(
                rule_names.NO_EFFECT, f"`{name}` is off, so the node runs once.", "Add `enabled: true`."
            )


def _check_wait(node: Node, source: Source, path: KeyPath) -> None:
    given = [value for value in (node.signal, node.duration, node.until) if value is not None]
    if len(given) != 1:
        message = "A wait needs exactly one of `signal`, `duration` and `until`."
        source.at(*path, "type").error(
            rule_names.NODE_KIND, message, "Give one. To limit a wait for a signal, add `timeout`."
        )
    _check_signal(node.signal, source, (*path, "signal"))


def _check_signal(name: str | None, source: Source, path: KeyPath) -> None:
    if name is not None and not SIGNAL_NAME.fullmatch(name):
        source.at(*path).error(
            rule_names.VALUE, f"{name!r} cannot name a signal.", "Use letters, digits and _ . : @ -."
        )


def _check_loop(node: Node, source: Source, path: KeyPath) -> None:
    _check_signal(node.loop.input_channel, source, (*path, "loop", "input_channel"))
    if not node.loop.until_condition:
        return
    try:
        expressions.check(node.loop.until_condition)
    except expressions.ExpressionError as error:
        message = f"This condition cannot be worked out, so the loop ends after one pass: {error}."
        source.at(*path, "loop", "until_condition").warn(
            rule_names.EXPRESSION, message, f"Write it like `state.{node.id}.score < 0.8`."
        )


def _check_branches(node: Node, orchestration: Orchestration, source: Source, path: KeyPath) -> None:
    if len(node.branches) < 2 or node.fan_out.enabled:
        message = "A classifier needs two or more branches, and cannot fan out."
        source.at(*path, "branches").error(
            rule_names.NODE_KIND, message, "Map each label to the nodes that it leads to."
        )
    below = {each.id for each in orchestration.graph if _depends_on(each, node.id)}
    for label, names in node.branches.items():
        for name in set(names) - below:
            message = f"`{name}` is not a node that depends on `{node.id}`."
            source.at(*path, "branches", label).error(
                rule_names.NODE_KIND, message, suggest(name, below, "Add it, with that dependency.")
            )


def _depends_on(node: Node, parent_id: str) -> bool:
    return any(edge.agent == parent_id for edge in node.depends_on)


def _check_reducer(name: str, source: Source, path: KeyPath) -> None:
    if name not in REDUCERS and not re.fullmatch(r"[\w.]+:\w+", name):
        remedy = suggest(name, REDUCERS, f"Use one of {', '.join(REDUCERS)}, or `module:function`.")
        source.at(*path).error(rule_names.NODE_KIND, f"There is no reducer `{name}`.", remedy)
