"""Runs an agent that is a command: what it is told, and how its answer and its usage are read."""

import json
import os
import re
from contextlib import ExitStack, closing
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

from awp_celery.definition.workflow import Agent
from awp_celery.errors import LimitExceeded, how_to_install
from awp_celery.execution import Execution
from awp_celery.llm.routing import key_variables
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
from awp_celery.steps.agent.executors.port import Report, Underway, declared_secrets, not_started
from awp_celery.steps.attempt import Attempt
from awp_celery.steps.environment import declared_names, plain_environment
from awp_celery.steps.failures import failure
from awp_celery.steps.metered.endpoint import metered
from awp_celery.steps.metered.variables import without_uploads
from awp_celery.steps.tool_calls.calls import ToolCalls

_PLACEHOLDER = re.compile(r"\{(prompt|agent_dir|mcp_config)\}")
# Linux allows no longer argument.
_MOST_ARGUMENT_BYTES = 128 * 1024 - 1
# The command may report its usage in this file, in its exchange folder.
_USAGE_FILE = "usage.json"
_MOST_USAGE_BYTES = 65536


class Command:
    """The backend of the executors `cli`, which is trusted, and `sandbox`, which is isolated."""

    def __init__(self, attempt: Attempt, agent: Agent, tools: ToolCalls, *, read_only: bool) -> None:
        self._attempt = attempt
        self._tools = tools
        executor = agent.file.executor
        self._executor = executor
        self._own_folder = attempt.code_folder / agent.folder
        self._drives = agent.file.runtime.role == "driver"
        if self._drives and not find_spec("mcp"):
            raise failure(
                Reason.LOAD_ERROR,
                f"A command that drives needs `mcp` on the workers. {how_to_install('mcp')}",
            )
        # `_env` is the variables that we give the command. `_all_env` adds those that the sandbox sets itself.
        if executor.type == "sandbox":
            shown = _files_shown(attempt, agent, read_only=read_only)
            self._isolated: Isolated | None = Isolated(tools.scope, self._own_folder, shown)
            self._env = dict(executor.env)
            self._all_env = view.environment("", None) | self._env
        else:
            self._isolated = None
            self._env = plain_environment(attempt) | executor.env | declared_secrets(attempt, executor)
            self._all_env = self._env

    @property
    def _is_metered(self) -> bool:
        """A command that is handed a provider's key can go around the endpoint, so its whole ceiling stays reserved."""
        has_a_key = any(
            name in self._env for name in (*key_variables(self._attempt.settings), "ANTHROPIC_AUTH_TOKEN")
        )
        return self._executor.metered and not self._isolated and not has_a_key

    def run(self, execution: Execution, underway: Underway) -> Report:
        with ExitStack() as stack:
            exchange = stack.enter_context(scratch_folder(self._attempt.settings.scratch_dir))

            def note_usage() -> None:
                underway.note_usage(_usage(exchange))

            line = None
            if self._drives:
                # Any of a driver's calls may park the step.
                line = DriverLine(self._attempt, self._tools, exchange, before_call=note_usage)
                stack.enter_context(closing(line))
            launch = self._launch(execution, exchange, line)
            if self._is_metered:
                env = without_uploads(launch.env)
                set_by_workflow = [
                    *declared_names(self._attempt, env),
                    *self._executor.env,
                    *self._executor.secrets,
                ]
                added = stack.enter_context(metered(self._attempt, underway.metering, env, set_by_workflow))
                launch = replace(launch, env=env | added)
            if not is_installed(launch.argv[0], self._all_env):
                program = self._executor.command[0]
                return not_started(
                    f"This worker cannot run {program}. Install it, or put a script's interpreter first. "
                    "`command` is a list of the program and its arguments."
                )
            if not all(map(_fits_in_an_argument, launch.argv)):
                return not_started("The prompt does not fit in an argument. Drop {prompt}, and read stdin.")
            try:
                if self._isolated:
                    ended = self._isolated.run(launch, execution.timeout_seconds)
                else:
                    ended = run_trusted(self._attempt, launch)
            except LimitExceeded as error:
                return Report(error=failure(Reason.INVALID_OUTPUT, str(error)))
            report = self._report(ended, exchange)
            return replace(report, calls=line.calls) if line else report

    def _launch(self, execution: Execution, exchange: Path, line: DriverLine | None) -> Launch:
        """Tell the command its execution: in variables, in the placeholders of its arguments, and on stdin."""
        mcp_config = line.config(self._all_env.get("PYTHONPATH", "")) if line else None
        told = {
            "AWP_EXECUTION_KEY": execution.key,
            "AWP_MAX_TOKENS": execution.max_tokens,
            "AWP_MAX_COST_USD": execution.max_cost_usd,
            "AWP_TIMEOUT_SECONDS": round(execution.timeout_seconds, 1),
            "AWP_USAGE_FILE": exchange / _USAGE_FILE,
            "AWP_MCP_CONFIG": mcp_config,
        }
        env = self._env | {name: str(value) for name, value in told.items() if value is not None}
        values = {
            "prompt": encodable(prompts.join(execution.system, execution.prompt)),
            "agent_dir": str(self._own_folder),
            "mcp_config": env.get("AWP_MCP_CONFIG", '{"mcpServers": {}}'),
        }
        command = self._executor.command
        stdin = Path(os.devnull)
        if not any("{prompt}" in each for each in command):
            stdin = exchange / "prompt"
            stdin.write_bytes(values["prompt"].encode())
        argv = [_PLACEHOLDER.sub(lambda found: values[found[1]], each) for each in command]
        meanwhile = line.serve if line else self._attempt.idle
        return Launch(argv, env, stdin, exchange, meanwhile)

    def _report(self, ended: Ended, exchange: Path) -> Report:
        stderr = self._attempt.files.without_root(ended.stderr).strip()
        if ended.limit == "time":
            self._attempt.check_may_continue()
            return Report(error=failure(Reason.TIMEOUT, stderr, "timeout"))
        # A command that was killed may have spent more since it last wrote its usage.
        usage = _usage(exchange) if ended.code >= 0 else None
        if ended.code:
            message = f"Its command {describe_exit(ended.code)}."
            if stderr:
                message += f" Its last output:\n{stderr}"
            return Report(usage=usage, error=failure(Reason.CRASHED, message, "crash"))
        return Report(self._attempt.files.without_root(ended.stdout), usage)


def _files_shown(attempt: Attempt, agent: Agent, *, read_only: bool) -> list[str] | None:
    """The paths of which an isolated command gets copies, or None if it may work on the run's files themselves."""
    if agent.file.runtime.role == "analyst":
        return []
    return attempt.files.paths() if read_only else None


def _fits_in_an_argument(text: str) -> bool:
    return "\0" not in text and len(text.encode()) <= _MOST_ARGUMENT_BYTES


def _usage(exchange: Path) -> object:
    """Whatever JSON the command has written as its usage, or None if there is none that can be read."""
    try:
        return json.loads(read_file(exchange, _USAGE_FILE, _MOST_USAGE_BYTES))
    except (OSError, ValueError, RecursionError, LimitExceeded):
        return None
