"""Starts the process for one job of a workflow's own code: as a fork of a warm process if it can, and else cold."""

import os
import sys
import tempfile
import threading
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import IO

from awp_celery.interrupt import Interrupt
from awp_celery.sandbox.jobs import JobRequest
from awp_celery.sandbox.process import Group, ProcessGroup
from awp_celery.sandbox.warm.libraries import Lessons, Needs, Start, start_of
from awp_celery.sandbox.warm.messages import NOTES_VARIABLE, Setup
from awp_celery.sandbox.warm.pool import WarmPool
from awp_celery.sandbox.warm.scout import Scout
from awp_celery.steps.attempt import Attempt

_HOST = (sys.executable, "-P", "-B", "-u", "-m", "awp_celery.usercode.host")
_LESSONS_KEPT = 256


@dataclass(frozen=True, slots=True)
class _Known:
    """What this worker knows of the jobs of one kind in one workflow."""

    lessons: Lessons
    scout: Scout


# So that jobs which begin together get the same pool.
_lock = threading.Lock()
# By the bundle's digest and the kind of job. The one that was used longest ago comes first.
_known: dict[tuple[str, str], _Known] = {}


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
    descriptor, notes_name = tempfile.mkstemp(prefix="imports-", dir=attempt.scratch)
    os.close(descriptor)
    notes = Path(notes_name)
    variables = {**own_variables, NOTES_VARIABLE: notes_name}
    with _lock:
        pool = _pool(attempt.settings.warm_processes, attempt.settings.warm_idle_seconds)
        known = _known_of(source, attempt.workflow.bundle.files, Scout(start, notes))
    is_scout = known.scout.notes == notes

    fork = None
    if not is_scout:
        name = attempt.workflow.manifest.workflow.name
        # A warm process may be slow over a library that this job never imports, which must not make the job late.
        with attempt.clock.paused():
            needs = _needs_of(known, start, attempt.interrupt)
            process = pool.process_for(
                name, needs, env, attempt.interrupt, withheld=own_variables, source=source
            )
            if process:
                fork = process.fork(Setup(folder=str(folder), variables=variables), channel, output.fileno())
    group = fork or _start_cold({**env, **variables}, folder, channel, output)
    if is_scout:
        known.scout.pid = group.pid
    group.after_exit = partial(_learn, known, start, notes)
    return group


def _start_cold(env: Mapping[str, str], folder: Path, channel: int, output: IO[bytes]) -> Group:
    argv = [*_HOST, str(channel)]
    return ProcessGroup(argv, env=env, cwd=folder, output=output, pass_fds=[channel])


@cache
def _pool(size: int, idle_seconds: float) -> WarmPool:
    """This process's pool. Under prefork each child makes its own, since the main process runs no step."""
    return WarmPool(_HOST, size, idle_seconds)


def _known_of(source: tuple[str, str], paths: Iterable[str], scout: Scout) -> _Known:
    """If nothing is known yet, this job becomes the scout."""
    known = _known.pop(source) if source in _known else _Known(Lessons(paths), scout)
    _known[source] = known
    if len(_known) > _LESSONS_KEPT:
        del _known[next(iter(_known))]
    return known


def _needs_of(known: _Known, start: Start, interrupt: Interrupt) -> Needs:
    scout = known.scout
    scout.wait_for_imports(interrupt)
    with _lock:
        if not scout.has_reported.is_set() and not interrupt.fired:
            known.lessons.learn(scout.start, _text_of(scout.notes))
            scout.has_reported.set()
        return known.lessons.needs_of(start)


def _learn(known: _Known, start: Start, notes: Path) -> None:
    """Take in the notes of a job that has ended."""
    text = _text_of(notes)
    with _lock:
        known.lessons.learn(start, text)
    if notes == known.scout.notes:
        known.scout.has_reported.set()


def _text_of(notes: Path) -> str:
    try:
        return notes.read_text(errors="replace")
    except OSError:  # The job's code may have removed them.
        return ""
