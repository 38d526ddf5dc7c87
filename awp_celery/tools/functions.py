"""A trusted Python function as a tool. It runs in a child process, with only the secrets it declares."""

from dataclasses import dataclass
from typing import Any

from awp_celery.json_object import Json
from awp_celery.tools.types import Call, Envelope, Tool

_ENVELOPE_KEYS = ("ok", "status", "data", "error", "log")


@dataclass(frozen=True, slots=True)
class Function:
    name: str
    description: str
    parameters: Json
    # How `compat.tool_job` finds it: `path` in the bundle or an importable `module`, and `function`.
    place: Json
    secrets: tuple[str, ...] = ()
    contexts: tuple[str, ...] = ()  # parameters that take FastMCP's Context
    repeatable: bool = False
    read_only: bool = False

    def as_tool(self) -> Tool:
        repeatable = self.repeatable or self.read_only
        return Tool(
            self.name, self.description or self.name, self.parameters, self._run, repeatable, self.read_only
        )

    def _run(self, call: Call, args: Json) -> Envelope:
        scope = call.scope
        secrets = scope.secrets.pick(self.secrets)
        for name in self.secrets:
            if name not in secrets:
                scope.warn(
                    f"{self.name} needs the secret {name}, which the worker lacks. "
                    "Set it in the worker's environment or its secrets_file."
                )
        job = {
            "job": "tool",
            "name": self.name,
            **self.place,
            "arguments": {name: value for name, value in args.items() if not name.startswith("_")},
            "secrets": secrets,
            "contexts": list(self.contexts),
        }
        return _envelope(self.name, scope.run_trusted(job, call.seconds_left))


def secret_names(declared: Any) -> tuple[str, ...]:
    listed = declared if isinstance(declared, list | tuple | set | frozenset) else [declared]
    return tuple(sorted({name for name in listed if isinstance(name, str)}))


def _envelope(name: str, returned: Any) -> Envelope:
    if not (isinstance(returned, dict) and isinstance(returned.get("ok"), bool)):
        return Envelope(returned)
    ok, status = returned["ok"], returned.get("status")
    others = {key: value for key, value in returned.items() if key not in _ENVELOPE_KEYS}
    if type(status) is not int:
        others |= {} if status is None else {"status": status}
        status = 200 if ok else 500
    error = None if ok else str(returned.get("error") or f"{name} failed, and gave no reason.")
    envelope = Envelope(returned.get("data", others), status=status, error=error)
    if returned.get("log"):
        envelope["log"] = str(returned["log"])
    return envelope
