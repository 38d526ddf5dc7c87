"""Rules that one agent must meet on its own."""

import ast
import re
from fnmatch import fnmatchcase

from awp_celery.definition.checks.naming import (
    check_described,
    check_id,
    check_protocol_version,
    check_version,
)
from awp_celery.definition.checks.placeholder import warn_of_placeholder
from awp_celery.definition.checks.tool import check_sandbox
from awp_celery.definition.models.agent_file import AgentFile, Prompt
from awp_celery.definition.models.capabilities import Capabilities, Tools
from awp_celery.definition.syntax import rule_names
from awp_celery.definition.syntax.python_source import parse_python
from awp_celery.definition.syntax.report import Place, Report, Source

_CODE_MODE = ("capabilities", "codemode")


def check_agent_file(file: AgentFile, source: Source) -> None:
    check_protocol_version(file.awp_agent, source, "awp_agent")
    check_id(file.identity.id, source, "identity", "id")
    check_version(file.identity.version, source.at("identity", "version"))
    check_described(source, "identity", ("role", "description"))
    _check_class_name(file.runtime.class_name, source)
    _check_injection_order(file.prompt, source)
    _check_validator(file.output.validator, source)
    check_sandbox(file.capabilities.sandbox, source, "capabilities", "sandbox")
    _check_code_mode(file.capabilities, source)
    _check_tools_are_on(file.capabilities.tools, source)


def check_agent_code(text: str, path: str, class_name: str, report: Report) -> None:
    """Check, without running it, that an agent.py can provide the agent's class."""
    module = parse_python(text, path, rule_names.AGENT_CLASS, report)
    if module is None:
        return
    warn_of_placeholder(module, path, class_name, report)
    names = _names_bound(module)
    # An `import *` may bring in any name.
    if class_name not in names and "*" not in names:
        Place(path, None, report).breach(
            rule_names.AGENT_CLASS,
            f"The file defines no class `{class_name}`.",
            "Define it, set `runtime.class_name`, or delete the file to use the built-in agent.",
        )


def _check_class_name(class_name: str, source: Source) -> None:
    if class_name != "Agent":
        source.at("runtime", "class_name").warn(
            rule_names.AGENT_CLASS,
            f"Other AWP runtimes load only a class called `Agent`, not `{class_name}`.",
            "Rename the class to keep the workflow portable.",
        )


def _check_validator(name: str | None, source: Source) -> None:
    if name is not None and not re.fullmatch(r"[\w.]+:\w+", name):
        source.at("output", "validator").error(
            rule_names.VALUE, f"{name!r} does not name a function.", "Write it as `module:function`."
        )


def _check_injection_order(prompt: Prompt, source: Source) -> None:
    parts = Prompt().injection_order  # the default order names every part
    for index, name in enumerate(prompt.injection_order):
        if name not in parts:
            source.at("prompt", "injection_order", index).warn(
                rule_names.NO_EFFECT, f"`{name}` is no part of a prompt.", f"Use one of {', '.join(parts)}."
            )


def _check_tools_are_on(tools: Tools, source: Source) -> None:
    if tools.allowed and "enabled" not in tools.model_fields_set:
        source.at("capabilities", "tools", "allowed").warn(
            rule_names.IDLE_GUARD,
            "The agent's tools are off, so `allowed` grants nothing.",
            "Add `enabled: true`.",
        )


def _names_bound(module: ast.Module) -> set[str]:
    """Every name that the module defines, assigns or imports, at any depth."""
    names = set()
    for node in ast.walk(module):
        match node:
            case ast.ClassDef(name=name) | ast.FunctionDef(name=name) | ast.Name(id=name, ctx=ast.Store()):
                names.add(name)
            case ast.alias():
                names.add(node.asname or node.name)
    return names


def _check_code_mode(capabilities: Capabilities, source: Source) -> None:
    code_mode = capabilities.codemode
    tools = capabilities.tools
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
    allowed = tools.allowed or ("*",)
    for index, name in enumerate(surface.exclude):
        # Either of the two may be the pattern.
        if not any(fnmatchcase(name, glob) or fnmatchcase(glob, name) for glob in allowed):
            source.at(*_CODE_MODE, "sdk_surface", "exclude", index).breach(
                rule_names.SDK_EXCLUDES,
                f"`{name}` is excluded, but is not an allowed tool.",
                "Remove or correct it.",
            )
