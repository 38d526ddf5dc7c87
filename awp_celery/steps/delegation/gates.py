"""The step that puts a manager's answer through the completion gates."""

import sys
import time
from functools import partial

from awp_celery.gates.case import PASS, Case, CaseFields, faulty_file
from awp_celery.gates.chain import Pending, apply_gate, as_record, run_chain
from awp_celery.runlog import kinds
from awp_celery.runlog.events import Outcome
from awp_celery.runlog.gates import SMOKE_TEST, GateRecord, GatesOutput
from awp_celery.runlog.loop_inputs import Envelope
from awp_celery.sandbox.jobs import GateLimits, GatesJob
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
    records: list[GateRecord]
    if case.output_paths() or case.schemas:
        services = {SMOKE_TEST.name: partial(_smoke_test, attempt, case)}
        records = run_plain_job(attempt, _job(attempt, fields), services)
    else:
        # With no file to parse, a subprocess is not worth starting.
        records = run_chain(partial(_start_here, attempt, case))
    for record in records:
        if record.get("skipped"):
            attempt.warnings.append(f"The {record['gate']} gate was not applied in full: {record['note']}")
    return Outcome("complete", output=GatesOutput(records=records))


def _case_fields(attempt: Attempt) -> CaseFields:
    """The step's input, with what the run and the workflow say about the gates."""
    workflow = attempt.workflow
    assert workflow.loop is not None
    contract = workflow.manifest.observability.output_contract
    is_strict = workflow.loop.strict_criteria
    given_paths = [*attempt.run.inputs, *workflow.bundle.files] if is_strict else []
    return {
        **kinds.GATES.input_of(attempt.spec),
        "task": attempt.run.task,
        "given": given_paths,
        "critique_minimum": workflow.loop.critique.min_score_to_complete,
        "strict_criteria": is_strict,
        "l0_checks": contract.checks if contract.enabled else (),
    }


def _job(attempt: Attempt, fields: CaseFields) -> GatesJob:
    workflow = attempt.workflow
    assert workflow.loop is not None
    contract = workflow.manifest.observability.output_contract
    extra_checks = contract.extra if contract.enabled else ()
    limits = attempt.settings.limits
    return GatesJob(
        job="gates",
        case=fields,
        extra={check.name: check.implementation for check in extra_checks},
        parallel=workflow.loop.parallel_gate_chain,
        limits=GateLimits(cpu_seconds=limits.gate_cpu_seconds, memory_bytes=limits.gate_memory_bytes),
    )


def _start_here(attempt: Attempt, case: Case, name: str) -> Pending:
    if name == SMOKE_TEST.name:
        return partial(_smoke_test, attempt, case)
    return partial(apply_gate, name, case)


def _smoke_test(attempt: Attempt, case: Case) -> GateRecord:
    """The gate that rejects an answer if one of the programs that the plan marks fails when it is run."""
    for path in case.programs:
        try:
            fault = _run_program(attempt, path) if path in case.sizes else "is missing."
        except ToolError as error:
            reason = f"{path} could not be tried: {error}"
            return GateRecord(gate=SMOKE_TEST.name, verdict="not_run", reason=reason)
        if fault:
            remedy = f"Have a worker make it run with no arguments, within {_SMOKE_SECONDS} s."
            return as_record(SMOKE_TEST.name, faulty_file(path, fault, remedy))
    return as_record(SMOKE_TEST.name, PASS)


def _run_program(attempt: Attempt, path: str) -> str | None:
    """Run a program with a delegate's rights, and give its fault if it has one.

    It runs on a copy of the files, so that it cannot change what the gates have passed.
    """
    files = attempt.files
    envelope = Envelope(worker_id=SMOKE_TEST.name, instructions="")
    grant = access.for_delegate(attempt.workflow, envelope, attempt.settings.denied_tools)
    if refusal := grant.refusal(access.CODE_TOOL):
        raise ToolError(403, refusal)
    tools = ToolCalls(attempt, grant)
    deadline = time.monotonic() + attempt.clock.seconds_left
    call = Call(tools.scope, attempt.call_id(SMOKE_TEST.name, path), deadline, {}, tools.call)
    interpreter = sys.executable if path.endswith(".py") else "bash"
    seconds = _SMOKE_SECONDS * attempt.run.timeout_factor
    with scratch_folder(attempt.settings.scratch_dir) as folder:
        for name in files.paths():
            write_files(folder, {name: files.read(name)})
        finished = run_command(call, [interpreter, f"./{path}"], seconds=seconds, folder=folder)
    attempt.check_may_continue()
    if finished.code or finished.timed_out:
        return f"fails when it is run: {finished.cause}"
    return None
