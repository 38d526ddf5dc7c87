"""Runs a generated tool's handler in the sandbox."""

import json
from pathlib import Path
from typing import Any

from awp_celery.definition.models.capabilities import DynamicTools, ToolNamespace
from awp_celery.json_object import Json
from awp_celery.runlog.tool_specs import GeneratedSpec
from awp_celery.sandbox.scratch import scratch_folder
from awp_celery.tools.confined import Finished, contained, run_python
from awp_celery.tools.errors import ToolError
from awp_celery.tools.generated import checks
from awp_celery.tools.types import Call, Tool, ToolResult

# How much of the end of its stderr a crash is reported with.
_CRASH_CHARS = 2000
_DRY_RUN_CRASH_CHARS = 1000
# A dry run's empty folder lacks the files and packages that a real call may have, so these are no fault.
_EXCUSED_IN_DRY_RUN = ("ModuleNotFoundError", "FileNotFoundError")
# This follows the tool's own source. The sandbox defines `_secrets`, as empty, and sends `_result` back.
_CALL_HANDLER = """
_arguments = json.loads({arguments!r})
if "_secrets" in handler.__code__.co_varnames[: handler.__code__.co_kwonlyargcount]:
    _arguments["_secrets"] = _secrets
_result = handler(**_arguments)
"""


def namespace_of(config: DynamicTools, name: str) -> ToolNamespace | None:
    """The namespace for generated tools that this name lies in, if the workflow has one."""
    wanted = name.partition(".")[0]
    return next((namespace for namespace in config.allowed_namespaces if namespace.name == wanted), None)


def as_tool(spec: GeneratedSpec, config: DynamicTools) -> Tool:
    name = spec["name"]

    def run(call: Call, arguments: Json) -> ToolResult:
        finished = _run_handler(call, spec, arguments, call.seconds_left, dry_folder=None)
        if finished.timed_out:
            raise ToolError(408, f"{name} ran out of time.")
        if finished.code != 0:
            raise ToolError(500, f"{name} crashed: {finished.stderr[-_CRASH_CHARS:]}")
        return _as_result(finished.value, finished.stdout)

    def repeatable(call: Call, _: Json) -> bool:
        return contained(call)

    return Tool(
        name, spec["description"], spec["parameters"], run, repeatable, seconds=config.timeout_seconds
    )


def dry_run(call: Call, spec: GeneratedSpec, seconds: float) -> None:
    """Try a tool with sample arguments in an empty folder, and raise ToolError if it fails.

    The tool may refuse those arguments, but it may not crash on them.
    """
    samples = checks.sample_arguments(spec["parameters"])
    with scratch_folder(call.scope.settings.scratch_dir) as folder:
        finished = _run_handler(call, spec, samples, min(seconds, call.seconds_left), dry_folder=folder)
    if finished.timed_out:
        raise checks.rejection("dry_run", f"With {samples} it did not finish in {seconds:g} s.")
    is_excused = any(error in finished.stderr for error in _EXCUSED_IN_DRY_RUN)
    if finished.code != 0 and not is_excused:
        stderr = finished.stderr[-_DRY_RUN_CRASH_CHARS:]
        raise checks.rejection("dry_run", f"With {samples} it crashed: {stderr}")
    if finished.code == 0 and finished.value is None:
        raise checks.rejection("dry_run", f"With {samples} it returned nothing.")


def _run_handler(
    call: Call, spec: GeneratedSpec, arguments: Json, seconds: float, dry_folder: Path | None
) -> Finished:
    """Run the handler on the run's files, or for a dry run, in `dry_folder`."""
    namespace = namespace_of(call.scope.workflow.manifest.dynamic_tools, spec["name"])
    # The namespace and the caller's sandbox must both grant the network. A dry run never has it.
    network: bool | None = False
    if dry_folder is None and _grants_network(namespace):
        network = None  # This leaves it to the sandbox.
    handler_call = _CALL_HANDLER.format(arguments=json.dumps(arguments))
    source = f"{spec['code']}\n\nimport json{handler_call}"
    return run_python(call, source, seconds=seconds, network=network, folder=dry_folder)


def _grants_network(namespace: ToolNamespace | None) -> bool:
    if namespace is None:
        return False
    # An allowlist cannot be enforced, so it closes the network rather than be widened.
    return "network" in namespace.capabilities and not namespace.network_allowlist


def _as_result(returned: Any, printed: str) -> ToolResult:
    """The result for what a handler returned, which is either a whole result or just its data.

    If a whole result has no data, what the handler printed takes its place.
    """
    if not isinstance(returned, dict) or "ok" not in returned:
        return ToolResult(returned)
    data = returned.get("data")
    if not data and printed:
        data = {"stdout": printed}
    if returned["ok"]:
        return ToolResult(data)
    status = returned.get("status")
    if not isinstance(status, int):
        status = 500
    return ToolResult(data, status=status, error=str(returned.get("error") or "It failed."))
