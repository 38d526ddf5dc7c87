"""Checks a model's value against a schema, without letting a regular expression stop the worker.

A match holds the GIL for as long as it backtracks, so no thread could even renew a lease. A schema with a
pattern is therefore checked in a subprocess, which runs this same module.
"""

import json
import resource
import subprocess
import sys
from typing import Any

from awp_celery.definition import schema_check
from awp_celery.json_object import Json

# This is processor time, so that a busy machine gives the same verdict as an idle one.
_CPU_SECONDS = 5
_TOO_SLOW = "Checking it against the patterns of the schema takes too long. Use shorter, simpler text."


def breaches(schema: Json, value: Any) -> str | None:
    """A sentence on how the value breaks the schema, or None if it fits."""
    if not _has_pattern(schema):
        return schema_check.breaches(schema, value)
    done = subprocess.run(
        [sys.executable, "-P", "-m", __name__, str(_CPU_SECONDS)],
        input=json.dumps([schema, value]).encode(),
        capture_output=True,
        start_new_session=True,  # Ctrl-C at a worker's terminal must not become a verdict.
        check=False,
    )
    if done.returncode < 0:  # It was killed, as it is when its processor time is up.
        return _TOO_SLOW
    if done.returncode:
        last_line = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise RuntimeError(last_line)
    problem: str | None = json.loads(done.stdout)
    return problem


def _has_pattern(schema: Any) -> bool:
    if isinstance(schema, dict):
        here = isinstance(schema.get("pattern"), str) or "patternProperties" in schema
        return here or any(map(_has_pattern, schema.values()))
    return isinstance(schema, list) and any(map(_has_pattern, schema))


if __name__ == "__main__":
    cpu_seconds = int(sys.argv[1])
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    resource.setrlimit(resource.RLIMIT_CPU, (cpu_seconds, cpu_seconds))
    print(json.dumps(schema_check.breaches(*json.load(sys.stdin))))
