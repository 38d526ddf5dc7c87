"""AWP's reference runtime, which is not durable. It uses its own HTTP client, at LLM_BASE_URL."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from awp.runtime import WorkflowRunner

from benchmarks.folders import graph_folder
from benchmarks.work import Work, serve

runs = ThreadPoolExecutor(50)


def prepare(work: Work) -> Callable[[], object]:
    folder = graph_folder(Path.cwd(), work, share_agent=False)
    return lambda: list(runs.map(lambda _: WorkflowRunner(folder).run("Do the task."), range(work.runs)))


serve(prepare)
