"""Starts the process for one job of a workflow's own code: as a fork of a warm process if it can, and else cold."""

import sys
import threading
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import IO

from awp_celery.sandbox.jobs import JobRequest
from awp_celery.sandbox.process import Group, ProcessGroup
from awp_celery.sandbox.warm.libraries import Needs, Start, needs_of, start_of
from awp_celery.sandbox.warm.messages import Setup
from awp_celery.sandbox.warm.pool import WarmPool
from awp_celery.steps.attempt import Attempt

_HOST = (sys.executable, "-P", "-B", "-u", "-m", "awp_celery.usercode.host")
_NEEDS_KEPT = 4096

# So that jobs which begin together get the same pool.
_lock = threading.Lock()
# By the bundle's digest and the job's start.
_needs: dict[tuple[str, Start], Needs] = {}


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
    process ever holds them, so a library may not see them while it is imported.
    """
    # With a random hash seed, a set would reach a replay's prompt in another order.
    env = {**env, "PYTHONHASHSEED": "0"}
    if attempt.settings.warm_processes:
        setup = Setup(folder=str(folder), variables=dict(own_variables))
        # A warm process may be slow over a library that this job never imports, which must not make the job late.
        with attempt.clock.paused():
            fork = _fork(attempt, request, env, setup, channel, output)
        if fork:
            return fork
    argv = [*_HOST, str(channel)]
    return ProcessGroup(argv, env={**env, **own_variables}, cwd=folder, output=output, pass_fds=[channel])


def _fork(
    attempt: Attempt,
    request: JobRequest,
    env: Mapping[str, str],
    setup: Setup,
    channel: int,
    output: IO[bytes],
) -> Group | None:
    with _lock:
        pool = _pool(attempt.settings.warm_processes, attempt.settings.warm_idle_seconds)
    name = attempt.workflow.manifest.workflow.name
    process = pool.process_for(name, _needs_of(attempt, request), env, attempt.interrupt)
    return process.fork(setup, channel, output.fileno()) if process else None


@cache
def _pool(size: int, idle_seconds: float) -> WarmPool:
    """This process's pool. Under prefork each child makes its own, since the main process runs no step."""
    return WarmPool(_HOST, size, idle_seconds)


def _needs_of(attempt: Attempt, request: JobRequest) -> Needs:
    bundle = attempt.workflow.bundle
    start = start_of(request)
    needs = _needs.get((bundle.digest, start))
    if needs is None:
        if len(_needs) >= _NEEDS_KEPT:
            _needs.clear()
        needs = _needs[bundle.digest, start] = needs_of(start, bundle.importable_files)
    return needs
