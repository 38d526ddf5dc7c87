"""Checks a model's value against a schema, without letting a regular expression stop the worker.

A match holds the GIL for as long as it backtracks, so no thread could even renew a lease. A schema with a
pattern is therefore checked in a subprocess, which runs this same module. That process is kept for the next
check, and ends when the worker does.
"""

import atexit
import json
import os
import signal
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from awp_celery.definition import schema_check
from awp_celery.definition.plain_fit import plainly_fits
from awp_celery.definition.schema_check import UnusableSchema
from awp_celery.json_object import Json
from awp_celery.tools import slips

# This is processor time, so that a busy machine gives the same verdict as an idle one.
_CPU_SECONDS = 5
_TOO_SLOW = "Checking it against the patterns of the schema takes too long. Use shorter, simpler text."
_MOST_IDLE = 2
_CHECKS: dict[str, Callable[[Json, Any], Any]] = {"breaches": schema_check.breaches, "mended": slips.mended}

# The subprocesses that wait for a check. A thread takes one out for as long as it uses it.
_idle: list["subprocess.Popen[bytes]"] = []


def breaches(schema: Json, value: Any) -> str | None:
    """A sentence on how the value breaks the schema, or None if it fits. Raises UnusableSchema."""
    if plainly_fits(schema, value):
        return None
    try:
        problem: str | None = _check("breaches", schema, value)
    except TimeoutError:
        return _TOO_SLOW
    return problem


def mended(schema: Json, given: Json) -> tuple[Json, str | None]:
    """What `slips.mended` gives. Raises UnusableSchema."""
    try:
        arguments, problem = _check("mended", schema, given)
    except TimeoutError:
        return given, _TOO_SLOW
    return arguments, problem


def _has_pattern(schema: Any) -> bool:
    if isinstance(schema, dict):
        here = isinstance(schema.get("pattern"), str) or "patternProperties" in schema
        return here or any(map(_has_pattern, schema.values()))
    return isinstance(schema, list) and any(map(_has_pattern, schema))


def _check(name: str, schema: Json, value: Any) -> Any:
    """What one of `_CHECKS` gives. Raises TimeoutError if its processor time runs out."""
    if not _has_pattern(schema):
        return _CHECKS[name](schema, value)
    question = json.dumps([name, schema, value, _CPU_SECONDS]).encode()
    checker = _take_checker()
    assert checker.stdin and checker.stdout
    answer = b""
    try:
        with suppress(BrokenPipeError):
            checker.stdin.write(question + b"\n")
            checker.stdin.flush()
            answer = checker.stdout.readline()
    finally:
        if answer and len(_idle) < _MOST_IDLE:
            _idle.append(checker)
        else:
            _stop(checker)
    if not answer:
        if checker.returncode == -signal.SIGPROF:
            raise TimeoutError
        raise RuntimeError(f"The process that checks schemas ended with status {checker.returncode}.")
    found, why_unusable = json.loads(answer)
    if why_unusable:
        raise UnusableSchema(why_unusable)
    return found


def _take_checker() -> "subprocess.Popen[bytes]":
    with suppress(IndexError):
        while (checker := _idle.pop()).poll() is not None:
            _stop(checker)
        return checker
    return subprocess.Popen(
        [sys.executable, "-P", "-m", __name__],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        start_new_session=True,  # Ctrl-C at a worker's terminal must not become a verdict.
    )


def _stop(checker: "subprocess.Popen[bytes]") -> None:
    checker.kill()
    with suppress(BrokenPipeError), checker:  # Leaving this closes its pipes, and waits for it.
        pass


@atexit.register
def _stop_idle() -> None:
    while _idle:
        _stop(_idle.pop())


# A forked worker must not share its parent's pipes.
os.register_at_fork(after_in_child=_idle.clear)


def _serve() -> None:
    """Answer each line of standard input. The timer's signal ends the process, even in the middle of a match."""
    signal.signal(signal.SIGPROF, signal.SIG_DFL)
    for line in sys.stdin.buffer:
        name, schema, value, cpu_seconds = json.loads(line)
        signal.setitimer(signal.ITIMER_PROF, cpu_seconds)
        try:
            answer = [_CHECKS[name](schema, value), None]
        except UnusableSchema as error:
            answer = [None, str(error)]
        signal.setitimer(signal.ITIMER_PROF, 0)
        print(json.dumps(answer), flush=True)


if __name__ == "__main__":
    _serve()
