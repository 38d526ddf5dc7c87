"""No engine: threads alone."""

import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from benchmarks.work import Work, ask, serve

steps, runs = ThreadPoolExecutor(400), ThreadPoolExecutor(50)


def run_one(work: Work) -> None:
    results: list[str] = []
    for width in work.layers:
        calls = [steps.submit(ask, sys.argv[1], work.model, results) for _ in range(width)]
        results = [call.result() for call in calls]


def prepare(work: Work) -> Callable[[], object]:
    return lambda: list(runs.map(run_one, [work] * work.runs))


serve(prepare)
