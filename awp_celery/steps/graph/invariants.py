"""Checks what a phase has left behind."""

from collections.abc import Callable
from pathlib import Path

from awp_celery.definition.models.orchestration import Invariant
from awp_celery.json_object import Json
from awp_celery.steps.failures import StepFailure

InChild = Callable[[Json], object]


def check(invariant: Invariant, path: Path, result: Json, in_child: InChild) -> Json:
    try:
        ok, detail = _verdict(invariant, path, result, in_child)
    except TimeoutError:
        ok, detail = False, "The check did not finish within the phase's time limit."
    except StepFailure as failed:
        ok, detail = False, f"The check failed: {failed.outcome.message}"
    except (OSError, ValueError) as error:
        ok, detail = False, f"{path} cannot be read: {error}"
    reason = None if ok else f"invariant_{invariant.kind}_violated"
    return {"kind": invariant.kind, "ok": ok, "reason": reason, "detail": detail}


def _verdict(invariant: Invariant, path: Path, result: Json, in_child: InChild) -> tuple[bool, str]:
    if invariant.kind == "exit_code":
        code = result.get("exit_code")
        return code == invariant.expected, f"It returned exit_code {code}; {invariant.expected} is expected."
    if invariant.kind == "python_predicate":
        name = f"{invariant.module}:{invariant.function}"
        holds = bool(in_child({"name": name, "result": result}))
        return holds, f"{name} is {'true' if holds else 'false'} of the result."
    if not path.is_file():
        return False, f"There is no file {path}."
    size = path.stat().st_size
    if invariant.kind == "file_exists":
        return size > 0, f"{path} has {size:,} bytes."
    if invariant.kind == "file_size_range":
        least, most = invariant.min_bytes or 0, invariant.max_bytes or 0
        return least <= size <= most, f"{path} has {size:,} bytes; {least:,} to {most:,} are allowed."
    found = bool(in_child({"path": str(path), "pattern": invariant.pattern}))
    detail = f"{path} has {'a' if found else 'no'} match for `{invariant.pattern}`."
    return found == (invariant.kind == "regex_present"), detail
