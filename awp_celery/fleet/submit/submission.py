"""Turns a request to run a workflow into a stored run."""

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
from awp_celery.engine.start import private_fields
from awp_celery.errors import InvalidInput
from awp_celery.fleet.submit.inputs import Inputs, read_inputs
from awp_celery.limits import Limits
from awp_celery.runlog.events import PRIORITIES, RunSpec
from awp_celery.settings import Settings
from awp_celery.tools import idle_guards

_WEBHOOK = re.compile(r"https?://(?![/?#:])[!-~]{1,2000}")
_TRACEPARENT = re.compile(r"[0-9a-f]{2}-[0-9a-f]{32}-[0-9a-f]{16}-[0-9a-f]{2}")
_RUN_ID = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.:@-]{0,127}")


@dataclass(frozen=True, slots=True)
class Submission:
    task: str
    state: Mapping[str, Any] | None
    inputs: Inputs | None
    models: Mapping[str, str | None]
    evaluate: bool = False
    tenant: str | None = None
    priority: str = "normal"
    webhook: str | None = None
    traceparent: str | None = None
    # By the names in `caps.CAPS`. None sets no cap.
    caps: Mapping[str, float | None] = field(default_factory=dict)


def checked_run_id(given: str | None) -> str:
    if given is None:
        return secrets.token_hex(6)
    if not isinstance(given, str) or not _RUN_ID.fullmatch(given):
        raise InvalidInput(
            f"{given!r} cannot be a run id. Use up to 128 letters, digits and _ . : @ -, "
            "starting with a letter or digit."
        )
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
    return isinstance(given, str) and _RUN_ID.fullmatch(given) is not None


def _check_terms(asked: Submission) -> None:
    if asked.priority not in PRIORITIES:
        raise InvalidInput(f"{asked.priority!r} is not a priority. Use one of: {', '.join(PRIORITIES)}.")
    if asked.tenant is not None and not is_tenant_name(asked.tenant):
        raise InvalidInput(
            f"{asked.tenant!r} cannot name a tenant. Use up to 128 letters, digits and _ . : @ -, "
            "starting with a letter or digit."
        )


def _given_caps(workflow: Workflow, asked: Submission) -> dict[str, int]:
    given = caps.checked(asked.caps)
    if "loops" in given and not workflow.loop:
        raise InvalidInput(f"max_loops caps a manager's turns, and {workflow.name} is a graph. Leave it out.")
    return given


def _traceparent(given: str | None) -> str | None:
    """The given one, or the caller's current span. As W3C Trace Context asks, a malformed one is dropped."""
    if given is not None:
        return given if isinstance(given, str) and _TRACEPARENT.fullmatch(given) else None
    trace = sys.modules.get("opentelemetry.trace")  # a caller that has not imported it has no span
    ids = trace.get_current_span().get_span_context() if trace else None
    return (
        f"00-{ids.trace_id:032x}-{ids.span_id:016x}-{ids.trace_flags:02x}" if ids and ids.is_valid else None
    )


def prepare_run(
    workflow: Workflow, run_id: str, asked: Submission, queue: str, settings: Settings
) -> tuple[RunSpec, dict[str, bytes]]:
    """The run's first event, and the contents of its inputs by digest."""
    _check_terms(asked)
    task, state = asked.task, asked.state
    if not isinstance(task, str) or not task.strip():
        raise InvalidInput("The task is empty or is not text. Say what the workflow should do.")
    settings.limits.check_depth(dict(state) if isinstance(state, Mapping) else None, "the state")
    try:
        given = json.dumps({**(state or {}), "task": task}, allow_nan=False, ensure_ascii=False).encode()
    except UnicodeError:
        raise InvalidInput("The task or state holds bytes that are not text. Pass it as UTF-8.") from None
    except (TypeError, ValueError, RecursionError) as error:
        raise InvalidInput(f"The state must be a mapping that can be written as JSON: {error}.") from None
    settings.limits.check("blob_bytes", len(given), "The task with its state")
    now = datetime.now(UTC).isoformat(timespec="seconds")
    initial = start.initial_state(workflow, task, json.loads(given), run_id, now)
    missing = [name for name in workflow.manifest.state.required_fields if name not in initial]
    inputs, blobs = read_inputs(asked.inputs, settings.limits)
    given_caps = _given_caps(workflow, asked)
    budget = caps.caps_of(workflow, settings.timeout_factor, given_caps)
    spec = RunSpec(
        workflow=workflow.name,
        bundle=workflow.bundle.digest,
        task=task,
        queue=queue,
        state=initial,
        budget=budget,
        given_caps=given_caps,
        models={role: name for role, name in asked.models.items() if name},
        inputs=inputs,
        evaluate=asked.evaluate,
        tenant=asked.tenant,
        priority=asked.priority,
        traceparent=_traceparent(asked.traceparent),
        needs_prices=caps.declares_dollar_cap(workflow) or "micro_usd" in given_caps,
        growth=start.growth_quotas(workflow, budget),
        private=private_fields(workflow),
        audit=start.audit_terms(workflow),
        most_items=settings.limits.nodes,
        timeout_factor=settings.timeout_factor,
        warnings=[
            *(str(problem) for problem in workflow.warnings),
            *(str(problem) for problem in idle_guards.at_submit(workflow, initial, settings)),
            *(f"The run starts without {name}, which state.required_fields lists." for name in missing),
            *caps.overruled(budget, given_caps),
        ],
    )
    return spec, blobs
