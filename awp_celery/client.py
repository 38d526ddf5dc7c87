"""Submits runs and reads them, from any Python program.

A run begins in `Client._submit`. The workflow's files go to Redis, `fleet/submit/submission.py` turns the request
into a run spec, and that is stored as the first event of the run's log. One task message then asks a worker to
advance the run. The client plays no further part: its `RunHandle` reads the log, and the client may as well exit.
"""

import weakref
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any, Self

from awp_celery.errors import InvalidInput
from awp_celery.fleet.submit.client_link import Link
from awp_celery.fleet.submit.inputs import Inputs
from awp_celery.fleet.submit.prompts import with_prompts
from awp_celery.fleet.submit.sources import Folder, Source, find_workflow, folder_of, read_workflow
from awp_celery.fleet.submit.submission import Submission, checked_run_id, checked_webhook, prepare_run
from awp_celery.fleet.submit.unread_variables import unread_variables
from awp_celery.notices import result_with_notices
from awp_celery.read_only import replace
from awp_celery.results import STATUSES, RunSummary, instant
from awp_celery.run_handle import RunHandle
from awp_celery.runlog.improvement import Tier
from awp_celery.settings import load_settings
from awp_celery.store.artifacts import SuiteId
from awp_celery.store.listing import wanted_values
from awp_celery.suite_history import SuiteReport, inspect, roll_back


class Client:
    """Talks to the fleet at `redis_url` or AWP_REDIS_URL. With neither, it runs an embedded one until closed."""

    def __init__(self, redis_url: str | None = None) -> None:
        settings = load_settings()
        if redis_url:
            settings = settings.with_redis(redis_url)
        self._link = Link(settings)
        # A client that is never closed still stops its embedded fleet, when it is collected or the program ends.
        self._close = weakref.finalize(self, self._link.close)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Give up the connections, and stop the embedded worker if this client started one. A `with` block does
        this.
        """
        self._close()

    def deploy(self, folder: Source) -> str:
        """Register a folder, a Python file or a `Workflow` under its name, and give that name. Earlier runs keep
        their files.
        """
        workflow = read_workflow(self._link, folder)
        self._link.store.bundles.deploy(workflow.name, workflow.bundle)
        return workflow.name

    def submit(
        self,
        workflow: Source,
        task: str,
        *,
        state: Mapping[str, Any] | None = None,
        inputs: Inputs | None = None,
        run_id: str | None = None,
        model: str | None = None,
        manager_model: str | None = None,
        worker_model: str | None = None,
        evaluate: bool = False,
        prompts: str | None = None,
        tenant: str | None = None,
        priority: str = "normal",
        webhook: str | None = None,
        wait_webhook: str | None = None,
        traceparent: str | None = None,
        max_tokens: int | None = None,
        max_cost_usd: float | None = None,
        max_tool_calls: int | None = None,
        max_workers: int | None = None,
        max_loops: int | None = None,
        max_wall_time: float | None = None,
    ) -> RunHandle:
        """Start a run of a folder, a Python file, a `Workflow` or a deployed name.

        A `run_id` that exists gives that run, and starts nothing.
        Each `max_` argument sets a cap, or lowers the one that the workflow has written.
        Raises RunIdTaken if that run is of another tenant or workflow.
        `prompts` names a suite of the same tenant, whose active prompts the run keeps to its end.
        """
        submission = Submission(
            task=task,
            state=state,
            inputs=inputs,
            models={"default": model, "manager": manager_model, "worker": worker_model},
            evaluate=evaluate,
            prompts=prompts,
            tenant=tenant,
            priority=priority,
            webhook=webhook,
            wait_webhook=wait_webhook,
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
        return self._submit(workflow, submission, run_id, start_worker=True)

    def refine(
        self,
        run_id: str,
        *,
        iterations: int = 3,
        new_id: str | None = None,
        model: str | None = None,
        worker_model: str | None = None,
        tier_low: str | None = None,
        tier_mid: str | None = None,
        tier_high: str | None = None,
        webhook: str | None = None,
        max_tokens: int | None = None,
        max_cost_usd: float | None = None,
        max_tool_calls: int | None = None,
        max_workers: int | None = None,
        max_loops: int | None = None,
        max_wall_time: float | None = None,
    ) -> RunHandle:
        """Start a run that improves the files of `run_id`, which has ended and stays as it is.

        Its files are the best so far, and `state["refinement"]` says how it stands. A `new_id` that exists gives
        that run. `model` is the manager's, and a tier is `MANAGER:WORKER`. Each `max_` argument caps all iterations
        together. Each iteration is a new run, so a tool that acts outside the run may act again.
        """
        from awp_celery.fleet.submit.refining import Refining, create_refinement

        handle = RunHandle(self, checked_run_id(new_id))
        models = {"manager": model, "worker": worker_model}
        tiers: dict[Tier, str | None] = {"low": tier_low, "mid": tier_mid, "high": tier_high}
        asked = Refining(
            seed_id=checked_run_id(run_id),
            run_id=handle.run_id,
            iterations=iterations,
            models={role: name for role, name in models.items() if name},
            tiers={tier: pair for tier, pair in tiers.items() if pair},
            webhook=webhook,
            caps={
                "max_tokens": max_tokens,
                "max_cost_usd": max_cost_usd,
                "max_tool_calls": max_tool_calls,
                "max_workers": max_workers,
                "max_loops": max_loops,
                "max_wall_time": max_wall_time,
            },
        )
        if run_spec := create_refinement(self._link, asked, partial(handle._logs, outlines=True)):
            handle._start(run_spec, start_worker=True)
        return handle

    def optimize(
        self,
        suite: Folder,
        *,
        epochs: int | None = None,
        with_textgrad: bool = False,
        repeats: int | None = None,
        learning_rate: float = 0.5,
        model: str | None = None,
        worker_model: str | None = None,
        manager_model: str | None = None,
        run_id: str | None = None,
        tenant: str | None = None,
        priority: str = "normal",
        webhook: str | None = None,
        max_tokens: int | None = None,
        max_cost_usd: float | None = None,
        max_tool_calls: int | None = None,
        max_workers: int | None = None,
        max_loops: int | None = None,
        max_wall_time: float | None = None,
    ) -> RunHandle:
        """Start a run that measures the tasks in a suite file, and with `with_textgrad` improves their prompts.

        `state["optimization"]` says how it stands. `epochs` and `repeats` default to the fewest that serve.
        `model` and `worker_model` are for tasks that name none, and `manager_model` proposes the changes.
        Each `max_` argument caps all the epochs together. A `run_id` that exists gives that run.
        """
        from awp_celery.fleet.submit.improving import create_improvement
        from awp_celery.fleet.submit.optimizing import Optimizing, prepare_optimization

        handle = RunHandle(self, checked_run_id(run_id))
        asked = Optimizing(
            epochs=epochs,
            repeats=repeats,
            with_textgrad=with_textgrad,
            learning_rate=learning_rate,
            model=model,
            worker_model=worker_model,
            manager_model=manager_model,
            tenant=tenant,
            priority=priority,
            caps={
                "max_tokens": max_tokens,
                "max_cost_usd": max_cost_usd,
                "max_tool_calls": max_tool_calls,
                "max_workers": max_workers,
                "max_loops": max_loops,
                "max_wall_time": max_wall_time,
            },
        )
        prepared = prepare_optimization(self._link, suite, asked, handle.run_id)
        if run_spec := create_improvement(self._link, handle.run_id, prepared, {}, webhook):
            handle._start(run_spec, start_worker=True)
        return handle

    def get(self, run_id: str) -> RunHandle:
        """The handle of a run that exists. Raises UnknownRun if no run has this id."""
        handle = RunHandle(self, checked_run_id(run_id))
        # An archived run is not read yet, so that it can be deleted even if the archive cannot give it.
        if not self._link.store.connection.archive.has_bookmark(handle.run_id):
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
        """List runs, newest first. For the next page, give the id of this page's last run as `before`."""
        if status and status not in STATUSES:
            raise InvalidInput(f"{status!r} is not a status. Use one of: {', '.join(STATUSES)}.")
        wanted = wanted_values(workflow=workflow, status=status, tenant=tenant)
        older_than = checked_run_id(before) if before else None
        listed = self._link.store.listing.newest(limit, wanted, older_than)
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

    def optimize_inspect(
        self, suite: str | None = None, *, artifact: str | None = None, tenant: str | None = None
    ) -> list[SuiteReport]:
        """The epochs and the versions of the prompts of each of a tenant's suites, or of the one that is named."""
        return inspect(self._link.store.artifacts, suite, artifact, tenant)

    def optimize_rollback(self, artifact: str, version: int, *, suite: str, tenant: str | None = None) -> int:
        """Make this version of a suite's prompt the active one, and give the one that was. 0 is the built-in text."""
        return roll_back(self._link.store.artifacts, SuiteId(suite, tenant), artifact, version)

    def _submit(
        self, source: Source, submission: Submission, run_id: str | None, *, start_worker: bool
    ) -> RunHandle:
        """Store a new run and send its first task message.

        `start_worker` matters only in an embedded fleet. Without it, the run is left on the shared queue for a later
        command to finish.
        """
        link = self._link
        run_id = checked_run_id(run_id)
        workflow = find_workflow(link, source)
        queue = link.queue_for_new_run(start_worker=start_worker)
        run_spec, blobs = prepare_run(workflow, run_id, submission, queue, link.settings)
        run_spec = with_prompts(run_spec, workflow, link.store.artifacts, submission.prompts)
        run_spec = replace(run_spec, folder=folder_of(link, source), routed=link.routes_steps)
        if link.embedded and start_worker:  # Only then does the worker have this process's environment.
            unread = unread_variables(link.settings, run_spec.folder)
            run_spec = replace(run_spec, warnings=[*run_spec.warnings, *unread])
        webhook = checked_webhook(submission.webhook)
        wait_webhook = checked_webhook(submission.wait_webhook)

        handle = RunHandle(self, run_id)
        is_new = link.store.log.create(run_id, run_spec, blobs, webhook, wait_webhook=wait_webhook)
        if is_new:
            handle._start(run_spec, start_worker=start_worker)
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
        """Run the workflow on this task, with `state` as its starting values, and give the final state."""
        with Client() as client:
            handle = client.submit(
                self._folder,
                task,
                state=state,
                manager_model=self._manager_model,
                worker_model=self._worker_model,
            )
            return result_with_notices(handle).state
