"""Which tools an agent may call, and how it may run code.

`for_agent` builds the `Grant` of an agent that has a file, and `for_delegate` that of a delegate from its envelope.
Both then apply what the operator and the workflow say for everyone. All of this is pure, and the grant is asked again
at every call.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import field
from fnmatch import fnmatchcase, translate
from functools import lru_cache

from awp_celery.definition.models.capabilities import CodeMode, Sandbox, Tools
from awp_celery.definition.models.delegation import DelegatePolicy
from awp_celery.definition.workflow import Agent, Workflow
from awp_celery.read_only import read_only, replace
from awp_celery.runlog.loop_inputs import CodeModeRequest, Envelope

CODE_TOOL = "code.execute"
READ_TOOL = "file.read"
READING_TOOLS = (READ_TOOL, "file.list")
CREATION_TOOLS = "tools.*"
TEAM_TOOLS = "team.*"
REPORTING_TOOLS = ("driver.report", "driver.ask")
_GROWING_TOOLS = (TEAM_TOOLS, "workflow.*")
_FILE_TOOLS = ("file.read", "file.write", "file.list")
_INBOX_TOOLS = ("inbox.receive", "inbox.ack", "inbox.nack", "topic.follow", "topic.unfollow", "topic.emit")
# These are not part of "all tools": an agent has to name them.
_OPT_IN = (*_GROWING_TOOLS, *_INBOX_TOOLS, "trace.read", "driver.*", "repo.fact", CREATION_TOOLS)

# Who denied a tool, as a refusal words it.
FORBIDDEN = "worker_policy's forbidden_tools"
_CANNOT_SPAWN = "its role: a worker cannot spawn"

# How many turns of tool calls each sort of agent has.
_DELEGATE_TURNS = 5
_READING_TURNS = 5
_AGENT_TURNS = 10
_CODE_MODE_TURNS = 15
_DRIVER_TURNS = 100


def matches(name: str, patterns: Iterable[str]) -> bool:
    """Whether a tool's name matches one of these shell-style patterns."""
    return _any_of(tuple(patterns)).match(name) is not None


@lru_cache(maxsize=256)
def _any_of(patterns: tuple[str, ...]) -> re.Pattern[str]:
    """The patterns as one cached expression, because each step tries every tool against several lists."""
    matches_nothing = "(?!)"
    return re.compile("|".join(map(translate, patterns)) or matches_nothing)


@read_only
class Grant:
    """What one agent may do with tools. Each list holds patterns. The empty grant allows nothing."""

    allowed: tuple[str, ...] = ()
    # By who said so. Each beats `allowed`.
    denied: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    # `security.access_control` narrows the rest to these.
    within: tuple[str, ...] | None = None
    # How many turns of its conversation may call tools.
    tool_turns: int = 1
    options: Tools = field(default_factory=Tools)
    code_mode: CodeMode = field(default_factory=CodeMode)
    sandbox: Sandbox = field(default_factory=Sandbox)
    # How often it is asked to mend a tool that it has written.
    repair_attempts: int = 0
    # It may use only tools that change nothing, whatever else is granted.
    read_only: bool = False
    # Whoever added this agent narrowed it to these.
    asked: tuple[str, ...] | None = None
    # It can do without these. Past `max_tool_calls` they are refused, and its answer still counts as whole.
    dispensable: tuple[str, ...] = ()

    def refusal(self, name: str) -> str | None:
        """Why the agent may not call this tool, or None if it may."""
        for source, patterns in self.denied.items():
            if matches(name, patterns):
                return f"{name} is denied by {source}."
        allowed: Sequence[str] = self.allowed
        if matches(name, _OPT_IN):
            allowed = [pattern for pattern in allowed if pattern not in ("*", "*.*")]
        if not matches(name, allowed):
            return f"{name} is not among the tools you were granted."
        if self.asked is not None and not matches(name, self.asked):
            return f"{name} is not among the tools you were lent."
        if self.within is not None and not matches(name, self.within):
            return f"{name} is denied by security.access_control."
        return None

    def may_use_namespace(self, namespace: str) -> bool:
        """Whether any allowed pattern could match a tool in this namespace."""
        return any(fnmatchcase(namespace, pattern.partition(".")[0]) for pattern in self.allowed)

    def in_sdk(self, name: str) -> bool:
        """Whether the tool is offered to the code that the agent runs."""
        if not self.code_mode.enabled or name == CODE_TOOL:
            return False
        surface = self.code_mode.sdk_surface
        is_included = surface.mode == "auto" or matches(name, (*surface.include, CREATION_TOOLS))
        return is_included and not matches(name, surface.exclude)


# An agent that has a file.


def for_agent(
    workflow: Workflow, agent: Agent, caller: str, custom: Iterable[str], operator_denied: Iterable[str]
) -> Grant:
    """The grant that the agent's file asks for.

    `caller` is the name that rules of access control know it by, besides its id. `custom` names the workflow's own
    tools.
    """
    manifest = workflow.manifest
    capabilities = agent.file.capabilities
    tools = capabilities.tools
    allowed: list[str] = []
    if tools.enabled:
        allowed += tools.allowed or ["*"]
        if manifest.custom_tools.auto_inject and "auto_inject" in manifest.custom_tools.model_fields_set:
            allowed += custom
    code_mode = capabilities.codemode
    creates_tools = code_mode.enabled and code_mode.tool_creation and manifest.dynamic_tools.enabled
    if code_mode.tool_creation != creates_tools:
        code_mode = code_mode.model_copy(update={"tool_creation": creates_tools})
    least_turns = _CODE_MODE_TURNS if code_mode.enabled else _AGENT_TURNS
    has_own_sandbox = bool(capabilities.sandbox.model_fields_set)
    grant = Grant(
        allowed=tuple(allowed),
        denied={"its `denied` list": tools.denied},
        tool_turns=max(tools.max_calls, least_turns),
        options=tools,
        code_mode=code_mode,
        sandbox=capabilities.sandbox if has_own_sandbox else manifest.sandbox,
    )
    grant = _in_role(grant, agent.file.runtime.role)
    return _under_common_rules(grant, workflow, (caller, agent.id), operator_denied)


def _in_role(grant: Grant, role: str | None) -> Grant:
    if role == "driver":
        return replace(
            grant, allowed=(*grant.allowed, TEAM_TOOLS), tool_turns=max(grant.tool_turns, _DRIVER_TURNS)
        )
    if role == "worker":
        return replace(grant, denied={**grant.denied, _CANNOT_SPAWN: _GROWING_TOOLS})
    if role == "analyst":
        return Grant(("trace.read",), tool_turns=grant.tool_turns, asked=("trace.read",))
    return grant


# A manager.


def for_built_in_manager(workflow: Workflow, caller: str, operator_denied: Iterable[str]) -> Grant:
    """A grant that allows nothing, and holds the rules for whatever `with_reading` adds.

    If it stands in for the workflow's own manager, it may not read what that one may not.
    """
    grant = Grant(tool_turns=_READING_TURNS)
    if workflow.manager:
        own = with_reading(for_agent(workflow, workflow.manager, caller, (), ()), most_calls=1)
        refused = tuple(name for name in READING_TOOLS if own.refusal(name))
        grant = replace(grant, denied={"the rules for the workflow's manager": refused})
    return _under_common_rules(grant, workflow, (caller,), operator_denied)


def with_reading(grant: Grant, most_calls: int) -> Grant:
    """The grant with the tools that read the run's files, unless its agent's file turns tools off.

    Every denial still holds. `most_calls` is the cap for an agent that has no other tools and no cap of its own.
    """
    options = grant.options
    is_turned_off = "enabled" in options.model_fields_set and not options.enabled
    if is_turned_off or options.tool_choice == "none":
        return grant
    if not (grant.allowed or options.max_calls):
        options = options.model_copy(update={"max_calls": most_calls})
    return replace(grant, allowed=(*grant.allowed, *READING_TOOLS), options=options)


# A delegate.


def shared_memory_tools(workflow: Workflow) -> tuple[str, ...]:
    """The tools of the board and the digests that the workflow has switched on."""
    loop = workflow.loop
    tools: tuple[str, ...] = ()
    if loop and loop.blackboard_enabled:
        tools += ("board.post", "board.read")
    if loop and loop.digest_enabled:
        tools += ("digest.fetch",)
    return tools


def for_delegate(workflow: Workflow, envelope: Envelope, operator_denied: Iterable[str]) -> Grant:
    """The grant that the envelope asks for, as far as `worker_policy` lets a manager choose."""
    assert workflow.loop is not None
    policy = workflow.loop.worker_policy
    asked = _controlled_code_mode(policy, envelope)
    allowed = _delegate_tools(workflow, policy, envelope, with_code=asked.get("enabled", True))
    runs_code = asked.get("enabled", matches(CODE_TOOL, allowed))
    forbidden = policy.enforced.forbidden_tools
    if matches("shell.execute", forbidden):
        forbidden += ("terminal.execute",)  # It is the same shell under another name.
    grant = Grant(
        allowed=allowed,
        denied={FORBIDDEN: forbidden, _CANNOT_SPAWN: (TEAM_TOOLS,)},
        tool_turns=_CODE_MODE_TURNS if runs_code else _DELEGATE_TURNS,
        code_mode=_delegate_code_mode(workflow, policy, asked, runs_code=runs_code),
        sandbox=_delegate_sandbox(workflow, policy),
    )
    grant = _under_common_rules(grant, workflow, (envelope["worker_id"],), operator_denied)
    asked_repairs = asked.get("repair_attempts", grant.repair_attempts)
    return replace(grant, repair_attempts=min(asked_repairs, grant.repair_attempts))


def _controlled_code_mode(policy: DelegatePolicy, envelope: Envelope) -> CodeModeRequest:
    """The envelope's `codemode`, less the two switches if they are not the manager's to set."""
    asked = envelope.get("codemode", CodeModeRequest()).copy()
    if "codemode.enabled" not in policy.manager_controlled:
        asked.pop("enabled", None)
    if "codemode.tool_creation" not in policy.manager_controlled:
        asked.pop("tool_creation", None)
    return asked


def _delegate_tools(
    workflow: Workflow, policy: DelegatePolicy, envelope: Envelope, *, with_code: bool
) -> tuple[str, ...]:
    usual = (CODE_TOOL, *_FILE_TOOLS) if with_code else _FILE_TOOLS
    if "tools_allowed" not in policy.manager_controlled:
        return (*usual, *shared_memory_tools(workflow))
    chosen = envelope.get("tools_allowed", usual)
    required = envelope.get("required_tool_invocations", ())
    if not chosen:  # A manager that grants no tools does not grant the board either.
        return tuple(required)
    return (*chosen, *required, *shared_memory_tools(workflow))


def _delegate_code_mode(
    workflow: Workflow, policy: DelegatePolicy, asked: CodeModeRequest, *, runs_code: bool
) -> CodeMode:
    dynamic = workflow.manifest.dynamic_tools
    # A delegate may make tools unless the workflow switches that off in so many words.
    may_create = dynamic.enabled or "enabled" not in dynamic.model_fields_set
    usual_namespace = dynamic.allowed_namespaces[0].name if dynamic.allowed_namespaces else "dynamic"
    most_tools = policy.enforced.codemode.max_tools_per_worker
    return CodeMode(
        enabled=runs_code,
        tool_creation=may_create and asked.get("tool_creation", runs_code),
        tool_creation_namespace=asked.get("tool_creation_namespace", usual_namespace),
        max_tools=min(asked.get("max_tools", most_tools), most_tools),
    )


def _delegate_sandbox(workflow: Workflow, policy: DelegatePolicy) -> Sandbox:
    """The workflow's sandbox, with the limits that `worker_policy` enforces."""
    sandbox = workflow.manifest.sandbox
    enforced = policy.enforced.sandbox
    return sandbox.model_copy(
        update={
            "type": enforced.type,
            "max_memory_mb": enforced.max_memory_mb,
            "max_cpu_seconds": enforced.max_cpu_seconds,
            "network": sandbox.network.model_copy(update={"enabled": enforced.network}),
            "network_access": enforced.network,
        }
    )


# What holds for every agent.


def _under_common_rules(
    grant: Grant, workflow: Workflow, names: Sequence[str], operator_denied: Iterable[str]
) -> Grant:
    """The grant with the operator's denials, the tools of its code mode, and access control for these names."""
    dynamic = workflow.manifest.dynamic_tools
    code_mode = grant.code_mode
    allowed = grant.allowed
    denied = {"the operator": tuple(operator_denied), **grant.denied}
    if code_mode.enabled:
        allowed += (CODE_TOOL,)
    if code_mode.tool_creation:
        allowed += (CREATION_TOOLS,)
        # The namespace must be one that is kept for generated tools. Naming another would grant the tools in it.
        for namespace in dynamic.allowed_namespaces:
            if namespace.name == code_mode.tool_creation_namespace:
                allowed += (f"{namespace.name}.*",)
    else:
        denied["the workflow, which has tool creation off here"] = (CREATION_TOOLS,)
    within = None
    if workflow.manifest.security.access_control.enabled:
        denied["security.access_control"], within = _access_control(workflow, names)
    return replace(
        grant, allowed=allowed, denied=denied, within=within, repair_attempts=dynamic.repair_attempts
    )


def _access_control(
    workflow: Workflow, names: Sequence[str]
) -> tuple[tuple[str, ...], tuple[str, ...] | None]:
    """What `security.access_control` denies an agent of these names, and what it narrows it to, if anything."""
    control = workflow.manifest.security.access_control
    denied: list[str] = []
    within: list[str] = []
    is_narrowed = control.default_policy == "deny"
    for rule in control.rules:
        if not any(fnmatchcase(name, rule.agent) for name in names):
            continue
        denied += rule.deny_tools
        if rule.allowed_tools is not None:
            within += rule.allowed_tools
            is_narrowed = True
    if not is_narrowed:
        return tuple(denied), None
    return tuple(denied), tuple(within)
