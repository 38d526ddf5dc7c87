"""A worker's warm processes: one for each set of libraries and environment that is in use, up to a bound."""

import logging
import os
import sys
import threading
import time
from collections.abc import Collection, Hashable, Mapping, Sequence
from functools import lru_cache
from pathlib import Path

from awp_celery.interrupt import Interrupt
from awp_celery.sandbox.warm.libraries import Needs
from awp_celery.sandbox.warm.messages import Plan
from awp_celery.sandbox.warm.process import WarmProcess

# The libraries and the environment. Libraries read the environment as they are imported, and a fork can find all of
# it in its memory, so jobs share a process only if theirs are the same.
_Key = tuple[Plan, frozenset[tuple[str, str]]]

_REMEMBERED = 256
# A process keeps its place this long after its last use, so that more workflows than places do not keep replacing
# each other's.
_SAFE_SECONDS = 10
# After this long, libraries that could not be forked are tried again. They may have been mended.
_TRY_AGAIN_SECONDS = 300

log = logging.getLogger(__name__)


class WarmPool:
    def __init__(self, program: Sequence[str], size: int, idle_seconds: float) -> None:
        """`program` is the command of a cold start, less its argument."""
        self._program = program
        self._size = size
        self._idle_seconds = idle_seconds
        self._lock = threading.Lock()
        # The latest process for each key that has been asked for. It may have ended.
        self._latest: dict[_Key, WarmProcess | None] = {}
        # These count against the bound, even if they only wait for their last forks.
        self._living: list[WarmProcess] = []
        # The process that last served each line of jobs, whose libraries only ever grow.
        self._serving: dict[Hashable, WarmProcess] = {}

    def process_for(
        self,
        workflow: str,
        needs: Needs,
        env: Mapping[str, str],
        interrupt: Interrupt,
        *,
        withheld: Collection[str] = (),
        source: Hashable = None,
    ) -> WarmProcess | None:
        """A process that is ready to fork such a job, or None for a cold start. This may wait for its imports.

        `withheld` names the variables that each job sets for itself. `source` is where the needs were learnt.
        """
        if not self._size:
            return None
        if obstacle := _obstacle(env):
            _log_once(workflow, obstacle)
            return None
        plan = Plan(needs.libraries, tuple(sorted(needs.left_out)), tuple(sorted(withheld)))
        shared_env = frozenset((name, value) for name, value in env.items() if name not in withheld)
        line = (source, plan.left_out, plan.withheld, shared_env)
        with self._lock:
            process = self._find_or_start((plan, shared_env))
            if process:
                process = self._succeed(line, process)
        if process is None:
            return None
        process.wait_for_imports(interrupt)
        if process.remark:
            _log_once(workflow, process.remark)
        if process.problem:
            _log_once(workflow, process.problem)
        if process.modules is None:
            return None
        if hidden := process.modules & needs.own_names:
            _log_once(workflow, f"its libraries import `{min(hidden)}`, which is also a module of its own")
            return None
        process.used_at = time.monotonic()
        return process

    def _succeed(self, line: Hashable, latest: WarmProcess) -> WarmProcess:
        """The process to use. One with fewer libraries serves until the latest is ready, and then leaves."""
        self._serving = {key: each for key, each in self._serving.items() if not each.is_retired}
        former = self._serving.get(line, latest)
        if latest.modules is None:
            self._serving[line] = former
            return former
        self._serving[line] = latest
        if former not in self._serving.values():
            former.retire()
        return latest

    def _find_or_start(self, key: _Key) -> WarmProcess | None:
        plan, env = key
        # It is put back last, so that the first key is the one that was asked for longest ago.
        process = self._latest[key] = self._latest.pop(key, None)
        if len(self._latest) > _REMEMBERED + self._size:
            del self._latest[next(iter(self._latest))]
        if process and not process.is_retired:
            return process
        if process and process.problem and time.monotonic() - process.used_at < _TRY_AGAIN_SECONDS:
            return process
        self._living = [each for each in self._living if not each.has_ended]
        if len(self._living) >= self._size:
            self._make_room()
            return None
        try:
            process = WarmProcess(self._program, dict(env), plan, self._idle_seconds)
        except (OSError, RuntimeError):  # We are out of descriptors or threads.
            return None
        self._latest[key] = process
        self._living.append(process)
        return process

    def _make_room(self) -> None:
        """Retire the process that was used longest ago. A later job finds its place free."""
        serving = [each for each in self._living if each.modules is not None and not each.is_retired]
        oldest = min(serving, key=lambda each: each.used_at, default=None)
        if oldest and time.monotonic() - oldest.used_at > _SAFE_SECONDS:
            oldest.retire()


def _obstacle(env: Mapping[str, str]) -> str | None:
    """Why no job with this environment can be forked, whatever it imports."""
    if sys.platform != "linux":
        return "forking is safe only on Linux"
    search_path = env.get("PYTHONPATH")
    if search_path and not all(Path(each).is_absolute() for each in search_path.split(os.pathsep)):
        return "PYTHONPATH has an empty or relative entry, which means another folder for each job"
    return None


@lru_cache(maxsize=_REMEMBERED)
def _log_once(workflow: str, reason: str) -> None:
    log.warning("The code of workflow %s imports libraries anew for each job: %s.", workflow, reason)
