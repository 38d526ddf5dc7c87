"""Checks what a phase has left behind."""

from collections.abc import Callable
from pathlib import Path

from awp_celery.definition.models.orchestration import Invariant
from awp_celery.engine.graph.phases import Checked
from awp_celery.json_object import Json
from awp_celery.sandbox.jobs import PatternJob, PredicateJob
from awp_celery.steps.failures import StepFailure

# Runs a check in a subprocess, since a predicate or a regular expression could hang or crash the worker.
InSubprocess = Callable[[PatternJob | PredicateJob], object]


def check(invariant: Invariant, path: Path, result: Json, in_subprocess: InSubprocess) -> Checked:
    """Check one invariant against the phase's result, or against the file at `path`."""
    try:
        ok, detail = _verdict(invariant, path, result, in_subprocess)
    except TimeoutError:
        ok, detail = False, "The check did not finish within the phase's time limit."
    except StepFailure as failed:
        ok, detail = False, f"The check failed: {failed.outcome.message}"
    except (OSError, ValueError) as error:
        ok, detail = False, f"{path} cannot be read: {error}"
    reason = None if ok else f"invariant_{invariant.kind}_violated"
    return {"kind": invariant.kind, "ok": ok, "reason": reason, "detail": detail}


def _verdict(invariant: Invariant, path: Path, result: Json, in_subprocess: InSubprocess) -> tuple[bool, str]:
    """Whether the invariant holds, and a sentence that says what was found."""
    if invariant.kind == "exit_code":
        code = result.get("exit_code")
        return code == invariant.expected, f"It returned exit_code {code}; {invariant.expected} is expected."
    if invariant.kind == "python_predicate":
        name = f"{invariant.module}:{invariant.function}"
        holds = bool(in_subprocess(PredicateJob(job="invariant", name=name, result=result)))
        return holds, f"{name} is {'true' if holds else 'false'} of the result."
    if not path.is_file():
        return False, f"There is no file {path}."
    size = path.stat().st_size
    if invariant.kind == "file_exists":
        return size > 0, f"{path} has {size:,} bytes."
    if invariant.kind == "file_size_range":
        least, most = invariant.min_bytes or 0, invariant.max_bytes or 0
        return least <= size <= most, f"{path} has {size:,} bytes; {least:,} to {most:,} are allowed."
    assert invariant.pattern is not None  # Validation requires one for the two kinds that are left.
    found = bool(in_subprocess(PatternJob(job="invariant", path=str(path), pattern=invariant.pattern)))
    detail = f"{path} has {'a' if found else 'no'} match for `{invariant.pattern}`."
    return found == (invariant.kind == "regex_present"), detail
