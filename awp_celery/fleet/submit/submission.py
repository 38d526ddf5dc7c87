"""Checks a request to run a workflow, and turns it into a run spec.

The run spec is the first event of the run's log. It fixes what the run starts with: the workflow's files, the
state, the inputs, the caps and the models. Nothing here touches Redis. The caller stores what `prepare_run` gives,
and `fleet/coordinator.py` takes the run on from there.
"""

import json
import re
import secrets
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any

from awp_celery.definition.checks.node import SIGNAL_NAME
from awp_celery.definition.workflow import Workflow
from awp_celery.engine import caps, start
from awp_celery.errors import InvalidInput
from awp_celery.fleet.submit.inputs import Inputs, read_inputs
from awp_celery.json_object import Json
from awp_celery.limits import Limits
from awp_celery.llm import named_models
from awp_celery.runlog.events import PRIORITIES, RunSpec
from awp_celery.settings import Settings
from awp_celery.tools import idle_guards

_WEBHOOK = re.compile(r"https?://(?![/?#:])[!-~]{1,2000}")
_TRACEPARENT = re.compile(r"[0-9a-f]{2}-[0-9a-f]{32}-[0-9a-f]{16}-[0-9a-f]{2}")
# The form of a run's id and of a tenant's name.
_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.:@-]{0,127}")
_NAME_REMEDY = "Use up to 128 letters, digits and _ . : @ -, starting with a letter or digit."


@dataclass(frozen=True, slots=True)
class Submission:
    """What a caller asks for, before any of it is checked. The fields are the arguments of `Client.submit`."""

    task: str
    state: Mapping[str, Any] | None
    inputs: Inputs | None
    # The caller's choice of model by role: default, manager or worker.
    models: Mapping[str, str | None]
    evaluate: bool = False
    # The suite whose prompts to use. They lie in Redis, so it is `prompts.with_prompts` that pins them.
    prompts: str | None = None
    tenant: str | None = None
    priority: str = "normal"
    webhook: str | None = None
    wait_webhook: str | None = None
    traceparent: str | None = None
    # The caller's caps, under the names in `caps.CAPS`. A value of None sets no cap.
    caps: Mapping[str, float | None] = field(default_factory=dict)


def prepare_run(
    workflow: Workflow, run_id: str, submission: Submission, queue: str, settings: Settings
) -> tuple[RunSpec, dict[str, bytes]]:
    """Give the run spec, and the contents of the run's input files by digest.

    This raises InvalidInput if any part of the submission cannot be used.
    """
    _check_priority_and_tenant(submission)
    given_state = _checked_task_and_state(submission, settings.limits)
    now = datetime.now(UTC)
    state = start.initial_state(
        workflow, submission.task, given_state, run_id, now.isoformat(timespec="seconds")
    )
    inputs, blobs = read_inputs(submission.inputs, settings.limits)
    given_caps = _checked_caps(workflow, submission)
    budget = caps.caps_of(workflow, settings.timeout_factor, given_caps)
    warnings = _workflow_warnings(workflow, state, settings)
    warnings += caps.overruled(budget, given_caps)
    models = {role: name for role, name in submission.models.items() if name}
    warnings += named_models.at_submit(workflow, models, settings, now.date())
    run_spec = RunSpec(
        workflow=workflow.name,
        bundle=workflow.bundle.digest,
        task=submission.task,
        queue=queue,
        state=state,
        budget=budget,
        given_caps=given_caps,
        models=models,
        inputs=inputs,
        evaluate=submission.evaluate,
        tenant=submission.tenant,
        priority=submission.priority,
        traceparent=checked_traceparent(submission.traceparent),
        needs_prices=caps.declares_dollar_cap(workflow) or "micro_usd" in given_caps,
        growth=start.growth_quotas(workflow, budget),
        private=start.private_fields(workflow),
        audit=start.audit_terms(workflow),
        most_items=settings.limits.nodes,
        timeout_factor=settings.timeout_factor,
        warnings=warnings,
    )
    return run_spec, blobs


def _check_priority_and_tenant(submission: Submission) -> None:
    if submission.priority not in PRIORITIES:
        raise InvalidInput(f"{submission.priority!r} is not a priority. Use one of: {', '.join(PRIORITIES)}.")
    if submission.tenant is not None:
        check_name(submission.tenant, "a tenant")


def check_name(given: str, what: str) -> None:
    """Refuse a name that does not have the form of a tenant's. `what` it names is for the message."""
    if not is_tenant_name(given):
        raise InvalidInput(f"{given!r} cannot name {what}.", remedy=_NAME_REMEDY)


def _checked_task_and_state(submission: Submission, limits: Limits) -> Json:
    """The caller's state with the task in it, as it will be once it has been stored as JSON and read back."""
    task = submission.task
    if not isinstance(task, str) or not task.strip():
        raise InvalidInput("The task is empty or is not text. Say what the workflow should do.")
    if isinstance(submission.state, Mapping):
        limits.check_depth(dict(submission.state), "the state")
    try:
        given = submission.state or {}
        encoded = json.dumps({**given, "task": task}, allow_nan=False, ensure_ascii=False).encode()
    except UnicodeError:
        raise InvalidInput("The task or state holds bytes that are not text. Pass it as UTF-8.") from None
    except (TypeError, ValueError, RecursionError) as error:
        raise InvalidInput(f"The state must be a mapping that can be written as JSON: {error}.") from None
    limits.check("blob_bytes", len(encoded), "The task with its state")
    state: Json = json.loads(encoded)
    return state


def _checked_caps(workflow: Workflow, submission: Submission) -> dict[str, int]:
    """The caps that the caller set, by resource."""
    given = caps.checked(submission.caps)
    if "loops" in given and not workflow.loop:
        raise InvalidInput(f"max_loops caps a manager's turns, and {workflow.name} is a graph. Leave it out.")
    return given


def _workflow_warnings(workflow: Workflow, state: Json, settings: Settings) -> list[str]:
    """The warnings about the workflow's files, with those that show only once the run's first state is known."""
    problems = [*workflow.warnings, *idle_guards.at_submit(workflow, state, settings)]
    warnings = [str(problem) for problem in problems]
    for name in workflow.manifest.state.required_fields:
        if name not in state:
            warnings.append(f"The run starts without {name}, which state.required_fields lists.")
    return warnings


def checked_traceparent(given: str | None) -> str | None:
    """The span that the run's own will hang below: the given one, or else the caller's current span."""
    if given is None:
        return _current_traceparent()
    if isinstance(given, str) and _TRACEPARENT.fullmatch(given):
        return given
    return None  # W3C Trace Context asks that a malformed one be dropped.


def _current_traceparent() -> str | None:
    trace = sys.modules.get("opentelemetry.trace")
    if trace is None:  # A caller that has not imported OpenTelemetry has no span.
        return None
    ids = trace.get_current_span().get_span_context()
    if not (ids and ids.is_valid):
        return None
    return f"00-{ids.trace_id:032x}-{ids.span_id:016x}-{ids.trace_flags:02x}"


def checked_run_id(given: str | None) -> str:
    """The given id if it is well formed, or a new one if none is given."""
    if given is None:
        return secrets.token_hex(6)
    if not isinstance(given, str) or not _NAME.fullmatch(given):
        raise InvalidInput(f"{given!r} cannot be a run id.", remedy=_NAME_REMEDY)
    return given


def checked_webhook(url: str | None) -> str | None:
    if url is None or (isinstance(url, str) and _WEBHOOK.fullmatch(url)):
        return url
    raise InvalidInput(
        "The webhook is not a usable URL. Give one such as https://example.com/hook, in up to 2,000 ASCII characters."
    )


def check_signal(name: str, payload: Any, limits: Limits) -> None:
    if not isinstance(name, str) or not SIGNAL_NAME.fullmatch(name):
        raise InvalidInput(f"{name!r} cannot name a signal. `status` shows the names that the run waits for.")
    limits.check_depth(payload, "the signal's payload")
    try:
        text = json.dumps(payload, allow_nan=False, ensure_ascii=False).encode()
    except (TypeError, ValueError, RecursionError) as error:
        raise InvalidInput(
            f"A signal's payload must be something that can be written as JSON: {error}."
        ) from None
    limits.check("blob_bytes", len(text), "The signal's payload")


def is_tenant_name(given: object) -> bool:
    return isinstance(given, str) and _NAME.fullmatch(given) is not None
