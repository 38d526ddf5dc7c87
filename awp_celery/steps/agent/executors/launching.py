"""The two ways to run an executor's command: as the worker's own user, or isolated."""

import os
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from awp_celery.runlog.reasons import Reason
from awp_celery.sandbox import cell
from awp_celery.sandbox.cell import Cell, Ended, SandboxUnavailable
from awp_celery.sandbox.process import ProcessGroup, killing_descendants
from awp_celery.sandbox.scratch import scratch_folder, write_files
from awp_celery.steps.attempt import Attempt
from awp_celery.steps.failures import failure
from awp_celery.tools import confined
from awp_celery.tools.errors import ToolError
from awp_celery.tools.types import Scope

_WATCH_SECONDS = 0.05
_STDERR_BYTES = 2000
# These scripts run a command with the file `$0` as its input. The second also sends its output to the file `$1`.
_WITH_STDIN = 'exec "$@" <"$0"'
_WITH_STDIN_AND_STDOUT = 'exec >"$1" <"$0"; shift; exec "$@"'


@dataclass(frozen=True, slots=True)
class Launch:
    """A command that is ready to be started."""

    argv: list[str]
    env: Mapping[str, str]
    stdin: Path
    # A folder of this execution's own, outside the run's files.
    exchange: Path
    # This is called again and again while the command runs, with the seconds that it may idle.
    meanwhile: Callable[[float], None]


def is_installed(program: str, env: Mapping[str, str]) -> bool:
    """Whether the program can be found. A relative path is in the run's files, and is taken on trust."""
    in_the_runs_files = "/" in program and not program.startswith("/")
    return in_the_runs_files or shutil.which(program, path=env.get("PATH")) is not None


def run_trusted(attempt: Attempt, launch: Launch) -> Ended:
    """Run the command as the worker's own user, in the run's files, until it ends or the step's time does."""
    limits = attempt.settings.limits
    stdout = launch.exchange / "stdout"
    stdout.touch()
    argv = ["/bin/sh", "-c", _WITH_STDIN_AND_STDOUT, str(launch.stdin), str(stdout), *launch.argv]
    with (
        attempt.files.on_disk() as folder,
        stdout.open("rb") as output,
        tempfile.TemporaryFile(dir=attempt.scratch) as errors,
        ProcessGroup(argv, env=launch.env, cwd=folder, output=errors) as group,
    ):
        # The command of a step that has been parked gets no grace, since it is about to run again.
        grace = 0.0
        try:
            while (code := group.exit_code()) is None:
                if attempt.interrupt.fired or attempt.clock.seconds_left <= 0:
                    grace = attempt.settings.kill_grace_seconds
                    return Ended(-1, limit="time")
                printed_bytes = os.fstat(output.fileno()).st_size
                limits.check("reply_bytes", printed_bytes, "The command's output")
                launch.meanwhile(_WATCH_SECONDS)
        finally:
            if group.exit_code() is None:
                with killing_descendants(group.pid):
                    group.stop(grace)
        printed = output.read(limits.reply_bytes + 1)
        limits.check("reply_bytes", len(printed), "The command's output")
        stderr_bytes = errors.seek(0, os.SEEK_END)
        errors.seek(max(0, stderr_bytes - _STDERR_BYTES))
        return Ended(code, printed.decode(errors="replace"), errors.read().decode(errors="replace"))


class Isolated:
    """Runs a command in the sandbox.

    With `shown` as None, the command works on the run's files. Otherwise it may only read: it gets copies of the
    files at these paths, and no network.
    """

    def __init__(self, scope: Scope, own_folder: Path, shown: list[str] | None) -> None:
        self._scope = scope
        self._shown = shown
        self._network = shown is None and confined.grants_network(scope.sandbox)
        try:
            confined.check_provided(scope.sandbox, self._network)
            self._method, readable = confined.isolation_for(scope)
        except ToolError as error:
            raise failure(Reason.LOAD_ERROR, error.message) from None
        if shown is not None and self._method == "none":
            message = "It may only read, which cannot be enforced without isolation. Install bubblewrap."
            raise failure(Reason.EXECUTOR_REFUSED, message)
        self._readable = [*readable, str(own_folder)]

    def run(self, launch: Launch, seconds: float) -> Ended:
        scope = self._scope
        if "timeout" in scope.sandbox.model_fields_set:
            seconds = min(seconds, scope.sandbox.timeout * scope.run.timeout_factor)
        allowance = confined.allowance_for(scope, seconds)

        def watch(most_seconds: float, is_alive: Callable[[], bool]) -> None:
            deadline = time.monotonic() + most_seconds
            while is_alive() and not scope.interrupt.fired and time.monotonic() < deadline:
                launch.meanwhile(_WATCH_SECONDS)

        with self._folder() as folder:
            place = Cell(
                self._method,
                folder,
                allowance,
                self._readable,
                self._network,
                scratch_dir=scope.settings.scratch_dir,
                variables=launch.env,
                also_writable=[str(launch.exchange)],
            )
            argv = ["/bin/sh", "-c", _WITH_STDIN, str(launch.stdin), *launch.argv]
            try:
                ended = cell.run(place, argv, scope.interrupt, (None, watch))
            except SandboxUnavailable as error:
                raise failure(Reason.LOAD_ERROR, f"The sandbox did not start: {error}.") from None
        stderr = ended.stderr[-_STDERR_BYTES:]
        if ended.limit:
            stderr += f"\nStopped: {confined.limit_met(ended, allowance)}"
        return Ended(ended.code, ended.stdout, stderr, ended.limit)

    @contextmanager
    def _folder(self) -> Iterator[Path]:
        files = self._scope.files
        if self._shown is None:
            with files.on_disk() as folder:
                yield folder
            return
        with scratch_folder(self._scope.settings.scratch_dir) as folder:
            write_files(folder, {path: files.read(path) for path in self._shown})
            for name in ("workspace", "output"):
                (folder / name).mkdir(exist_ok=True)
            yield folder
