"""Other spellings of a manifest's keys: the specification's, and those found in published workflows."""

from typing import get_args

from awp_celery.definition.dialects.respelling import Move, apply_moves, expand_names, move, wrap_in_list
from awp_celery.definition.dialects.shared import respell_custom_tools, respell_memory, respell_sandbox
from awp_celery.definition.models.observability import MetricKind
from awp_celery.definition.models.section import as_choice
from awp_celery.definition.syntax import rule_names
from awp_celery.definition.syntax.document import KeyPath, YamlList, YamlMap, as_boolean, maps_at
from awp_celery.definition.syntax.report import Source

_NODE = "orchestration.graph.*"
_EXECUTION = "orchestration.execution"

MOVES: tuple[Move, ...] = (
    ("workflow", "conformance", "autonomy"),
    ("workflow.dependencies.tools.*", "name", "package"),
    ("", "capabilities.custom_tools", "custom_tools"),
    (_EXECUTION, "timeout_per_agent", "timeout.per_agent"),
    (_EXECUTION, "timeout_total", "timeout.total"),
    (_EXECUTION, "timeout_idle", "timeout.idle"),
    (_EXECUTION, "on_error", "error_handling.default"),
    (f"{_EXECUTION}.error_handling", "on_error", "default"),
    ("state.sharing.rules.*", "from", "from_agent"),
    ("state.sharing.rules.*", "to", "to_agents"),
    ("communication.channels.*", "participants", "acl"),
    ("communication.channels.*", "from", "acl.publishers"),
    ("communication.channels.*", "to", "acl.subscribers"),
    ("communication.channels.*", "schema", "message_schema"),
    ("security", "rate_limiting", "rate_limit"),
    ("security.rate_limit", "max_per_minute", "max_calls_per_minute"),
    ("security.circuit_breaker", "recovery_timeout", "reset_timeout"),
    ("security.circuit_breaker", "recovery_timeout_seconds", "reset_timeout"),
    ("security.circuit_breaker", "half_open_max", "half_open_max_calls"),
    ("security.secrets", "backend", "provider"),
    ("", "security.audit", "observability.audit"),
    *(
        (f"observability.{signal}", f"export_{key}", f"export.{key}")
        for signal in ("tracing", "metrics", "audit")
        for key in ("path", "format")
    ),
)
NODE_MOVES = (
    ("on_error", "on_failure"),
    ("loop.type", "loop.mode"),
    ("loop.condition", "loop.until_condition"),
    ("fan_out.source", "fan_out.source_field"),
    ("fan_out.fan_in", "fan_in"),
    ("fan_in.strategy", "fan_out.aggregation"),
    ("fan_in.target_field", "fan_out.target_field"),
)
NAME_LISTS = (
    ("workflow.env", "required", "name"),
    ("workflow.dependencies", "tools", "package"),
    ("workflow.dependencies", "workflows", "name"),
    ("workflow.dependencies", "skills", "name"),
    ("dynamic_tools", "allowed_namespaces", "name"),
)
SPECIFICATION_METRICS: dict[object, str] = {
    "llm_rubric": "rubric_judge",
    "deterministic": "deterministic_test",
    "schema": "deterministic_assertion",
    "budget": "budget_utility",
    "policy": "policy_score",
}


def respell_manifest(source: Source) -> None:
    root = source.root
    for pattern in (_EXECUTION, f"{_EXECUTION}.error_handling", _NODE):
        for _, section in maps_at(root, pattern):
            # The two dialects mean different things by `continue`.
            if as_choice(section.get("on_error")) == "continue":
                section["on_error"] = "skip_dependents"
    _respell_environment(root)
    for pattern, key, name_key in NAME_LISTS:
        for _, section in maps_at(root, pattern):
            expand_names(section, key, name_key)
    apply_moves(source, MOVES)
    nodes = list(maps_at(root, _NODE))
    by_id = {str(node.get("id")): node for _, node in nodes}
    for path, node in nodes:
        _respell_node(source, path, node)
        _respell_share_input(node, by_id)
    _respell_small_values(root)
    _replace_undefined_choices(source)
    respell_memory(source)
    respell_sandbox(source, "sandbox")
    respell_custom_tools(source, "custom_tools")


def _respell_node(source: Source, path: KeyPath, node: YamlMap) -> None:
    if isinstance(node.get("enabled"), str) and as_boolean(node["enabled"]) is None:
        move(source, path, node, "enabled", "when")
    if isinstance(node.get("retry"), YamlMap):
        move(source, path, node, "retry", "retry_rules")
    # The specification has no flag: writing the section turns it on.
    for key, marks in (("loop", ("type", "condition")), ("fan_out", ("source", "variable", "fan_in"))):
        section = node.get(key)
        if isinstance(section, YamlMap) and "enabled" not in section and any(m in section for m in marks):
            section.put("enabled", True, node.lines[key])
    for old, new in NODE_MOVES:
        if old.partition(".")[0] in node:
            move(source, path, node, old, new)
    _respell_when(node)
    expand_names(node, "depends_on", "agent")
    for edge_path, edge in maps_at(node, "depends_on.*", path):
        if "id" in edge and edge.get("condition") is None and not (edge.get("expr") or edge.get("when")):
            edge.put("condition", "success", edge.lines["id"])
        move(source, edge_path, edge, "id", "agent")
        move(source, edge_path, edge, "expr", "when")
        _respell_when(edge)


def _respell_when(section: YamlMap) -> None:
    if (truth := as_boolean(section.get("when"))) is not None:
        section["when"] = str(truth)
    elif section.get("when") == "":
        section["when"] = None


def _respell_share_input(node: YamlMap, nodes: dict[str, YamlMap]) -> None:
    """The specification lists names: `agent`, `agent.field`, or a field of the state or a dependency."""
    if not isinstance(node.get("share_input"), YamlList | str):
        return
    names = wrap_in_list(node, "share_input")
    if not all(isinstance(name, str) for name in names):
        return
    wanted = YamlMap()
    whole = set()
    for name, line in names.entries():
        entry, _, field = name.removeprefix("state.").partition(".")
        requests = [(entry, field)]
        if not field and entry not in nodes:
            requests += [(parent, entry) for parent in _parents_sharing(entry, node, nodes)]
        for key, field in requests:
            wanted.put(key, [*wanted.get(key, ()), field], line)
            if not field:
                whole.add(key)
    wanted.update({key: [] for key in whole})
    node["share_input"] = wanted


def _parents_sharing(field: str, node: YamlMap, nodes: dict[str, YamlMap]) -> list[str]:
    parents = (str(edge.get("agent")) for _, edge in maps_at(node, "depends_on.*"))
    return [
        parent
        for parent in parents
        if parent in nodes and field in (wrap_in_list(nodes[parent], "share_output") or [field])
    ]


def _respell_environment(root: YamlMap) -> None:
    for _, workflow in maps_at(root, "workflow"):
        if not isinstance(workflow.get("env"), YamlList):
            continue
        expand_names(workflow, "env", "name")
        required, defaults = YamlList(), YamlMap()
        for variable, line in workflow["env"].entries():
            is_map = isinstance(variable, YamlMap)
            if is_map and (default := variable.pop("default", None)) is not None:
                defaults.put(str(variable.get("name")), default, line)
            elif not is_map or as_boolean(variable.pop("required", True)):
                required.put(variable, line)
        workflow["env"] = YamlMap.of(workflow.lines["env"], required=required, defaults=defaults)


def _respell_small_values(root: YamlMap) -> None:
    for _, budget in maps_at(root, "orchestration.run_budget"):
        if isinstance(budget.get("enabled_limits"), str):
            wrap_in_list(budget, "enabled_limits")
    for _, bus in maps_at(root, "communication.bus"):
        if (persists := as_boolean(bus.get("persistence"))) is not None:
            bus["persistence"] = "run" if persists else "none"
    for _, dependencies in maps_at(root, "workflow.dependencies"):
        packages = wrap_in_list(dependencies, "python")
        for index, package in enumerate(packages):
            if isinstance(package, YamlMap):
                version = str(package.get("version") or "")
                packages[index] = f"{package.get('name')}{'==' if version[:1].isdigit() else ''}{version}"
    for _, logging in maps_at(root, "observability.logging"):
        if switches := [key for key in logging if key.startswith("log_")]:
            gathered = YamlMap()
            for key in switches:
                gathered.put(key.removeprefix("log_"), logging.pop(key), logging.lines[key], spelling=key)
            logging.put("log", gathered, logging.lines[switches[0]], spelling="")


def _replace_undefined_choices(source: Source) -> None:
    for path, sharing in maps_at(source.root, "state.sharing"):
        if as_choice(sharing.get("strategy")) == "merge":
            sharing["strategy"] = "full"
            message = "AWP defines no sharing strategy `merge`; it is read as `full`."
            source.at(*path, "strategy").warn(rule_names.VALUE, message, "Write `full`.")
    for path, metric in maps_at(source.root, "observability.evaluation.metrics.*"):
        kind = as_choice(str(metric.get("kind")))
        if kind in SPECIFICATION_METRICS:
            metric["kind"] = SPECIFICATION_METRICS[kind]
            source.at(*path, "kind").warn(
                rule_names.METRIC_KIND,
                f"The specification's metric kind `{kind}` is read as `{metric['kind']}`.",
                f"Write one of {', '.join(get_args(MetricKind))}.",
            )
