"""Registers generated tools and finds them again. It has `tools.create`, `tools.list` and `tools.remove`."""

import logging
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from awp_celery.definition.models.capabilities import CodeMode, DynamicTools, ToolNamespace
from awp_celery.engine.tenancy import memory_owner, tools_owner
from awp_celery.json_object import Json
from awp_celery.runlog.tool_specs import GeneratedSpec, describe_generated
from awp_celery.store.generated import ToolTerms
from awp_celery.tools.errors import ToolError
from awp_celery.tools.generated import checks
from awp_celery.tools.generated.running import as_tool, dry_run, namespace_of
from awp_celery.tools.types import Call, Scope, Tool, parameters

log = logging.getLogger(__name__)

_TEXT = {"type": "string"}
_NAME = r"[\w-]+\.[A-Za-z_]\w{0,47}"
_DESCRIPTION_CHARS = 1000


def brief(code_mode: CodeMode) -> str:
    """The part of a prompt that tells an agent how to make a tool."""
    return (
        'To make a tool for later agents, add to your result "tools_created": '
        f'[{{"name": "{code_mode.tool_creation_namespace}.<action>", "description", "parameters": '
        '<JSON Schema>, "code"}]. '
        'The code defines one `def handler(*, ...)` returning {"ok", "status", "data", "error"}. It must survive '
        "empty arguments, and uses no eval, os, sys, subprocess or secrets."
    )


def registered_specs(scope: Scope) -> dict[str, GeneratedSpec]:
    """The specs of the generated tools that this run can use, by name.

    They are checked again, since some were kept from earlier runs and the workflow may have changed.
    """
    config = scope.workflow.manifest.dynamic_tools
    stored = scope.store.generated_tools(tools_owner(scope.run, scope.workflow))
    valid = {}
    for name, spec in stored.items():
        if namespace := namespace_of(config, name):
            with suppress(ToolError):
                checks.check_code(spec, namespace.capabilities)
                valid[name] = spec
    return valid


def registered_tool(scope: Scope, name: str) -> Tool | None:
    """The generated tool of this name, if there is one. Redis is asked only about a name that could be one."""
    config = scope.workflow.manifest.dynamic_tools
    if namespace_of(config, name) is None:
        return None
    spec = registered_specs(scope).get(name)
    return as_tool(spec, config) if spec else None


def register(call: Call, given: Mapping[str, Any], code_mode: CodeMode) -> Json:
    """Check, try and store a tool. `given` has the arguments of `tools.create`, and the answer is that tool's data.

    Raises ToolError, with the category of the rejection in its data.
    """
    scope = call.scope
    config = scope.workflow.manifest.dynamic_tools
    name = given["name"]
    if "." not in name:
        name = f"{code_mode.tool_creation_namespace}.{name}"
    namespace = _checked_namespace(name, config, code_mode)
    if given.get("required_secrets"):
        raise checks.rejection(
            "policy", "Generated code is given no secrets. A custom tool in mcp/ can have them.", 403
        )
    spec = GeneratedSpec(
        name=name,
        description=given["description"][:_DESCRIPTION_CHARS],
        parameters=checks.as_schema(given["parameters"]),
        code=given["code"],
    )
    checks.check_code(spec, namespace.capabilities)
    digest = checks.fingerprint(spec)
    is_new = name not in registered_specs(scope)
    if config.dry_run and is_new:
        dry_run(call, spec, config.dry_run_timeout_seconds)
    if config.code_review:
        log.warning("Run %s generated %s:\n%s", scope.lease.run, name, spec["code"])
    return _store(call, spec, digest, code_mode)


def _checked_namespace(name: str, config: DynamicTools, code_mode: CodeMode) -> ToolNamespace:
    """The namespace of a new tool. Raises ToolError if the agent may not give a tool this name."""
    wanted = code_mode.tool_creation_namespace
    namespace = namespace_of(config, name)
    if namespace is None or namespace.name != wanted:
        raise checks.rejection(
            "policy", f"Your tools go in {wanted}, if dynamic_tools.allowed_namespaces has it.", 403
        )
    if not re.fullmatch(_NAME, name, re.ASCII):
        raise checks.rejection("policy", f"Name it {wanted}.<action>, with letters, digits and _.", 400)
    return namespace


def _store(call: Call, spec: GeneratedSpec, digest: str, code_mode: CodeMode) -> Json:
    """Store a spec that has passed its checks. Raises ToolError if its name is taken or a cap is reached."""
    scope = call.scope
    config = scope.workflow.manifest.dynamic_tools
    name = spec["name"]
    terms = ToolTerms(
        code_mode.max_tools, config.max_total, tools_owner(scope.run, scope.workflow), config.cache
    )
    answer = scope.store.register_tool(call.id, spec, digest, terms)
    if answer == "exists":
        raise checks.rejection("policy", f"{name} already exists. Use it, or choose another name.", 409)
    if answer == "creator_limit":
        raise checks.rejection("policy", f"You have made your {code_mode.max_tools} tools (max_tools).", 429)
    if answer == "total_limit":
        raise checks.rejection("policy", f"There are {config.max_total} generated tools (max_total).", 429)
    return {"name": name, "registered": True, "cache_hit": answer == "cached"}


def _list(call: Call, arguments: Json) -> Json:
    namespace = arguments.get("namespace")
    prefix = f"{namespace}." if namespace else ""
    specs = registered_specs(call.scope)
    tools = [describe_generated(spec) for name, spec in specs.items() if name.startswith(prefix)]
    return {"tools": tools, "count": len(tools)}


def _remove(call: Call, arguments: Json) -> Json:
    scope = call.scope
    name = arguments["name"]
    match scope.store.remove_tool(memory_owner(scope.run, scope.workflow), name):
        case "absent":
            raise ToolError(404, f"There is no generated tool {name}.")
        case "not_own":
            raise ToolError(403, f"Only its maker may remove {name}.")
    return {"name": name, "removed": True}


def creation_tools(code_mode: CodeMode) -> tuple[Tool, ...]:
    """The three `tools.*` tools, for an agent with these settings of code mode."""
    new_tool = parameters(
        ["name", "code"],
        name=_TEXT,
        description={**_TEXT, "default": ""},
        parameters={"type": "object", "default": {}},
        code=_TEXT,
        meta={"type": "object"},
        required_secrets={"type": "array"},
    )
    return (
        Tool(
            "tools.create",
            "Register a tool.",
            new_tool,
            lambda call, given: register(call, given, code_mode),
            repeatable=True,
        ),
        Tool(
            "tools.list",
            "List generated tools.",
            parameters(namespace=_TEXT),
            _list,
            repeatable=True,
            read_only=True,
        ),
        Tool(
            "tools.remove",
            "Remove a tool of yours.",
            parameters(["name"], name=_TEXT),
            _remove,
            repeatable=True,
        ),
    )
