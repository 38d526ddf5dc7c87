"""An agent that is a command: what it is told, and how its answer and usage are read."""

import json
import os
import re
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from awp_celery.definition.workflow import Agent
from awp_celery.errors import LimitExceeded, how_to_install
from awp_celery.execution import Execution
from awp_celery.runlog.reasons import Reason
from awp_celery.runlog.values import encodable
from awp_celery.sandbox import view
from awp_celery.sandbox.cell import Ended
from awp_celery.sandbox.folder import read_file
from awp_celery.sandbox.process import describe_exit
from awp_celery.sandbox.scratch import scratch_folder
from awp_celery.steps import prompts
from awp_celery.steps.agent.executors.driving import DriverLine
from awp_celery.steps.agent.executors.launching import Isolated, Launch, is_installed, run_trusted
from awp_celery.steps.agent.executors.port import Report, declared_secrets, not_started
from awp_celery.steps.attempt import Attempt
from awp_celery.steps.environment import plain_environment
from awp_celery.steps.failures import failure
from awp_celery.steps.tool_calls.calls import ToolCalls

_PLACEHOLDER = re.compile(r"\{(prompt|agent_dir|mcp_config)\}")
_MOST_ARGUMENT_BYTES = 128 * 1024 - 1  # Linux's
_MOST_USAGE_BYTES = 65536


class Command:
    def __init__(self, attempt: Attempt, agent: Agent, tools: ToolCalls, *, read_only: bool) -> None:
        self._attempt = attempt
        self._tools = tools
        self._executor = executor = agent.file.executor
        self._own_folder = attempt.code_folder / agent.folder
        self._drives = agent.file.runtime.role == "driver"
        if self._drives and not find_spec("mcp"):
            raise failure(
                Reason.LOAD_ERROR,
                f"A command that drives needs `mcp` on the workers. {how_to_install('mcp')}",
            )
        self._isolated = None
        if executor.type == "sandbox":
            shown = (
                [] if agent.file.runtime.role == "analyst" else attempt.files.paths() if read_only else None
            )
            self._isolated = Isolated(tools.scope, self._own_folder, shown)
            self._env = dict(executor.env)
            self._all_env = view.environment("", None) | self._env
        else:
            self._env = self._all_env = (
                plain_environment(attempt) | executor.env | declared_secrets(attempt, executor)
            )

    def run(self, execution: Execution, note_usage: Callable[[Any], None]) -> Report:
        """`note_usage` is given what it has reported so far, before anything that may park the step."""
        with ExitStack() as stack:
            exchange = stack.enter_context(scratch_folder(self._attempt.settings.scratch_dir))
            line = None
            if self._drives:
                line = DriverLine(self._attempt, self._tools, exchange, lambda: note_usage(_usage(exchange)))
                stack.enter_context(closing(line))
            launch = self._launch(execution, exchange, line)
            if not is_installed(launch.argv[0], self._all_env):
                program = self._executor.command[0]
                return not_started(
                    f"This worker cannot run {program}. Install it, or put a script's interpreter first. "
                    "`command` is a list of the program and its arguments."
                )
            if any("\0" in each or len(each.encode()) > _MOST_ARGUMENT_BYTES for each in launch.argv):
                return not_started("The prompt does not fit in an argument. Drop {prompt}, and read stdin.")
            try:
                if self._isolated:
                    ended = self._isolated.run(launch, execution.timeout_seconds)
                else:
                    ended = run_trusted(self._attempt, launch)
            except LimitExceeded as error:
                return Report(error=failure(Reason.INVALID_OUTPUT, str(error)))
            return replace(self._report(ended, exchange), calls=line.calls if line else [])

    def _launch(self, execution: Execution, exchange: Path, line: DriverLine | None) -> Launch:
        told = {
            "AWP_EXECUTION_KEY": execution.key,
            "AWP_MAX_TOKENS": execution.max_tokens,
            "AWP_MAX_COST_USD": execution.max_cost_usd,
            "AWP_TIMEOUT_SECONDS": round(execution.timeout_seconds, 1),
            "AWP_USAGE_FILE": exchange / "usage.json",
            "AWP_MCP_CONFIG": line and line.config(self._all_env.get("PYTHONPATH", "")),
        }
        env = self._env | {name: str(value) for name, value in told.items() if value is not None}
        values = {
            "prompt": encodable(prompts.join(execution.system, execution.prompt)),
            "agent_dir": str(self._own_folder),
            "mcp_config": env.get("AWP_MCP_CONFIG", '{"mcpServers": {}}'),
        }
        command, stdin = self._executor.command, Path(os.devnull)
        if not any("{prompt}" in each for each in command):
            stdin = exchange / "prompt"
            stdin.write_bytes(values["prompt"].encode())
        argv = [_PLACEHOLDER.sub(lambda found: values[found[1]], each) for each in command]
        return Launch(argv, env, stdin, exchange, line.serve if line else time.sleep)

    def _report(self, ended: Ended, exchange: Path) -> Report:
        stderr = self._attempt.files.without_root(ended.stderr).strip()
        if ended.limit == "time":
            self._attempt.check_may_continue()
            return Report(error=failure(Reason.TIMEOUT, stderr, "timeout"))
        # One that was killed may have spent more since it last wrote its usage.
        usage = _usage(exchange) if ended.code >= 0 else None
        if ended.code:
            last = f" Its last output:\n{stderr}" if stderr else ""
            message = f"Its command {describe_exit(ended.code)}.{last}"
            return Report(usage=usage, error=failure(Reason.CRASHED, message, "crash"))
        return Report(self._attempt.files.without_root(ended.stdout), usage)


def _usage(exchange: Path) -> Any:
    try:
        return json.loads(read_file(exchange, "usage.json", _MOST_USAGE_BYTES))
    except (OSError, ValueError, RecursionError, LimitExceeded):
        return None
