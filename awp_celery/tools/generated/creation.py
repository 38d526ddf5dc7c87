"""The tools `tools.create`, `tools.list` and `tools.remove`."""

import logging
import re
from contextlib import suppress

from awp_celery.definition.models.capabilities import CodeMode
from awp_celery.engine.tenancy import memory_owner, tools_owner
from awp_celery.json_object import Json
from awp_celery.store.generated import Terms
from awp_celery.tools.errors import ToolError
from awp_celery.tools.generated import checks
from awp_celery.tools.generated.running import as_tool, dry_run, namespace_of
from awp_celery.tools.types import Call, Scope, Tool, parameters

log = logging.getLogger(__name__)

_TEXT = {"type": "string"}


def brief(code_mode: CodeMode) -> str:
    return (
        'To make a tool for later agents, add to your result "tools_created": '
        f'[{{"name": "{code_mode.tool_creation_namespace}.<action>", "description", "parameters": '
        '<JSON Schema>, "code"}]. '
        'The code defines one `def handler(*, ...)` returning {"ok", "status", "data", "error"}. It must survive '
        "empty arguments, and uses no eval, os, sys, subprocess or secrets."
    )


def registered_specs(scope: Scope) -> dict[str, Json]:
    """Those kept from earlier runs are checked again, since the workflow may have changed."""
    config, valid = scope.workflow.manifest.dynamic_tools, {}
    stored = scope.store.generated_tools(tools_owner(scope.run, scope.workflow))
    for name, spec in stored.items():
        if space := namespace_of(config, name):
            with suppress(ToolError):
                checks.check_code(spec, space.capabilities)
                valid[name] = spec
    return valid


def registered_tool(scope: Scope, name: str) -> Tool | None:
    config = scope.workflow.manifest.dynamic_tools
    spec = registered_specs(scope).get(name) if namespace_of(config, name) else None
    return as_tool(spec, config) if spec else None


def register(call: Call, given: Json, code_mode: CodeMode) -> Json:
    scope, name = call.scope, given["name"]
    config = scope.workflow.manifest.dynamic_tools
    name = name if "." in name else f"{code_mode.tool_creation_namespace}.{name}"
    space = namespace_of(config, name)
    if space is None or space.name != code_mode.tool_creation_namespace:
        wanted = code_mode.tool_creation_namespace
        raise checks.rejection(
            "policy", f"Your tools go in {wanted}, if dynamic_tools.allowed_namespaces has it.", 403
        )
    if not re.fullmatch(r"[\w-]+\.[A-Za-z_]\w{0,47}", name, re.ASCII):
        raise checks.rejection("policy", f"Name it {space.name}.<action>, with letters, digits and _.", 400)
    if given.get("required_secrets"):
        raise checks.rejection(
            "policy", "Generated code is given no secrets. A custom tool in mcp/ can have them.", 403
        )
    spec = {
        "name": name,
        "description": given["description"][:1000],
        "parameters": checks.as_schema(given["parameters"]),
        "code": given["code"],
    }
    checks.check_code(spec, space.capabilities)
    digest, known = checks.fingerprint(spec), registered_specs(scope).get(name)
    if config.dry_run and known is None:
        dry_run(call, spec, config.dry_run_timeout_seconds)
    if config.code_review:
        log.warning("Run %s generated %s:\n%s", scope.lease.run, name, spec["code"])
    terms = Terms(code_mode.max_tools, config.max_total, tools_owner(scope.run, scope.workflow), config.cache)
    match scope.store.register_tool(call.id, spec, digest, terms):
        case "exists":
            raise checks.rejection("policy", f"{name} already exists. Use it, or choose another name.", 409)
        case "creator_limit":
            raise checks.rejection(
                "policy", f"You have made your {terms.creator_limit} tools (max_tools).", 429
            )
        case "total_limit":
            raise checks.rejection(
                "policy", f"There are {terms.total_limit} generated tools (max_total).", 429
            )
        case answer:
            return {"name": name, "registered": True, "cache_hit": answer == "cached"}


def _list(call: Call, arguments: Json) -> Json:
    prefix = f"{arguments['namespace']}." if arguments.get("namespace") else ""
    tools = [
        {"name": name, "description": spec["description"], "parameters": spec["parameters"]}
        for name, spec in registered_specs(call.scope).items()
        if name.startswith(prefix)
    ]
    return {"tools": tools, "count": len(tools)}


def _remove(call: Call, arguments: Json) -> Json:
    scope, name = call.scope, arguments["name"]
    match scope.store.remove_tool(memory_owner(scope.run, scope.workflow), name):
        case "absent":
            raise ToolError(404, f"There is no generated tool {name}.")
        case "not_own":
            raise ToolError(403, f"Only its maker may remove {name}.")
    return {"name": name, "removed": True}


def creation_tools(code_mode: CodeMode) -> tuple[Tool, ...]:
    spec = parameters(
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
            spec,
            lambda call, given: register(call, given, code_mode),
            True,
        ),
        Tool("tools.list", "List generated tools.", parameters(namespace=_TEXT), _list, True, read_only=True),
        Tool("tools.remove", "Remove a tool of yours.", parameters(["name"], name=_TEXT), _remove, True),
    )
