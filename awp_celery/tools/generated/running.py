"""Runs a generated tool's handler in the sandbox."""

import json
from pathlib import Path
from typing import Any

from awp_celery.definition.models.capabilities import DynamicTools, ToolNamespace
from awp_celery.json_object import Json
from awp_celery.sandbox.scratch import scratch_folder
from awp_celery.tools.confined import Finished, contained, run_python
from awp_celery.tools.errors import ToolError
from awp_celery.tools.generated import checks
from awp_celery.tools.types import Call, Envelope, Tool

_CALL_HANDLER = """
_arguments = json.loads({arguments!r})
if "_secrets" in handler.__code__.co_varnames[: handler.__code__.co_kwonlyargcount]:
    _arguments["_secrets"] = _secrets
_result = handler(**_arguments)
"""


def namespace_of(config: DynamicTools, name: str) -> ToolNamespace | None:
    return next((space for space in config.allowed_namespaces if space.name == name.partition(".")[0]), None)


def as_tool(spec: Json, config: DynamicTools) -> Tool:
    def run(call: Call, arguments: Json) -> Envelope:
        finished = _run(call, spec, arguments, call.seconds_left, None)
        if finished.timed_out:
            raise ToolError(408, f"{spec['name']} ran out of time.")
        if finished.code != 0:
            raise ToolError(500, f"{spec['name']} crashed: {finished.stderr[-2000:]}")
        return _envelope(finished.value, finished.stdout)

    def repeatable(call: Call, _: Json) -> bool:
        return contained(call)

    return Tool(
        spec["name"], spec["description"], spec["parameters"], run, repeatable, seconds=config.timeout_seconds
    )


def dry_run(call: Call, spec: Json, seconds: float) -> None:
    """With sample arguments, in an empty folder. A tool may refuse those; it may not crash on them."""
    samples = checks.sample_arguments(spec["parameters"])
    with scratch_folder(call.scope.settings.scratch_dir) as folder:
        finished = _run(call, spec, samples, min(seconds, call.seconds_left), folder)
    if finished.timed_out:
        raise checks.rejection("dry_run", f"With {samples} it did not finish in {seconds:g} s.")
    # The empty folder lacks the files and packages that a real call may have.
    if finished.code != 0 and not any(
        name in finished.stderr for name in ("ModuleNotFoundError", "FileNotFoundError")
    ):
        raise checks.rejection("dry_run", f"With {samples} it crashed: {finished.stderr[-1000:]}")
    if finished.code == 0 and finished.value is None:
        raise checks.rejection("dry_run", f"With {samples} it returned nothing.")


def _run(call: Call, spec: Json, arguments: Json, seconds: float, folder: Path | None) -> Finished:
    space = namespace_of(call.scope.workflow.manifest.dynamic_tools, spec["name"])
    # The namespace and the caller's sandbox must both grant the network. A dry run never has it.
    # An allowlist cannot be enforced, so it closes the network rather than be widened.
    is_open = space and "network" in space.capabilities and not space.network_allowlist
    network = None if is_open and folder is None else False
    source = f"{spec['code']}\n\nimport json{_CALL_HANDLER.format(arguments=json.dumps(arguments))}"
    return run_python(call, source, seconds=seconds, network=network, folder=folder)


def _envelope(returned: Any, printed: str) -> Envelope:
    if not isinstance(returned, dict) or "ok" not in returned:
        return Envelope(returned)
    data = returned.get("data") or ({"stdout": printed} if printed else returned.get("data"))
    if returned["ok"]:
        return Envelope(data)
    status = returned.get("status")
    return Envelope(
        data,
        status=status if isinstance(status, int) else 500,
        error=str(returned.get("error") or "It failed."),
    )
