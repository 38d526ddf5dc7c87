"""The jobs that call a phase's function, and that check those of its invariants that could hang or crash a worker."""

import os
import re
import traceback
from pathlib import Path
from typing import TYPE_CHECKING, Any

from awp_celery.json_object import Json
from awp_celery.usercode.loading import awaited, function_named

if TYPE_CHECKING:
    from awp_celery.sandbox.jobs import PatternJob, PhaseJob, PredicateJob

_SEARCHED_BYTES = 100 * 2**20


def run_phase(job: "PhaseJob") -> Json:
    """Call a phase's function in workspace/, with its output going to the logs, and give its result as an object."""
    # Descriptor 1 is the standard output, and 2 the standard error.
    for descriptor, path in enumerate(job["logs"], 1):
        os.dup2(os.open(path, os.O_WRONLY | os.O_APPEND), descriptor)
    os.chdir("workspace")
    result = _call(job)
    if isinstance(result, dict):
        return result
    if result is None:
        return {}
    return {"value": result}


def _call(job: "PhaseJob") -> Any:
    """The function may end with `sys.exit`, as a script does. A code other than 0 becomes that of this process."""
    try:
        return awaited(function_named(job["name"])(**job["args"]))
    except SystemExit as leaving:
        if not leaving.code:
            return None
        if isinstance(leaving.code, int):
            os._exit(leaving.code)
        raise
    except Exception:
        traceback.print_exc()
        raise


def check_invariant(job: "PatternJob | PredicateJob") -> bool:
    """Whether the job's pattern is found in its file, or its predicate holds of the phase's result."""
    if "pattern" in job:
        with Path(job["path"]).open("rb") as file:
            text = file.read(_SEARCHED_BYTES).decode(errors="replace")
        return re.search(job["pattern"], text) is not None
    os.chdir("workspace")
    predicate = function_named(job["name"])
    return bool(awaited(predicate(job["result"])))
