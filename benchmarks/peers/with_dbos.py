"""DBOS on PostgreSQL. Parallel steps go through a queue that is polled every 50 ms."""

import sys
from collections.abc import Callable

from dbos import DBOS

from benchmarks.work import Work, ask, serve

POLL_SECONDS = 0.05
DBOS(config={"name": "bench", "system_database_url": sys.argv[2], "log_level": "ERROR"})


@DBOS.step()
def step(model: str, earlier: list[str]) -> str:
    return ask(sys.argv[1], model, earlier)


@DBOS.workflow()
def queued_step(model: str, earlier: list[str]) -> str:
    return step(model, earlier)


@DBOS.workflow()
def run_one(layers: tuple[int, ...], model: str) -> list[str]:
    results: list[str] = []
    for width in layers:
        if width == 1:
            results = [step(model, results)]
        else:
            handles = [queue.enqueue(queued_step, model, results) for _ in range(width)]
            results = [handle.get_result(polling_interval_sec=POLL_SECONDS) for handle in handles]
    return results


def prepare(work: Work) -> Callable[[], object]:
    def run() -> None:
        for handle in [DBOS.start_workflow(run_one, work.layers, work.model) for _ in range(work.runs)]:
            handle.get_result(polling_interval_sec=POLL_SECONDS)

    return run


DBOS.launch()
queue = DBOS.register_queue("steps", polling_interval_sec=POLL_SECONDS)
serve(prepare)
DBOS.destroy()
