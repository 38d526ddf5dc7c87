"""Rules for an agent's `executor` section."""

import re

from awp_celery.definition.models.agent_file import AgentFile
from awp_celery.definition.syntax import rule_names
from awp_celery.definition.syntax.report import Source

# The keys of every executor that runs outside our own agent loop.
_CEILING = {"max_tokens", "max_cost_usd", "repeatable"}
# The keys that each built-in type of executor takes, besides `type`.
_KEYS = {
    "router": set(),
    "cli": {*_CEILING, "command", "env", "secrets", "metered"},
    "sandbox": {*_CEILING, "command", "env"},
    "bridge": {*_CEILING, "bridge", "options"},
}
# The keys of an executor that comes from an entry point.
_KEYS_OF_OTHERS = {*_CEILING, "options", "secrets"}


def check_executor(file: AgentFile, source: Source, *, has_code: bool) -> None:
    executor = file.executor
    kind = executor.type
    keys = _KEYS.get(kind, _KEYS_OF_OTHERS)

    def refuse(key: str, message: str, remedy: str) -> None:
        source.at("executor", key).error(rule_names.EXECUTOR, message, remedy)

    for key in sorted(executor.model_fields_set - keys - {"type"}):
        takers = [name for name, taken in _KEYS.items() if key in taken]
        refuse(key, f"The executor `{kind}` takes no `{key}`.", f"Remove it, or use {' or '.join(takers)}.")
    if kind == "router":
        return
    if "command" in keys and not executor.command:
        refuse("type", f"The executor `{kind}` has no `command`.", "List the program and its arguments.")
    if "bridge" in keys and not re.fullmatch(r"[\w-]+", executor.bridge):
        refuse(
            "bridge", "`bridge` is not a name.", "Name one of the workers' `bridges`, which has the address."
        )
    if "max_tokens" not in executor.model_fields_set:
        refuse("type", "The executor has no ceiling.", "Set `max_tokens`. It is 0 if no model is called.")
    if has_code:
        refuse("type", f"The executor `{kind}` would not run agent.py.", "Remove one of the two.")
    if file.runtime.role == "driver" and "command" not in keys:
        refuse("type", f"The executor `{kind}` cannot reach a driver's tools.", "Use router, cli or sandbox.")
