"""Rules that one agent must meet on its own."""

import ast
from fnmatch import fnmatchcase

from awp_celery.definition.checks.naming import (
    check_described,
    check_id,
    check_protocol_version,
    check_version,
)
from awp_celery.definition.checks.tool import check_sandbox
from awp_celery.definition.models.agent_file import AgentFile, Prompt
from awp_celery.definition.models.capabilities import Capabilities
from awp_celery.definition.syntax import rule_names
from awp_celery.definition.syntax.python_source import parse_python
from awp_celery.definition.syntax.report import Place, Report, Source

_CODE_MODE = ("capabilities", "codemode")


def check_agent_file(file: AgentFile, source: Source) -> None:
    check_protocol_version(file.awp_agent, source, "awp_agent")
    check_id(file.identity.id, source, "identity", "id")
    check_version(file.identity.version, source.at("identity", "version"))
    check_described(source, "identity", ("role", "description"))
    if file.runtime.class_name != "Agent":
        source.at("runtime", "class_name").warn(
            rule_names.AGENT_CLASS,
            f"Other AWP runtimes load only a class called `Agent`, not `{file.runtime.class_name}`.",
            "Rename the class to keep the workflow portable.",
        )
    parts = Prompt().injection_order
    for index, name in enumerate(file.prompt.injection_order):
        if name not in parts:
            source.at("prompt", "injection_order", index).warn(
                rule_names.NO_EFFECT, f"`{name}` is no part of a prompt.", f"Use one of {', '.join(parts)}."
            )
    check_sandbox(file.capabilities.sandbox, source, "capabilities", "sandbox")
    _check_code_mode(file.capabilities, source)
    tools = file.capabilities.tools
    if tools.allowed and "enabled" not in tools.model_fields_set:
        source.at("capabilities", "tools", "allowed").warn(
            rule_names.IDLE_GUARD,
            "The agent's tools are off, so `allowed` grants nothing.",
            "Add `enabled: true`.",
        )


def check_agent_code(text: str, path: str, class_name: str, report: Report) -> None:
    module = parse_python(text, path, rule_names.AGENT_CLASS, report)
    if module and not {class_name, "*"} & _names_bound(module):
        Place(path, None, report).breach(
            rule_names.AGENT_CLASS,
            f"The file defines no class `{class_name}`.",
            "Define it, set `runtime.class_name`, or delete the file to use the built-in agent.",
        )


def _names_bound(module: ast.Module) -> set[str]:
    names = set()
    for node in ast.walk(module):
        match node:
            case ast.ClassDef(name=name) | ast.FunctionDef(name=name) | ast.Name(id=name, ctx=ast.Store()):
                names.add(name)
            case ast.alias():
                names.add(node.asname or node.name)
    return names


def _check_code_mode(capabilities: Capabilities, source: Source) -> None:
    code_mode, tools = capabilities.codemode, capabilities.tools
    if not code_mode.enabled:
        if code_mode.tool_creation:
            source.at(*_CODE_MODE, "tool_creation").error(
                rule_names.CREATION_ENABLED, "Tool creation needs code mode.", "Set `codemode.enabled: true`."
            )
        return
    if not tools.enabled:
        source.at(*_CODE_MODE, "enabled").breach(
            rule_names.CODE_MODE_TOOLS, "Code mode needs tools.", "Set `capabilities.tools.enabled: true`."
        )
    if capabilities.sandbox.type == "none":
        source.at("capabilities", "sandbox", "type").error(
            rule_names.CODE_MODE_SANDBOX, "Code mode needs a sandbox.", "Choose a type other than `none`."
        )
    surface = code_mode.sdk_surface
    if surface.mode == "explicit" and not surface.include:
        source.at(*_CODE_MODE, "sdk_surface").breach(
            rule_names.SDK_INCLUDES,
            "An explicit SDK surface includes no tool.",
            "List tools under `include`.",
        )
    for index, name in enumerate(surface.exclude):
        if not any(fnmatchcase(name, glob) or fnmatchcase(glob, name) for glob in tools.allowed or ["*"]):
            source.at(*_CODE_MODE, "sdk_surface", "exclude", index).breach(
                rule_names.SDK_EXCLUDES,
                f"`{name}` is excluded, but is not an allowed tool.",
                "Remove or correct it.",
            )
