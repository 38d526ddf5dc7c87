"""The step that puts a manager's answer through the completion gates."""

import sys
import time
from collections.abc import Callable
from functools import partial

from awp_celery.gates.case import PASS, Case, Finding
from awp_celery.gates.chain import SMOKE_TEST, apply_gate, as_record, run_chain
from awp_celery.json_object import Json
from awp_celery.runlog.events import Outcome
from awp_celery.sandbox.scratch import scratch_folder, write_files
from awp_celery.steps.attempt import Attempt
from awp_celery.steps.subprocesses import run_plain_job
from awp_celery.steps.tool_calls.calls import ToolCalls
from awp_celery.tools import access
from awp_celery.tools.confined import run_command
from awp_celery.tools.errors import ToolError
from awp_celery.tools.types import Call

_SMOKE_SECONDS = 10


def check_gates(attempt: Attempt) -> Outcome:
    fields = _case_fields(attempt)
    case = Case(**fields, read=lambda path: attempt.files.read(path))
    if case.output_paths() or case.schemas:
        records = run_plain_job(
            attempt, _job(attempt, fields), {SMOKE_TEST: partial(_smoke_test, attempt, case)}
        )
    else:  # with no file to parse, a process is not worth starting
        records = run_chain(partial(_start_here, attempt, case))
    for record in records:
        if "gate raised" in record.get("note", "") or record.get("note", "").startswith("waived"):
            attempt.warnings.append(f"The {record['gate']} gate was not applied in full: {record['note']}")
    return Outcome("complete", output={"records": records})


def _case_fields(attempt: Attempt) -> Json:
    loop, contract = attempt.workflow.loop, attempt.workflow.manifest.observability.output_contract
    assert loop is not None
    return {
        **attempt.spec.input,
        "task": attempt.run.task,
        "given": [*attempt.run.inputs, *attempt.workflow.bundle.files] if loop.strict_criteria else [],
        "critique_minimum": loop.critique.min_score_to_complete,
        "strict_criteria": loop.strict_criteria,
        "l0_checks": contract.checks if contract.enabled else (),
    }


def _job(attempt: Attempt, fields: Json) -> Json:
    loop, contract = attempt.workflow.loop, attempt.workflow.manifest.observability.output_contract
    limits = attempt.settings.limits
    assert loop is not None
    return {
        "job": "gates",
        "case": fields,
        "extra": {check.name: check.implementation for check in contract.extra if contract.enabled},
        "parallel": loop.parallel_gate_chain,
        "limits": {"cpu_seconds": limits.gate_cpu_seconds, "memory_bytes": limits.gate_memory_bytes},
    }


def _start_here(attempt: Attempt, case: Case, name: str) -> Callable[[], Json]:
    return partial(_smoke_test, attempt, case) if name == SMOKE_TEST else partial(apply_gate, name, case)


def _smoke_test(attempt: Attempt, case: Case) -> Json:
    for path in case.programs:
        try:
            fault = _run_program(attempt, path) if path in case.sizes else "is missing."
        except ToolError as error:
            return {"gate": SMOKE_TEST, "verdict": "not_run", "reason": f"{path} could not be tried: {error}"}
        if fault:
            remedy = f"Have a worker make it run with no arguments, within {_SMOKE_SECONDS} s."
            return as_record(SMOKE_TEST, Finding(f"{path} {fault}", remedy, details={"violating_path": path}))
    return as_record(SMOKE_TEST, PASS)


def _run_program(attempt: Attempt, path: str) -> str | None:
    """With a worker's rights, and on a copy of the files, so that it cannot change what the gates have passed."""
    files = attempt.files
    grant = access.for_worker(attempt.workflow, {"worker_id": SMOKE_TEST}, attempt.settings.denied_tools)
    if refusal := grant.refusal(access.CODE_TOOL):
        raise ToolError(403, refusal)
    tools = ToolCalls(attempt, grant)
    deadline = time.monotonic() + attempt.clock.seconds_left
    call = Call(tools.scope, attempt.call_id(SMOKE_TEST, path), deadline, {}, tools.call)
    with scratch_folder(attempt.settings.scratch_dir) as folder:
        for name in files.paths():
            write_files(folder, {name: files.read(name)})
        argv = [sys.executable if path.endswith(".py") else "bash", f"./{path}"]
        finished = run_command(call, argv, seconds=_SMOKE_SECONDS * attempt.run.timeout_factor, folder=folder)
    attempt.check_may_continue()
    return f"fails when it is run: {finished.cause}" if finished.code or finished.timed_out else None
