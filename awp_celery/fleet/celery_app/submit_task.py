"""The work of `awp.submit`, which starts a run from a task message.

The sender waits for no answer, so a submit that is refused is stored as a run too, which fails and says why.
"""

import hashlib
import logging
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from pydantic import BaseModel, ConfigDict, ValidationError

from awp_celery.engine.caps import CAPS
from awp_celery.errors import AwpError, InvalidInput, RunIdTaken, UnknownRun
from awp_celery.fleet.runner import Runner
from awp_celery.fleet.submit.prompts import with_prompts
from awp_celery.fleet.submit.submission import (
    Submission,
    checked_run_id,
    checked_webhook,
    is_tenant_name,
    prepare_run,
)
from awp_celery.runlog.events import RunSpec

log = logging.getLogger(__name__)

# Stands in for a name that is not deployed. A workflow's name is a label of metrics, so senders may not invent them.
_UNKNOWN = "unknown"
_REFUSAL_CHARS = 2000
_SHOWN_PROBLEMS = 5
# How much of a workflow's name, as the sender wrote it, is shown.
SHOWN_NAME_CHARS = 100


class _Keywords(BaseModel):
    """The keyword arguments of the task. They are those of `Client.submit`."""

    model_config = ConfigDict(extra="forbid", strict=True)

    workflow: str
    task: str
    run_id: str | None = None
    state: dict[str, Any] | None = None
    inputs: dict[str, str | bytes] | None = None  # Contents only, since a path would be one on the worker.
    model: str | None = None
    manager_model: str | None = None
    worker_model: str | None = None
    evaluate: bool = False
    prompts: str | None = None
    tenant: str | None = None
    priority: str = "normal"
    webhook: str | None = None
    wait_webhook: str | None = None
    traceparent: str | None = None
    max_tokens: int | None = None
    max_cost_usd: float | None = None
    max_tool_calls: int | None = None
    max_workers: int | None = None
    max_loops: int | None = None
    max_wall_time: float | None = None


def run_id_for(task_id: str, given: Mapping[str, Any]) -> str:
    """The id of the run that a task message starts. It is the same for each delivery, whatever the message holds.

    It is the id that the sender gave, or else the task's, or a hash of that if neither is well formed.
    """
    for candidate in (given.get("run_id"), task_id):
        with suppress(InvalidInput):
            if candidate is not None:
                return checked_run_id(candidate)
    return _hashed(task_id)


def _hashed(task_id: str) -> str:
    return hashlib.sha256(str(task_id).encode(errors="replace")).hexdigest()[:12]


def take_in(
    runner: Runner, task_id: str, positional: Sequence[Any], given: Mapping[str, Any]
) -> tuple[str, bool]:
    """Store and advance the run, and give its id and whether it was accepted. One that exists is left as it is."""
    run_id = run_id_for(task_id, given)
    webhook = None
    try:
        # The webhook is checked first, so that it can tell of a refusal too.
        webhook = checked_webhook(given.get("webhook"))
        keywords = _checked(positional, given)
        run_spec, blobs = _prepare(runner, run_id, keywords)
        wait_webhook = checked_webhook(keywords.wait_webhook)
        runner.store.log.create(run_id, run_spec, blobs, webhook, wait_webhook=wait_webhook)
        accepted = True
    except Exception as error:
        expected = isinstance(error, AwpError)
        crash = f"The worker raised {type(error).__name__}. Its log has the traceback."
        why = str(error) if expected else crash
        log.warning("The submit of run %s is refused: %s", run_id, why, exc_info=not expected)
        run_id = _store_refusal(runner, run_id, task_id, _refused(runner, given, why), webhook)
        accepted = False
    with suppress(UnknownRun):  # The id may be that of an archived run, which workers do not read.
        runner.advance(run_id)
    return run_id, accepted


def _store_refusal(runner: Runner, run_id: str, task_id: str, refusal: RunSpec, webhook: str | None) -> str:
    """Store a refused run and give its id. If `run_id` is taken, the task's id is used, which the sender knows too."""
    for candidate in (run_id, run_id_for(task_id, {})):
        with suppress(RunIdTaken):
            runner.store.log.create(candidate, refusal, None, webhook)
            return candidate
    runner.store.log.create(_hashed(task_id), refusal, None, webhook)
    return _hashed(task_id)


def _checked(positional: Sequence[Any], given: Mapping[str, Any]) -> _Keywords:
    remedy = f"Its keywords are {', '.join(_Keywords.model_fields)}."
    if positional:
        raise InvalidInput(f"awp.submit takes kwargs, not args. {remedy}")
    try:
        keywords = _Keywords.model_validate(given)
    except ValidationError as error:  # Its own text would quote the values.
        problems = "; ".join(f"{each['loc'][0]}: {each['msg']}" for each in error.errors()[:_SHOWN_PROBLEMS])
        raise InvalidInput(f"awp.submit cannot use its arguments ({problems}). {remedy}") from None
    checked_run_id(keywords.run_id)
    return keywords


def _prepare(runner: Runner, run_id: str, given: _Keywords) -> tuple[RunSpec, dict[str, bytes]]:
    bundles = runner.store.bundles
    digest = bundles.deployed(given.workflow)
    if digest is None:
        name = given.workflow[:SHOWN_NAME_CHARS]
        deployed = ", ".join(bundles.deployed_names()) or "none"
        raise InvalidInput(
            f"No workflow is deployed as {name!r}. awp.submit takes a name, never a folder: "
            f"register one with `awp-celery deploy`. Deployed: {deployed}."
        )
    submission = Submission(
        task=given.task,
        state=given.state,
        inputs=given.inputs,
        models={"default": given.model, "manager": given.manager_model, "worker": given.worker_model},
        evaluate=given.evaluate,
        tenant=given.tenant,
        priority=given.priority,
        traceparent=given.traceparent,
        caps=given.model_dump(include=set(CAPS)),
    )
    workflow = runner.coordinator.workflow(digest)
    run_spec, blobs = prepare_run(workflow, run_id, submission, runner.settings.queue, runner.settings)
    return with_prompts(run_spec, workflow, runner.store.artifacts, given.prompts), blobs


def _refused(runner: Runner, given: Mapping[str, Any], why: str) -> RunSpec:
    """The run spec of a refused submit. It keeps the sender's workflow and tenant only where those are usable."""
    name = given.get("workflow")
    is_deployed = name in runner.store.bundles.deployed_names()
    tenant = given.get("tenant")
    return RunSpec(
        workflow=str(name) if is_deployed else _UNKNOWN,
        bundle="",
        task="",
        queue=runner.settings.queue,
        tenant=tenant if is_tenant_name(tenant) else None,
        refusal=why[:_REFUSAL_CHARS].encode(errors="replace").decode(),
    )
