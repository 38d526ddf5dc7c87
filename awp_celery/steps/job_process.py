"""Starts the process for one job of a workflow's own code: as a fork of a warm process if it can, and else cold."""

import os
import sys
import tempfile
import threading
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import IO

from awp_celery.sandbox.jobs import JobRequest
from awp_celery.sandbox.process import Group, ProcessGroup
from awp_celery.sandbox.warm.libraries import Lessons, Start, start_of
from awp_celery.sandbox.warm.messages import NOTES_VARIABLE, Setup
from awp_celery.sandbox.warm.pool import WarmPool
from awp_celery.steps.attempt import Attempt

_HOST = (sys.executable, "-P", "-B", "-u", "-m", "awp_celery.usercode.host")
_LESSONS_KEPT = 256

# So that jobs which begin together get the same pool.
_lock = threading.Lock()
# By the bundle's digest and the kind of job. The one that was used longest ago comes first.
_lessons: dict[tuple[str, str], Lessons] = {}


def start_job_process(
    attempt: Attempt,
    request: JobRequest,
    *,
    env: Mapping[str, str],
    own_variables: Mapping[str, str],
    folder: Path,
    channel: int,
    output: IO[bytes],
) -> Group:
    """Start a process that waits for its job on the descriptor `channel`.

    Jobs share a warm process only if their `env` is the same. `own_variables` may differ for each job, and no warm
    process ever holds them, so a library that reads one as it is imported is left for the job to import.
    """
    # With a random hash seed, a set would reach a replay's prompt in another order.
    env = {**env, "PYTHONHASHSEED": "0"}
    if not attempt.settings.warm_processes:
        return _start_cold({**env, **own_variables}, folder, channel, output)

    start = start_of(request)
    source = (attempt.workflow.bundle.digest, start.kind)
    with _lock:
        pool = _pool(attempt.settings.warm_processes, attempt.settings.warm_idle_seconds)
        lessons = _lessons_of(source, attempt.workflow.bundle.files)
        needs = lessons.needs_of(start)
    descriptor, notes = tempfile.mkstemp(prefix="imports-", dir=attempt.scratch)
    os.close(descriptor)
    variables = {**own_variables, NOTES_VARIABLE: notes}
    setup = Setup(folder=str(folder), variables=variables)
    name = attempt.workflow.manifest.workflow.name
    # A warm process may be slow over a library that this job never imports, which must not make the job late.
    with attempt.clock.paused():
        process = pool.process_for(name, needs, env, attempt.interrupt, withheld=own_variables, source=source)
        fork = process.fork(setup, channel, output.fileno()) if process else None
    group = fork or _start_cold({**env, **variables}, folder, channel, output)
    group.after_exit = partial(_learn, lessons, start, Path(notes))
    return group


def _start_cold(env: Mapping[str, str], folder: Path, channel: int, output: IO[bytes]) -> Group:
    argv = [*_HOST, str(channel)]
    return ProcessGroup(argv, env=env, cwd=folder, output=output, pass_fds=[channel])


@cache
def _pool(size: int, idle_seconds: float) -> WarmPool:
    """This process's pool. Under prefork each child makes its own, since the main process runs no step."""
    return WarmPool(_HOST, size, idle_seconds)


def _lessons_of(source: tuple[str, str], paths: Iterable[str]) -> Lessons:
    lessons = _lessons.pop(source) if source in _lessons else Lessons(paths)
    _lessons[source] = lessons
    if len(_lessons) > _LESSONS_KEPT:
        del _lessons[next(iter(_lessons))]
    return lessons


def _learn(lessons: Lessons, start: Start, notes: Path) -> None:
    with suppress(OSError):
        text = notes.read_text(errors="replace")
        notes.unlink()
        with _lock:
            lessons.learn(start, text)
