"""Makes a tool of a trusted Python function, which runs in a subprocess with only the secrets that it declares."""

import json
from base64 import b64decode
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NotRequired, TypedDict

from awp_celery.json_object import Json
from awp_celery.tools.errors import ToolError
from awp_celery.tools.types import Call, Tool, ToolResult, public_arguments

if TYPE_CHECKING:
    from awp_celery.sandbox.jobs import ToolAnswer, ToolJob

# A value is read up to this many times the size of a result. It is cut to that size only after secrets are masked.
_RESULTS_READ = 32
# The levels that a message from the subprocess has around the value.
_WRAPPING_DEPTH = 4


class FunctionPlace(TypedDict):
    """Where `usercode.tool_job` finds a function."""

    # A workflow's function has the `path` of its file in the bundle, and a plug-in's has an importable `module`.
    path: NotRequired[str]
    module: NotRequired[str]
    # This is empty for a tool that is known only by the name under which its file registers it.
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
    repeatable: bool = False
    read_only: bool = False
    # Whether `parameters` is only what the source shows of types that importing the file would tell in full.
    needs_import: bool = False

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
        limits = scope.settings.limits
        job: ToolJob = {
            "job": "tool",
            "call": call.id,
            "name": self.name,
            "function": self.place["function"],
            "arguments": public_arguments(args),
            "secrets": secrets,
            # Together these fit in one message.
            "max_bytes": min(limits.tool_result_bytes * _RESULTS_READ, limits.blob_bytes // 4),
            "max_picture_bytes": limits.blob_bytes // 2,
            "max_depth": limits.yaml_depth - _WRAPPING_DEPTH,
        }
        if "path" in self.place:
            job["path"] = self.place["path"]
        else:
            job["module"] = self.place["module"]
        try:
            answer: ToolAnswer = scope.run_trusted(job, call.seconds_left)
        except ToolError as error:
            if error.status == 503:  # It could not be loaded, which only a person can mend.
                scope.warn(error.message)
            raise
        return self._result(call, answer)

    def _result(self, call: Call, answer: "ToolAnswer") -> ToolResult:
        if "refused" in answer:
            raise ToolError(400, f"The arguments do not fit {self.name}: {answer['refused']}")
        result = _as_result(self.name, answer["returned"])
        changes = list(answer["changes"])
        for encoded in answer["pictures"]:
            # This is slow to import, and `validate` has no use for it.
            from awp_celery.tools.files import keep_picture

            try:
                path = keep_picture(call.scope.files, b64decode(encoded))
                result.setdefault("pictures", []).append(path)
            except (ToolError, ValueError) as error:
                changes.append(f"a picture could not be kept ({error})")
        if changes:
            result["note"] = f"The tool ran. In what it returned, {'; '.join(changes)}."
        return result


def _as_result(name: str, returned: Any) -> ToolResult:
    """The result for what a function returned, which is either a whole result or just its data.

    Whatever a whole result holds that has no place in AWP's form becomes part of the data.
    """
    if not (isinstance(returned, dict) and isinstance(returned.get("ok"), bool)):
        return ToolResult(returned)
    rest = dict(returned)
    ok = rest.pop("ok")
    status = 200 if ok else 500
    if type(rest.get("status")) is int:  # A status such as "shipped" is part of the data.
        status = rest.pop("status")
    error = None
    if not ok:
        reason = rest.pop("error", None) or f"{name} failed, and gave no reason."
        error = reason if isinstance(reason, str) else json.dumps(reason, ensure_ascii=False)
    log = rest.pop("log") if isinstance(rest.get("log"), str) else ""
    for key in ("status", "error", "log"):
        if key in rest and rest[key] in (None, ""):
            del rest[key]
    result = ToolResult(rest["data"] if list(rest) == ["data"] else rest, status=status, error=error)
    if log:
        result["log"] = log
    return result
