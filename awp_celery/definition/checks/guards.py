"""Warns of guards that the workflow's own files show to be off, or to apply to nobody."""

from collections.abc import Sequence
from fnmatch import fnmatchcase

from awp_celery.definition.checks.graph import GRAPH
from awp_celery.definition.files.agent_folder import agent_folder_names
from awp_celery.definition.models.manifest import Manifest
from awp_celery.definition.models.orchestration import RunBudget
from awp_celery.definition.models.security import AccessControl, AccessRule
from awp_celery.definition.syntax import rule_names
from awp_celery.definition.syntax.problems import suggest
from awp_celery.definition.syntax.report import Source
from awp_celery.definition.workflow import Workflow

_SHARING = ("state", "sharing")


def check_guards_are_on(manifest: Manifest, source: Source) -> None:
    """Warn of each guard that the manifest holds but leaves switched off."""
    if budget := manifest.orchestration.run_budget:
        _check_caps(budget, source)
    for key in ("access_control", "rate_limit", "circuit_breaker"):
        written = getattr(manifest.security, key).model_fields_set
        # `enabled: false` is a choice. A section without the key is an oversight.
        if written and "enabled" not in written:
            place = source.at("security", key)
            place.warn(
                rule_names.IDLE_GUARD, f"`{place.key}` is off, so nothing in it acts.", "Add `enabled: true`."
            )
    _check_strategy(manifest, source)


def check_guards_reach(workflow: Workflow, source: Source) -> None:
    """Warn of each rule that misses its target. This needs the whole workflow, with its agents and subworkflows."""
    _check_shared_by_rules(workflow, source)
    if workflow.manifest.security.access_control.enabled:
        _check_ruled_agents(workflow, source)
        _check_subworkflows_are_ruled(workflow, source)


def _check_caps(budget: RunBudget, source: Source) -> None:
    for cap in sorted(budget.model_fields_set - {"enabled_limits", *budget.enabled_limits}):
        source.at("orchestration", "run_budget", cap).warn(
            rule_names.IDLE_GUARD,
            f"The cap `{cap}` does not act, because `enabled_limits` leaves it out.",
            "Add it there, or remove `enabled_limits`.",
        )


def _check_strategy(manifest: Manifest, source: Source) -> None:
    sharing = manifest.state.sharing
    if manifest.orchestration.engine == "delegation_loop":
        if sharing.rules or sharing.strategy == "isolated":
            key = "rules" if sharing.rules else "strategy"
            place = source.at(*_SHARING, key)
            message = f"`{place.key}` does not act in a delegation loop, whose workers see all of the state."
            place.warn(rule_names.IDLE_GUARD, message, "List what they must not see under `never_share`.")
    elif sharing.rules and sharing.strategy != "selective":
        message = f"The sharing rules do not act under the strategy `{sharing.strategy}`."
        source.at(*_SHARING, "rules").warn(rule_names.IDLE_GUARD, message, "Set `strategy: selective`.")


def _check_shared_by_rules(workflow: Workflow, source: Source) -> None:
    for index, rule in enumerate(workflow.manifest.state.sharing.rules):
        agent = workflow.agents.get(rule.from_agent)
        declared = agent.declared_fields if agent else set()
        if not declared:
            continue
        for position, field in enumerate(rule.fields):
            if field not in declared and field not in ("*", "confidence", "error"):
                source.at(*_SHARING, "rules", index, "fields", position).warn(
                    rule_names.IDLE_GUARD,
                    f"This rule shares `{field}`, which the contract of `{rule.from_agent}` does not have.",
                    suggest(field, declared, "Add it to the contract, or remove it here."),
                )


def _check_ruled_agents(workflow: Workflow, source: Source) -> None:
    # An agent that no node uses can still be added or spawned, by the name of its folder.
    folders = agent_folder_names(workflow.bundle)
    agent_ids = [agent.id for agent in workflow.agent_folders.values()]
    known = {*workflow.nodes, *folders, *agent_ids}
    for index, rule in enumerate(workflow.manifest.security.access_control.rules):
        if rule.agent == "*" or any(fnmatchcase(name, rule.agent) for name in known):
            continue
        message = f"The access rule for `{rule.agent}` matches no agent of this workflow"
        if workflow.has_loop:
            message += ", so it acts only if a manager gives a worker such an id."
            remedy = 'For every worker, use `"*"` or `worker_policy.enforced.forbidden_tools`.'
        else:
            message += ", so it does not act."
            remedy = "Name a node or an agent."
        place = source.at("security", "access_control", "rules", index, "agent")
        place.warn(rule_names.IDLE_GUARD, message, suggest(rule.agent, known, remedy))


def _check_subworkflows_are_ruled(workflow: Workflow, source: Source) -> None:
    control = workflow.manifest.security.access_control
    for index, node in enumerate(workflow.nodes.values()):
        inner = workflow.inner.get(node.id)
        # An embedded loop has the workflow's own rules. It misses only those that pick its node out by name.
        is_picked_out = any(rule.agent != "*" and fnmatchcase(node.id, rule.agent) for rule in control.rules)
        if node.type == "delegation_loop" and not is_picked_out:
            continue
        if inner and not _is_as_strict(inner.manifest.security.access_control, control, node.id):
            source.at(*GRAPH, index).warn(
                rule_names.IDLE_GUARD,
                f"`security.access_control` does not reach the agents in the subworkflow of `{node.id}`.",
                'Repeat its rules in an `access_control` of the subworkflow, for the agent `"*"`.',
            )


def _is_as_strict(inner: AccessControl, outer: AccessControl, node_id: str) -> bool:
    """Whether every agent of a subworkflow is denied all that the outer rules deny to its node."""
    wanted = [rule for rule in outer.rules if fnmatchcase(node_id, rule.agent)]
    inner_rules = inner.rules if inner.enabled else ()
    for_all = [rule for rule in inner_rules if rule.agent == "*"]
    if not _covers(_denied(for_all), _denied(wanted)):
        return False
    if not _narrows(outer, wanted):
        return True
    return inner.enabled and _narrows(inner, for_all) and _covers(_allowed(wanted), _allowed(inner.rules))


def _narrows(control: AccessControl, applying: Sequence[AccessRule]) -> bool:
    """Whether an agent under these rules may use only the tools that are allowed to it by name."""
    return control.default_policy == "deny" or any(rule.allowed_tools is not None for rule in applying)


def _allowed(applying: Sequence[AccessRule]) -> list[str]:
    names: list[str] = []
    for rule in applying:
        names.extend(rule.allowed_tools or ())
    return names


def _denied(applying: Sequence[AccessRule]) -> list[str]:
    names: list[str] = []
    for rule in applying:
        names.extend(rule.deny_tools)
    return names


def _covers(patterns: list[str], names: list[str]) -> bool:
    """Whether each of the names matches at least one of the patterns."""
    return all(any(fnmatchcase(name, pattern) for pattern in patterns) for name in names)
