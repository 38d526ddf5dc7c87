"""Which tools an agent may call. Pure: it is asked again at every call."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase, translate
from functools import lru_cache
from typing import Any

from awp_celery.definition.models.capabilities import CodeMode, Sandbox, Tools
from awp_celery.definition.workflow import Agent, Workflow

CODE_TOOL = "code.execute"
CREATION_TOOLS = "tools.*"
TEAM_TOOLS = "team.*"
REPORTING_TOOLS = ("driver.report", "driver.ask")
FORBIDDEN = "worker_policy's forbidden_tools"
_GROWING_TOOLS = (TEAM_TOOLS, "workflow.*")
_DRIVER_ROUNDS = 100
_WORKER_DEFAULTS = (CODE_TOOL, "file.read", "file.write", "file.list")
_INBOX_TOOLS = ("inbox.receive", "inbox.ack", "inbox.nack", "topic.follow", "topic.unfollow", "topic.emit")
# Not part of "all tools": an agent has to name them.
_OPT_IN = (*_GROWING_TOOLS, *_INBOX_TOOLS, "trace.read", "driver.*", "repo.fact", CREATION_TOOLS)
_CODE_MODE_ROUNDS, _AGENT_ROUNDS, _WORKER_ROUNDS = 15, 10, 5


def matches(name: str, patterns: Iterable[str]) -> bool:
    return _any_of(tuple(patterns)).match(name) is not None


@lru_cache(maxsize=256)
def _any_of(patterns: tuple[str, ...]) -> re.Pattern[str]:
    """One expression, as each step tries every tool against several lists."""
    return re.compile("|".join(map(translate, patterns)) or "(?!)")


@dataclass(frozen=True, slots=True)
class Grant:
    allowed: tuple[str, ...] = ()
    # By who said so. Each beats `allowed`.
    denied: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    # `security.access_control` narrows the rest to these.
    within: tuple[str, ...] | None = None
    rounds: int = 1
    options: Tools = field(default_factory=Tools)
    code_mode: CodeMode = field(default_factory=CodeMode)
    sandbox: Sandbox = field(default_factory=Sandbox)
    repair_attempts: int = 0
    # Only tools that change nothing, whatever else is granted.
    read_only: bool = False
    # Whoever added this agent narrowed it to these.
    asked: tuple[str, ...] | None = None

    def refusal(self, name: str) -> str | None:
        for source, patterns in self.denied.items():
            if matches(name, patterns):
                return f"{name} is denied by {source}."
        named = [pattern for pattern in self.allowed if pattern not in ("*", "*.*")]
        if not matches(name, named if matches(name, _OPT_IN) else self.allowed):
            return f"{name} is not among the tools you were granted."
        if self.asked is not None and not matches(name, self.asked):
            return f"{name} is not among the tools you were lent."
        if self.within is not None and not matches(name, self.within):
            return f"{name} is denied by security.access_control."
        return None

    def may_use_namespace(self, namespace: str) -> bool:
        return any(fnmatchcase(namespace, pattern.partition(".")[0]) for pattern in self.allowed)

    def in_sdk(self, name: str) -> bool:
        surface = self.code_mode.sdk_surface
        included = surface.mode == "auto" or matches(name, (*surface.include, CREATION_TOOLS))
        return (
            self.code_mode.enabled and name != CODE_TOOL and included and not matches(name, surface.exclude)
        )


def for_agent(
    workflow: Workflow, agent: Agent, caller: str, custom: Iterable[str], operator_denied: Iterable[str]
) -> Grant:
    capabilities = agent.file.capabilities
    tools, code_mode = capabilities.tools, capabilities.codemode
    allowed = [*(tools.allowed or ["*"])] if tools.enabled else []
    config = workflow.manifest.custom_tools
    if tools.enabled and config.auto_inject and "auto_inject" in config.model_fields_set:
        allowed += custom
    creates = code_mode.enabled and code_mode.tool_creation and workflow.manifest.dynamic_tools.enabled
    code_mode = code_mode.model_copy(update={"tool_creation": creates})
    rounds = max(tools.max_calls, _CODE_MODE_ROUNDS if code_mode.enabled else _AGENT_ROUNDS)
    sandbox = capabilities.sandbox if capabilities.sandbox.model_fields_set else workflow.manifest.sandbox
    grant = Grant(
        tuple(allowed), {"its `denied` list": tools.denied}, None, rounds, tools, code_mode, sandbox
    )
    return _finished(_in_role(grant, agent.file.runtime.role), workflow, (caller, agent.id), operator_denied)


def _in_role(grant: Grant, role: str | None) -> Grant:
    if role == "driver":
        return replace(grant, allowed=(*grant.allowed, TEAM_TOOLS), rounds=max(grant.rounds, _DRIVER_ROUNDS))
    if role == "worker":
        return replace(grant, denied={**grant.denied, "its role: a worker cannot spawn": _GROWING_TOOLS})
    if role == "analyst":
        return Grant(("trace.read",), rounds=grant.rounds, asked=("trace.read",))
    return grant


def shared_memory_tools(workflow: Workflow) -> tuple[str, ...]:
    loop = workflow.loop
    board = ("board.post", "board.read") if loop and loop.blackboard_enabled else ()
    return (*board, "digest.fetch") if loop and loop.digest_enabled else board


def for_worker(workflow: Workflow, envelope: Mapping[str, Any], operator_denied: Iterable[str]) -> Grant:
    assert workflow.loop is not None
    policy = workflow.loop.worker_policy
    asked = envelope.get("codemode", {})
    chosen = {
        name: asked[name]
        for name in ("enabled", "tool_creation")
        if name in asked and f"codemode.{name}" in policy.manager_controlled
    }
    allowed: tuple[str, ...] = _WORKER_DEFAULTS if chosen.get("enabled", True) else _WORKER_DEFAULTS[1:]
    if "tools_allowed" in policy.manager_controlled:
        allowed = (*envelope.get("tools_allowed", allowed), *envelope.get("required_tool_invocations", ()))
    if "tools_allowed" not in policy.manager_controlled or envelope.get("tools_allowed", True):
        allowed += shared_memory_tools(workflow)
    codes = chosen.get("enabled", matches(CODE_TOOL, allowed))
    dynamic = workflow.manifest.dynamic_tools
    generation_on = dynamic.enabled or "enabled" not in dynamic.model_fields_set
    most_tools = policy.enforced.codemode.max_tools_per_worker
    usual_namespace = dynamic.allowed_namespaces[0].name if dynamic.allowed_namespaces else "dynamic"
    code_mode = CodeMode(
        enabled=codes,
        tool_creation=generation_on and chosen.get("tool_creation", codes),
        tool_creation_namespace=asked.get("tool_creation_namespace", usual_namespace),
        max_tools=min(asked.get("max_tools", most_tools), most_tools),
    )
    forbidden = policy.enforced.forbidden_tools
    if matches("shell.execute", forbidden):
        forbidden += ("terminal.execute",)  # the same shell under another name
    limits = policy.enforced.sandbox
    enforced = {
        "type": limits.type,
        "max_memory_mb": limits.max_memory_mb,
        "max_cpu_seconds": limits.max_cpu_seconds,
    }
    network = workflow.manifest.sandbox.network.model_copy(update={"enabled": limits.network})
    sandbox = workflow.manifest.sandbox.model_copy(
        update={**enforced, "network": network, "network_access": limits.network}
    )
    rounds = _CODE_MODE_ROUNDS if codes else _WORKER_ROUNDS
    grant = Grant(
        allowed,
        {FORBIDDEN: forbidden, "its role: a worker cannot spawn": (TEAM_TOOLS,)},
        None,
        rounds,
        Tools(),
        code_mode,
        sandbox,
    )
    grant = _finished(grant, workflow, (envelope["worker_id"],), operator_denied)
    return replace(
        grant, repair_attempts=min(asked.get("repair_attempts", grant.repair_attempts), grant.repair_attempts)
    )


def _finished(
    grant: Grant, workflow: Workflow, names: Iterable[str], operator_denied: Iterable[str]
) -> Grant:
    code_mode, allowed = grant.code_mode, grant.allowed
    denied = {"the operator": tuple(operator_denied), **grant.denied}
    if code_mode.enabled:
        allowed += (CODE_TOOL,)
    spaces = [space.name for space in workflow.manifest.dynamic_tools.allowed_namespaces]
    if not code_mode.tool_creation:
        denied["the workflow, which has tool creation off here"] = (CREATION_TOOLS,)
    else:
        # Only a namespace kept for generated tools, or naming one would grant the built-in tools in it.
        own = [f"{space}.*" for space in spaces if space == code_mode.tool_creation_namespace]
        allowed += (CREATION_TOOLS, *own)
    control, within = workflow.manifest.security.access_control, None
    if control.enabled:
        rules = [rule for rule in control.rules if any(fnmatchcase(name, rule.agent) for name in names)]
        denied["security.access_control"] = tuple(name for rule in rules for name in rule.deny_tools)
        lists = [rule.allowed_tools for rule in rules if rule.allowed_tools is not None]
        if lists or control.default_policy == "deny":
            within = tuple(name for listed in lists for name in listed)
    repairs = workflow.manifest.dynamic_tools.repair_attempts
    return replace(grant, allowed=allowed, denied=denied, within=within, repair_attempts=repairs)
