"""Submit runs and read them, from any Python program."""

import weakref
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

from awp_celery.errors import InvalidInput
from awp_celery.fleet.submit.client_link import Link
from awp_celery.fleet.submit.inputs import Inputs
from awp_celery.fleet.submit.sources import Folder, find_workflow, folder_of, read_workflow
from awp_celery.fleet.submit.submission import Submission, checked_run_id, checked_webhook, prepare_run
from awp_celery.results import (
    STATUSES,
    RunSummary,
    instant,
)
from awp_celery.run_handle import RunHandle
from awp_celery.settings import load_settings


class Client:
    """Talks to the fleet at `redis_url` or AWP_REDIS_URL. With neither, it runs an embedded one until closed."""

    def __init__(self, redis_url: str | None = None) -> None:
        settings = load_settings()
        self._link = Link(settings.with_redis(redis_url) if redis_url else settings)
        self._close = weakref.finalize(self, self._link.close)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._close()

    def deploy(self, folder: Folder) -> str:
        """Register the folder under its `workflow.name`, and give that name. Earlier runs keep their files."""
        workflow = read_workflow(self._link, folder)
        self._link.store.bundles.deploy(workflow.name, workflow.bundle)
        return workflow.name

    def submit(
        self,
        workflow: Folder,
        task: str,
        *,
        state: Mapping[str, Any] | None = None,
        inputs: Inputs | None = None,
        run_id: str | None = None,
        model: str | None = None,
        manager_model: str | None = None,
        worker_model: str | None = None,
        evaluate: bool = False,
        tenant: str | None = None,
        priority: str = "normal",
        webhook: str | None = None,
        traceparent: str | None = None,
        max_tokens: int | None = None,
        max_cost_usd: float | None = None,
        max_tool_calls: int | None = None,
        max_workers: int | None = None,
        max_loops: int | None = None,
        max_wall_time: float | None = None,
    ) -> RunHandle:
        """Start a run of a folder or a deployed name. A `run_id` that exists gives that run, and starts nothing.

        Each `max_` argument sets a cap, or lowers the one that the workflow has written.
        Raises RunIdTaken if that run is of another tenant or workflow.
        """
        models = {"default": model, "manager": manager_model, "worker": worker_model}
        asked = Submission(
            task,
            state,
            inputs,
            models,
            evaluate,
            tenant=tenant,
            priority=priority,
            webhook=webhook,
            traceparent=traceparent,
            caps={
                "max_tokens": max_tokens,
                "max_cost_usd": max_cost_usd,
                "max_tool_calls": max_tool_calls,
                "max_workers": max_workers,
                "max_loops": max_loops,
                "max_wall_time": max_wall_time,
            },
        )
        return self._submit(workflow, asked, run_id, start_worker=True)

    def get(self, run_id: str) -> RunHandle:
        handle = RunHandle(self, checked_run_id(run_id))
        handle._refresh()
        return handle

    def runs(
        self,
        limit: int = 50,
        *,
        workflow: str | None = None,
        status: str | None = None,
        tenant: str | None = None,
        before: str | None = None,
    ) -> list[RunSummary]:
        """Newest first. For the next page, give the id of this page's last run as `before`."""
        if status and status not in STATUSES:
            raise InvalidInput(f"{status!r} is not a status. Use one of: {', '.join(STATUSES)}.")
        filters = {"workflow": workflow, "status": status, "tenant": tenant}
        wanted = {name: value.encode(errors="replace").decode() for name, value in filters.items() if value}
        listed = self._link.store.listing.newest(limit, wanted, checked_run_id(before) if before else None)
        return [
            RunSummary(
                run_id=each.run_id,
                workflow=each.workflow,
                status=each.status,
                created=instant(each.created_ms),
                tenant=each.tenant,
                priority=each.priority,
            )
            for each in listed
        ]

    def _submit(
        self, source: Folder, asked: Submission, run_id: str | None, *, start_worker: bool
    ) -> RunHandle:
        link, run_id = self._link, checked_run_id(run_id)
        workflow = find_workflow(link, source)
        queue = link.queue if start_worker else link.settings.queue
        spec, blobs = prepare_run(workflow, run_id, asked, queue, link.settings)
        spec = replace(
            spec, folder=folder_of(link, source), routed=not (link.embedded or link.settings.embedded)
        )
        handle = RunHandle(self, run_id)
        if link.store.log.create(run_id, spec, blobs, checked_webhook(asked.webhook)):
            handle._start(spec, start_worker=start_worker)
        return handle


class WorkflowRunner:
    """AWP's way in: run a folder to its end and give the final state, whatever the run's status."""

    def __init__(
        self, folder: Folder, *, manager_model: str | None = None, worker_model: str | None = None
    ) -> None:
        self._folder = Path(folder)
        self._manager_model = manager_model
        self._worker_model = worker_model

    def run(self, task: str, state: Mapping[str, Any] | None = None) -> dict[str, Any]:
        with Client() as client:
            handle = client.submit(
                self._folder,
                task,
                state=state,
                manager_model=self._manager_model,
                worker_model=self._worker_model,
            )
            return handle.result().state
