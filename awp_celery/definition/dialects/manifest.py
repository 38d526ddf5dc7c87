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
    ("observability.tracing", "export_path", "export.path"),
    ("observability.tracing", "export_format", "export.format"),
    ("observability.metrics", "export_path", "export.path"),
    ("observability.metrics", "export_format", "export.format"),
    ("observability.audit", "export_path", "export.path"),
    ("observability.audit", "export_format", "export.format"),
)
# Moves within each node of the graph: the other spelling, and the key that the models read.
NODE_MOVES = (
    ("on_error", "on_failure"),
    ("loop.type", "loop.mode"),
    ("loop.condition", "loop.until_condition"),
    ("fan_out.source", "fan_out.source_field"),
    ("fan_out.fan_in", "fan_in"),
    ("fan_in.strategy", "fan_out.aggregation"),
    ("fan_in.target_field", "fan_out.target_field"),
)
# Lists whose items may be bare names: the section, the list's key, and the key that a bare name goes under.
NAME_LISTS = (
    ("workflow.env", "required", "name"),
    ("workflow.dependencies", "tools", "package"),
    ("workflow.dependencies", "workflows", "name"),
    ("workflow.dependencies", "skills", "name"),
    ("dynamic_tools", "allowed_namespaces", "name"),
)
# The sections of a node that the specification has no `enabled` flag for, with the keys that mark its dialect.
_ON_WHEN_WRITTEN = {"loop": ("type", "condition"), "fan_out": ("source", "variable", "fan_in")}
# The specification's kinds of metric, and what each is read as.
SPECIFICATION_METRICS: dict[object, str] = {
    "llm_rubric": "rubric_judge",
    "deterministic": "deterministic_test",
    "schema": "deterministic_assertion",
    "budget": "budget_utility",
    "policy": "policy_score",
}


def respell_manifest(source: Source) -> None:
    """Edit a manifest's document in place, so that every key is where the models read it."""
    root = source.root
    _respell_continue(root)
    _respell_environment(root)
    for pattern, key, name_key in NAME_LISTS:
        for _, section in maps_at(root, pattern):
            expand_names(section, key, name_key)
    _respell_rate_limiting(source)
    apply_moves(source, MOVES)
    _respell_tool_rates(source)
    nodes = list(maps_at(root, _NODE))
    by_id = {str(node.get("id")): node for _, node in nodes}
    for path, node in nodes:
        _respell_node(source, path, node)
        _respell_share_input(node, by_id)
    _respell_enabled_limits(root)
    _respell_bus_persistence(root)
    _respell_python_packages(root)
    _gather_log_switches(root)
    _replace_merge_strategy(source)
    _replace_metric_kinds(source)
    respell_memory(source)
    respell_sandbox(source, "sandbox")
    respell_custom_tools(source, "custom_tools")


def _respell_continue(root: YamlMap) -> None:
    """The dialects mean different things by `continue`. Under the specification's `on_error`, it skips dependents."""
    for pattern in (_EXECUTION, f"{_EXECUTION}.error_handling", _NODE):
        for _, section in maps_at(root, pattern):
            if as_choice(section.get("on_error")) == "continue":
                section["on_error"] = "skip_dependents"


def _respell_rate_limiting(source: Source) -> None:
    """Turn on rate limits in the specification's dialect, which has no `enabled` and counts an agent's model calls."""
    for path, limits in maps_at(source.root, "security.rate_limiting"):
        written = [key for key in ("per_agent", "per_tool") if isinstance(limits.get(key), YamlMap)]
        if "enabled" in limits or not written:
            continue
        line = limits.lines[written[0]]
        limits.put("enabled", True, line)
        if not limits.keys() & {"max_calls_per_minute", "max_per_minute"}:
            limits.put("max_calls_per_minute", 0, line)  # this dialect has no default for the whole workflow
        for agent_path, per_agent in maps_at(limits, "per_agent", path):
            if "max_llm_calls_per_minute" not in per_agent:
                move(source, agent_path, per_agent, "max_calls_per_minute", "max_llm_calls_per_minute")


def _respell_tool_rates(source: Source) -> None:
    """Put the tools that the specification lists under `per_tool.overrides` straight under `per_tool`."""
    for _, per_tool in maps_at(source.root, "security.rate_limit.per_tool"):
        overrides = per_tool.get("overrides")
        if overrides is None:
            per_tool.pop("overrides", None)
        elif isinstance(overrides, YamlMap):
            del per_tool["overrides"]
            for tool, rate in overrides.items():
                per_tool.put(tool, rate, overrides.lines[tool], spelling=f"overrides.{tool}")


def _respell_node(source: Source, path: KeyPath, node: YamlMap) -> None:
    enabled = node.get("enabled")
    if isinstance(enabled, str) and as_boolean(enabled) is None:  # it is a condition
        move(source, path, node, "enabled", "when")
    if isinstance(node.get("retry"), YamlMap):
        move(source, path, node, "retry", "retry_rules")
    _enable_written_sections(node)
    for old, new in NODE_MOVES:
        if old.partition(".")[0] in node:
            move(source, path, node, old, new)
    _respell_when(node)
    expand_names(node, "depends_on", "agent")
    for edge_path, edge in maps_at(node, "depends_on.*", path):
        _respell_edge(source, edge_path, edge)


def _enable_written_sections(node: YamlMap) -> None:
    """Turn on a loop or fan-out that is in the specification's dialect, where writing the section is enough."""
    for key, telling_keys in _ON_WHEN_WRITTEN.items():
        section = node.get(key)
        if not isinstance(section, YamlMap) or "enabled" in section:
            continue
        if any(each in section for each in telling_keys):
            section.put("enabled", True, node.lines[key])


def _respell_edge(source: Source, path: KeyPath, edge: YamlMap) -> None:
    # The specification's edge is the one with `id`. Unless it says otherwise, that node must have succeeded.
    has_expression = edge.get("expr") or edge.get("when")
    if "id" in edge and edge.get("condition") is None and not has_expression:
        edge.put("condition", "success", edge.lines["id"])
    move(source, path, edge, "id", "agent")
    move(source, path, edge, "expr", "when")
    _respell_when(edge)


def _respell_when(section: YamlMap) -> None:
    """Read a boolean `when` as the expression `True` or `False`, and an empty one as no condition."""
    truth = as_boolean(section.get("when"))
    if truth is not None:
        section["when"] = str(truth)
    elif section.get("when") == "":
        section["when"] = None


def _respell_share_input(node: YamlMap, nodes: dict[str, YamlMap]) -> None:
    """Turn the specification's list of names into a map from each state entry to the fields that are wanted.

    A name is `agent`, `agent.field`, or a bare field, which may be the state's or a dependency's.
    """
    if not isinstance(node.get("share_input"), YamlList | str):
        return
    names = wrap_in_list(node, "share_input")
    if not all(isinstance(name, str) for name in names):
        return
    wanted = YamlMap()
    whole = set()  # the entries that are asked for whole, which the models write as an empty list of fields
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
    """The node's dependencies that may share this field: those that list it in `share_output`, or list nothing."""
    parents = []
    for _, edge in maps_at(node, "depends_on.*"):
        parent = str(edge.get("agent"))
        if parent not in nodes:
            continue
        shared = wrap_in_list(nodes[parent], "share_output")
        if not shared or field in shared:
            parents.append(parent)
    return parents


def _respell_environment(root: YamlMap) -> None:
    """Sort a list of variables under `workflow.env` into those that are required and those with a default."""
    for _, workflow in maps_at(root, "workflow"):
        if not isinstance(workflow.get("env"), YamlList):
            continue
        expand_names(workflow, "env", "name")
        required = YamlList()
        defaults = YamlMap()
        for variable, line in workflow["env"].entries():
            if not isinstance(variable, YamlMap):
                required.put(variable, line)  # reported later, as a wrong value
                continue
            default = variable.pop("default", None)
            if default is not None:
                defaults.put(str(variable.get("name")), default, line)
            elif as_boolean(variable.pop("required", True)):
                required.put(variable, line)
        workflow["env"] = YamlMap.of(workflow.lines["env"], required=required, defaults=defaults)


def _respell_enabled_limits(root: YamlMap) -> None:
    for _, budget in maps_at(root, "orchestration.run_budget"):
        if isinstance(budget.get("enabled_limits"), str):
            wrap_in_list(budget, "enabled_limits")


def _respell_bus_persistence(root: YamlMap) -> None:
    for _, bus in maps_at(root, "communication.bus"):
        persists = as_boolean(bus.get("persistence"))
        if persists is not None:
            bus["persistence"] = "run" if persists else "none"


def _respell_python_packages(root: YamlMap) -> None:
    """Write each `{name, version}` as pip would have it, such as `numpy==2.1` or `numpy>=2`."""
    for _, dependencies in maps_at(root, "workflow.dependencies"):
        packages = wrap_in_list(dependencies, "python")
        for index, package in enumerate(packages):
            if isinstance(package, YamlMap):
                version = str(package.get("version") or "")
                operator = "==" if version[:1].isdigit() else ""
                packages[index] = f"{package.get('name')}{operator}{version}"


def _gather_log_switches(root: YamlMap) -> None:
    """Put the keys that start with `log_`, whose names are the author's choice, into one map called `log`."""
    for _, logging in maps_at(root, "observability.logging"):
        switches = [key for key in logging if key.startswith("log_")]
        if not switches:
            continue
        gathered = YamlMap()
        for key in switches:
            gathered.put(key.removeprefix("log_"), logging.pop(key), logging.lines[key], spelling=key)
        logging.put("log", gathered, logging.lines[switches[0]], spelling="")


def _replace_merge_strategy(source: Source) -> None:
    for path, sharing in maps_at(source.root, "state.sharing"):
        if as_choice(sharing.get("strategy")) == "merge":
            sharing["strategy"] = "full"
            message = "AWP defines no sharing strategy `merge`; it is read as `full`."
            source.at(*path, "strategy").warn(rule_names.VALUE, message, "Write `full`.")


def _replace_metric_kinds(source: Source) -> None:
    for path, metric in maps_at(source.root, "observability.evaluation.metrics.*"):
        kind = as_choice(str(metric.get("kind")))
        if kind in SPECIFICATION_METRICS:
            metric["kind"] = SPECIFICATION_METRICS[kind]
            source.at(*path, "kind").warn(
                rule_names.METRIC_KIND,
                f"The specification's metric kind `{kind}` is read as `{metric['kind']}`.",
                f"Write one of {', '.join(get_args(MetricKind))}.",
            )
