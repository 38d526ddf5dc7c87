"""Runs the gates on a run's files. Each gets a subprocess with limits, because a model wrote what it parses."""

import multiprocessing
import resource
import sys
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from importlib import import_module
from multiprocessing.connection import Connection
from operator import attrgetter
from pathlib import Path
from typing import TYPE_CHECKING, Any

from awp_celery.gates.case import Case, CheckContext, ExtraCheck, Finding, skipped_because
from awp_celery.gates.chain import Pending, apply_gate, as_record, run_chain
from awp_celery.runlog.gates import SMOKE_TEST, GateRecord
from awp_celery.usercode.loading import LoadError, awaited, describe
from awp_celery.usercode.parent import line

if TYPE_CHECKING:
    from awp_celery.sandbox.jobs import GateLimits, GatesJob


def run_gates(job: "GatesJob") -> list[GateRecord]:
    """Apply the chain to the files in the working directory."""
    sys.path.insert(0, job["code"])
    extra = {name: _load_check(name, implementation) for name, implementation in job["extra"].items()}
    case = Case(**job["case"], read=lambda path: Path(path).read_bytes(), extra_checks=extra)
    return run_chain(partial(_start, case, job["limits"]), parallel=job["parallel"])


def _start(case: Case, limits: "GateLimits", name: str) -> Pending:
    if name == SMOKE_TEST.name:  # The step runs this one, in the sandbox.
        return lambda: line().call(SMOKE_TEST.name)
    forking = multiprocessing.get_context("fork")
    receiver, sender = forking.Pipe(duplex=False)
    process = forking.Process(target=_apply_within_limits, args=(name, case, limits, sender))
    process.start()
    sender.close()

    def wait() -> GateRecord:
        try:
            record: GateRecord = receiver.recv()
        except EOFError:
            stopped = f"it crashed, or used {limits['cpu_seconds']} s of CPU (limits.gate_cpu_seconds)"
            return as_record(name, Finding(notes=[skipped_because(stopped)]))
        return record

    return wait


def _apply_within_limits(name: str, case: Case, limits: "GateLimits", sender: Connection) -> None:
    # The limit is on CPU time and not on a clock, so that a busy machine does not change a verdict.
    for kind, most in (
        (resource.RLIMIT_CPU, limits["cpu_seconds"]),
        (resource.RLIMIT_DATA, limits["memory_bytes"]),
        (resource.RLIMIT_CORE, 0),
    ):
        with suppress(ValueError, OSError):  # The worker's own limit is lower.
            resource.setrlimit(kind, (most, most))
    sender.send(apply_gate(name, case))


def _load_check(name: str, implementation: str) -> ExtraCheck:
    """Import a workflow's own check. It is a function, or a class or an object that is callable or has `check`."""
    module, _, attribute = implementation.partition(":")
    try:
        found = attrgetter(attribute)(import_module(module))
        if isinstance(found, type):
            found = found()
        check = found if callable(found) else found.check
    except Exception as error:
        raise LoadError(
            f"The check {name} cannot be loaded from {implementation!r}: {describe(error)}. "
            "Give its implementation as module:Attribute."
        ) from None

    def answer_as_mapping(path: str, content: bytes, context: CheckContext) -> Mapping[str, Any]:
        answer = awaited(check(path, content, context))
        if isinstance(answer, Mapping):
            return answer
        if isinstance(answer, bool):
            return {"ok": answer}
        return {key: getattr(answer, key) for key in ("ok", "reason", "severity") if hasattr(answer, key)}

    return answer_as_mapping
