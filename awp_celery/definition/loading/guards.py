"""Lists the guards that name a tool or a field, each with where it was written.

Whether such a name exists is decided later, since a worker may have tools, and a run may have state, that the
folder does not show.
"""

from collections.abc import Iterable, Iterator

from awp_celery.definition.checks.graph import GRAPH
from awp_celery.definition.models.agent_file import AgentFile
from awp_celery.definition.models.delegation import DelegationLoop
from awp_celery.definition.models.manifest import Manifest
from awp_celery.definition.models.security import Security
from awp_celery.definition.syntax import rule_names
from awp_celery.definition.syntax.document import KeyPath
from awp_celery.definition.syntax.problems import Problem
from awp_celery.definition.syntax.report import Source
from awp_celery.definition.workflow import Guard, GuardKind


def manifest_guards(manifest: Manifest, source: Source) -> Iterator[Guard]:
    """The guards in a manifest, without those in a section that is switched off."""
    yield from _security_guards(manifest.security, source)
    sharing = manifest.state.sharing
    path = ("state", "sharing")
    yield from _listed("private field", sharing.never_share, source, *path, "never_share")
    yield from _listed("private field", sharing.sensitive_fields, source, *path, "sensitive_fields")
    orchestration = manifest.orchestration
    yield from _loop_guards(orchestration.delegation_loop, source, ("orchestration", "delegation_loop"))
    for index, node in enumerate(orchestration.graph):
        if node.config:
            yield from _loop_guards(node.config, source, (*GRAPH, index, "config"))


def agent_guards(file: AgentFile, source: Source) -> Iterator[Guard]:
    """The guards in an agent's file. Grants count only where they are switched on."""
    tools = file.capabilities.tools
    code_mode = file.capabilities.codemode
    if tools.enabled:
        yield from _listed("grant", tools.allowed, source, "capabilities", "tools", "allowed")
    yield from _listed("denial", tools.denied, source, "capabilities", "tools", "denied")
    for name in tools.overrides:
        yield _guard("limit", name, source, ("capabilities", "tools", "overrides", name))
    if code_mode.enabled:
        path = ("capabilities", "codemode", "sdk_surface")
        yield from _listed("grant", code_mode.sdk_surface.include, source, *path, "include")
        yield from _listed("denial", code_mode.sdk_surface.exclude, source, *path, "exclude")


def warning_about(guard: Guard, message: str, remedy: str) -> Problem:
    """A warning, at the guard's own line, that it would not act."""
    return Problem("warning", guard.file, guard.line, rule_names.IDLE_GUARD, message, remedy)


def _security_guards(security: Security, source: Source) -> Iterator[Guard]:
    yield from _listed("approval", security.approval.tools, source, "security", "approval", "tools")
    if security.access_control.enabled:
        for index, rule in enumerate(security.access_control.rules):
            path = ("security", "access_control", "rules", index)
            yield from _listed("denial", rule.deny_tools, source, *path, "deny_tools")
            yield from _listed("grant", rule.allowed_tools or (), source, *path, "allowed_tools")
    per_tool = security.rate_limit.per_tool
    if security.rate_limit.enabled and isinstance(per_tool, dict):
        for name in per_tool:
            if name != "max_calls_per_minute":  # that key throttles every tool that is not listed
                yield _guard("limit", name, source, ("security", "rate_limit", "per_tool", name))


def _loop_guards(loop: DelegationLoop, source: Source, path: KeyPath) -> Iterator[Guard]:
    yield from _listed(
        "forbidden key", loop.forbidden_inheritance_keys, source, *path, "forbidden_inheritance_keys"
    )
    enforced = loop.worker_policy.enforced
    if "forbidden_tools" in enforced.model_fields_set:
        path = (*path, "worker_policy", "enforced", "forbidden_tools")
        yield from _listed("denial", enforced.forbidden_tools, source, *path)


def _listed(kind: GuardKind, names: Iterable[str], source: Source, *path: str | int) -> Iterator[Guard]:
    return (_guard(kind, name, source, (*path, index)) for index, name in enumerate(names))


def _guard(kind: GuardKind, name: str, source: Source, path: KeyPath) -> Guard:
    file = "/".join([*source.report.folders, source.name])
    return Guard(kind, name, file, source.at(*path).line)
