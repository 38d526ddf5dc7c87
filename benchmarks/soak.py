"""Many runs with the archive on, to see that neither the workers nor Redis grow with what has ended."""

import os
import time
from collections.abc import Iterator
from pathlib import Path

import psutil

from benchmarks.rig import Fleet, Model, our_fleet
from benchmarks.work import Work
from tests.support.processes import until

MB = 1 << 20
# SOAK_RUNS makes it shorter, for a trial.
_RUNS = int(os.environ.get("SOAK_RUNS", "20000"))
_STAGES = 10
_RUNS_AT_ONCE = min(100, _RUNS // _STAGES)
_PATIENCE_SECONDS = 300


def soak(folder: Path, model: Model) -> Iterator[tuple[str, str]]:
    archive = {"AWP_ARCHIVE_URL": f"file://{folder}/archive", "AWP_ARCHIVE_AFTER_SECONDS": "5"}
    with our_fleet(folder, model, settings=archive) as fleet:
        run_a_batch = fleet.prepare(Work("soak", (1, 3, 1), "wait-0", runs=_RUNS_AT_ONCE))
        state = fleet.client._link.store.connection.archive.state
        batches = _RUNS // _STAGES // _RUNS_AT_ONCE
        memory, stored, archived = [], [], []
        most_waiting = 0
        began = time.monotonic()
        for stage in range(1, _STAGES + 1):
            for _ in range(batches):
                run_a_batch()
                most_waiting = max(most_waiting, state().waiting)
            runs = stage * batches * _RUNS_AT_ONCE
            if stage in (1, _STAGES):  # The first stage warms up, so Redis's growth counts from its end.
                until(lambda runs=runs: state().archived == runs, "the archive", _PATIENCE_SECONDS)
                stored.append(_used_memory(fleet))
                archived.append(runs)
            memory.append(sum(psutil.Process(worker.pid).memory_info().rss for worker in fleet.workers))

        yield f"A soak of {runs:,} runs of 5 steps, with the archive on", f"{time.monotonic() - began:.0f} s"
        yield "Both workers' memory after each tenth, in MB", ", ".join(f"{each / MB:.0f}" for each in memory)
        each_run = (stored[1] - stored[0]) / (archived[1] - archived[0])
        yield "Redis memory for each archived run", f"{each_run:.0f} bytes"
        yield "Most runs that were due to move at one time", f"{most_waiting:,}"
        in_archive = sum(path.stat().st_size for path in (folder / "archive").rglob("*.zip"))
        yield "The archive's size for each run", f"{in_archive / runs / 1000:.1f} kB"


def _used_memory(fleet: Fleet) -> int:
    """`used_memory` without the buffers of connections and of the AOF, which come and go."""
    info = fleet.server.redis.info("memory")
    return int(info["used_memory"] - info["mem_clients_normal"] - info["mem_aof_buffer"])
