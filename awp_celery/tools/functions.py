"""Makes a tool of a trusted Python function, which runs in a subprocess with only the secrets that it declares."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NotRequired, TypedDict

from awp_celery.json_object import Json
from awp_celery.tools.types import Call, Tool, ToolResult, public_arguments

if TYPE_CHECKING:
    from awp_celery.sandbox.jobs import ToolJob

_RESULT_KEYS = ("ok", "status", "data", "error", "log")


class FunctionPlace(TypedDict):
    """Where `usercode.tool_job` finds a function."""

    # A workflow's function has the `path` of its file in the bundle, and a plug-in's has an importable `module`.
    path: NotRequired[str]
    module: NotRequired[str]
    function: str


@dataclass(frozen=True, slots=True)
class Function:
    """A Python function that is a tool, described so that it can be called in another process."""

    name: str
    description: str
    parameters: Json
    place: FunctionPlace
    # The names of the secrets that it is given.
    secrets: tuple[str, ...] = ()
    # The names of its parameters that take FastMCP's Context.
    contexts: tuple[str, ...] = ()
    repeatable: bool = False
    read_only: bool = False

    def as_tool(self) -> Tool:
        repeatable = self.repeatable or self.read_only
        return Tool(
            self.name, self.description or self.name, self.parameters, self._run, repeatable, self.read_only
        )

    def _run(self, call: Call, args: Json) -> ToolResult:
        scope = call.scope
        secrets = scope.secrets.pick(self.secrets)
        for name in self.secrets:
            if name not in secrets:
                scope.warn(
                    f"{self.name} needs the secret {name}, which the worker lacks. "
                    "Set it in the worker's environment or its secrets_file."
                )
        job: ToolJob = {
            "job": "tool",
            "name": self.name,
            "function": self.place["function"],
            "arguments": public_arguments(args),
            "secrets": secrets,
            "contexts": list(self.contexts),
        }
        if "path" in self.place:
            job["path"] = self.place["path"]
        else:
            job["module"] = self.place["module"]
        returned = scope.run_trusted(job, call.seconds_left)
        return _as_result(self.name, returned)


def secret_names(declared: Any) -> tuple[str, ...]:
    """The names in a function's declaration of its secrets, which may be one name or a collection of them."""
    listed = declared if isinstance(declared, list | tuple | set | frozenset) else [declared]
    return tuple(sorted({name for name in listed if isinstance(name, str)}))


def _as_result(name: str, returned: Any) -> ToolResult:
    """The result for what a function returned, which is either a whole result or just its data.

    If a whole result has no `data`, its keys that are not AWP's become the data.
    """
    if not (isinstance(returned, dict) and isinstance(returned.get("ok"), bool)):
        return ToolResult(returned)
    ok = returned["ok"]
    status = returned.get("status")
    others = {key: value for key, value in returned.items() if key not in _RESULT_KEYS}
    if type(status) is not int:
        if status is not None:  # A status such as "shipped" is part of the data.
            others["status"] = status
        status = 200 if ok else 500
    error = None
    if not ok:
        error = str(returned.get("error") or f"{name} failed, and gave no reason.")
    result = ToolResult(returned.get("data", others), status=status, error=error)
    if returned.get("log"):
        result["log"] = str(returned["log"])
    return result
