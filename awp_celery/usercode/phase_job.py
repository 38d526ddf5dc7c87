"""A phase's function, and the invariants that could hang or crash a worker."""

import os
import re
import traceback
from pathlib import Path
from typing import Any

from awp_celery.usercode.loading import awaited, function_named

_SEARCHED_BYTES = 100 * 2**20


def run_phase(job: dict[str, Any]) -> Any:
    for descriptor, path in enumerate(job["logs"], 1):
        os.dup2(os.open(path, os.O_WRONLY | os.O_APPEND), descriptor)
    os.chdir("workspace")
    try:
        result = awaited(function_named(job["name"])(**job["args"]))
    except SystemExit as leaving:
        if leaving.code and isinstance(leaving.code, int):
            os._exit(leaving.code)
        if leaving.code:
            raise
        result = None
    except Exception:
        traceback.print_exc()
        raise
    return result if isinstance(result, dict) else {} if result is None else {"value": result}


def check_invariant(job: dict[str, Any]) -> bool:
    """Whether the pattern is found, or the predicate holds."""
    if "pattern" in job:
        with Path(job["path"]).open("rb") as file:
            text = file.read(_SEARCHED_BYTES).decode(errors="replace")
        return re.search(job["pattern"], text) is not None
    os.chdir("workspace")
    return bool(awaited(function_named(job["name"])(job["result"])))
