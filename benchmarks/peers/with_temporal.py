"""Temporal, on its development server. Each step is an activity."""

import asyncio
import sys
import uuid
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

from temporalio import activity, workflow
from temporalio.client import Client
from temporalio.worker import UnsandboxedWorkflowRunner, Worker

from benchmarks.work import Work, ask, serve


@activity.defn
def step(model: str, earlier: list[str]) -> str:
    return ask(sys.argv[1], model, earlier)


@workflow.defn
class Layers:
    @workflow.run
    async def run(self, layers: list[int], model: str) -> list[str]:
        results: list[str] = []
        for width in layers:
            limit = timedelta(seconds=60)
            calls = [
                workflow.execute_activity(step, args=[model, results], start_to_close_timeout=limit)
                for _ in range(width)
            ]
            results = list(await asyncio.gather(*calls))
        return results


async def main() -> None:
    client, loop = await Client.connect(sys.argv[2]), asyncio.get_running_loop()

    async def run_all(work: Work) -> None:
        arguments = [list(work.layers), work.model]
        await asyncio.gather(
            *(
                client.execute_workflow(Layers.run, args=arguments, id=uuid.uuid4().hex, task_queue="bench")
                for _ in range(work.runs)
            )
        )

    def prepare(work: Work) -> Callable[[], object]:
        return lambda: asyncio.run_coroutine_threadsafe(run_all(work), loop).result()

    async with Worker(
        client,
        task_queue="bench",
        workflows=[Layers],
        activities=[step],
        activity_executor=ThreadPoolExecutor(400),
        max_concurrent_activities=400,
        workflow_runner=UnsandboxedWorkflowRunner(),
    ):
        await asyncio.to_thread(serve, prepare)


asyncio.run(main())
