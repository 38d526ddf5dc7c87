"""`awp.submit`: starts a run from a Celery message. Its sender waits for no answer, so a refusal is a run too."""

import hashlib
import logging
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from pydantic import BaseModel, ConfigDict, ValidationError

from awp_celery.engine.caps import CAPS
from awp_celery.errors import AwpError, InvalidInput, RunIdTaken
from awp_celery.fleet.runner import Runner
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
_MESSAGE_CHARS = 2000


class _Keywords(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)

    workflow: str
    task: str
    run_id: str | None = None
    state: dict[str, Any] | None = None
    inputs: dict[str, str | bytes] | None = None  # contents only: a path would be one on the worker
    model: str | None = None
    manager_model: str | None = None
    worker_model: str | None = None
    evaluate: bool = False
    tenant: str | None = None
    priority: str = "normal"
    webhook: str | None = None
    traceparent: str | None = None
    max_tokens: int | None = None
    max_cost_usd: float | None = None
    max_tool_calls: int | None = None
    max_workers: int | None = None
    max_loops: int | None = None
    max_wall_time: float | None = None


def run_id_for(task_id: str, given: Mapping[str, Any]) -> str:
    """The same for each delivery of a message, whatever it holds."""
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
    """The id of the run that it left, and whether it was accepted. A run that exists already is left as it is."""
    run_id, webhook = run_id_for(task_id, given), None
    try:
        webhook = checked_webhook(given.get("webhook"))  # first, so that it tells of a refusal too
        runner.store.log.create(run_id, *_prepare(runner, run_id, _checked(positional, given)), webhook)
        accepted = True
    except Exception as error:
        expected = isinstance(error, AwpError)
        why = (
            str(error)
            if expected
            else f"The worker raised {type(error).__name__}. Its log has the traceback."
        )
        log.warning("The submit of run %s is refused: %s", run_id, why, exc_info=not expected)
        run_id = _store_refusal(runner, run_id, task_id, _refused(runner, given, why), webhook)
        accepted = False
    runner.advance(run_id)
    return run_id, accepted


def _store_refusal(runner: Runner, run_id: str, task_id: str, refusal: RunSpec, webhook: str | None) -> str:
    """Where the id is someone else's, the refusal goes under the task's id, which the sender knows too."""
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
    except ValidationError as error:  # its own text would quote the values
        problems = "; ".join(f"{each['loc'][0]}: {each['msg']}" for each in error.errors()[:5])
        raise InvalidInput(f"awp.submit cannot use its arguments ({problems}). {remedy}") from None
    checked_run_id(keywords.run_id)
    return keywords


def _prepare(runner: Runner, run_id: str, given: _Keywords) -> tuple[RunSpec, dict[str, bytes]]:
    bundles, settings = runner.store.bundles, runner.settings
    digest = bundles.deployed(given.workflow)
    if digest is None:
        raise InvalidInput(
            f"No workflow is deployed as {given.workflow[:100]!r}. awp.submit takes a name, never a folder: "
            f"register one with `awp-celery deploy`. Deployed: {', '.join(bundles.deployed_names()) or 'none'}."
        )
    asked = Submission(
        given.task,
        given.state,
        given.inputs,
        {"default": given.model, "manager": given.manager_model, "worker": given.worker_model},
        given.evaluate,
        tenant=given.tenant,
        priority=given.priority,
        traceparent=given.traceparent,
        caps=given.model_dump(include=set(CAPS)),
    )
    return prepare_run(runner.coordinator.workflow(digest), run_id, asked, settings.queue, settings)


def _refused(runner: Runner, given: Mapping[str, Any], why: str) -> RunSpec:
    name = given.get("workflow")
    known = name in runner.store.bundles.deployed_names()
    refusal = why[:_MESSAGE_CHARS].encode(errors="replace").decode()
    tenant = given["tenant"] if is_tenant_name(given.get("tenant")) else None
    workflow = str(name) if known else _UNKNOWN
    return RunSpec(workflow, "", "", runner.settings.queue, tenant=tenant, refusal=refusal)
