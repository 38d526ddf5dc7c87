"""Runs the gates on a run's files. Each gets a process with limits, because a model wrote what it parses."""

import multiprocessing
import resource
import sys
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from importlib import import_module
from multiprocessing.connection import Connection
from operator import attrgetter
from pathlib import Path
from typing import Any

from awp_celery.gates.case import Case, ExtraCheck, Finding, raised
from awp_celery.gates.chain import SMOKE_TEST, apply_gate, as_record, run_chain
from awp_celery.json_object import Json
from awp_celery.usercode.loading import LoadError, awaited, describe
from awp_celery.usercode.parent import line


def run_gates(job: Json) -> list[Json]:
    sys.path.insert(0, job["code"])
    extra = {name: _load(name, implementation) for name, implementation in job["extra"].items()}
    case = Case(**job["case"], read=lambda path: Path(path).read_bytes(), extra_checks=extra)
    return run_chain(partial(_start, case, job["limits"]), parallel=job["parallel"])


def _start(case: Case, limits: Json, name: str) -> Callable[[], Json]:
    if name == SMOKE_TEST:
        return lambda: line().call(SMOKE_TEST)
    forking = multiprocessing.get_context("fork")
    ours, theirs = forking.Pipe(duplex=False)
    process = forking.Process(target=_apply, args=(name, case, limits, theirs))
    process.start()
    theirs.close()

    def wait() -> Json:
        try:
            record: Json = ours.recv()
        except EOFError:
            stopped = f"it crashed, or used {limits['cpu_seconds']} s of CPU (limits.gate_cpu_seconds)"
            return as_record(name, Finding(notes=[raised(stopped)]))
        return record

    return wait


def _apply(name: str, case: Case, limits: Json, answer: Connection) -> None:
    # CPU time rather than a clock, so that a busy machine does not change a verdict.
    for kind, most in (
        (resource.RLIMIT_CPU, limits["cpu_seconds"]),
        (resource.RLIMIT_DATA, limits["memory_bytes"]),
        (resource.RLIMIT_CORE, 0),
    ):
        with suppress(ValueError, OSError):  # the worker's own limit is lower
            resource.setrlimit(kind, (most, most))
    answer.send(apply_gate(name, case))


def _load(name: str, implementation: str) -> ExtraCheck:
    module, _, attribute = implementation.partition(":")
    try:
        found = attrgetter(attribute)(import_module(module))
        found = found() if isinstance(found, type) else found
        check = found if callable(found) else found.check
    except Exception as error:
        raise LoadError(
            f"The check {name} cannot be loaded from {implementation!r}: {describe(error)}. "
            "Give its implementation as module:Attribute."
        ) from None

    def checked(path: str, content: bytes, context: Json) -> Mapping[str, Any]:
        answer = awaited(check(path, content, context))
        if isinstance(answer, Mapping):
            return answer
        if isinstance(answer, bool):
            return {"ok": answer}
        return {key: getattr(answer, key) for key in ("ok", "reason", "severity") if hasattr(answer, key)}

    return checked
