"""Chooses the method of isolation, from those that are seen to work on this machine."""

import sys
import threading

from awp_celery.interrupt import Interrupt
from awp_celery.sandbox import cell, view
from awp_celery.sandbox.cell import Allowance, Cell, Method, SandboxUnavailable
from awp_celery.sandbox.scratch import scratch_folder
from awp_celery.settings import Settings

_METHODS: tuple[Method, ...] = ("bubblewrap", "landlock")
_PROBE_SECONDS = 30
_FAULT_CHARS = 300
_PROBE = """
import os, sys
open("written", "w").close()
sys.exit("a file outside could be read" if os.system(f"cat '{sys.argv[1]}'") == 0 else 0)
"""

_lock = threading.Lock()
# For each method that has been tried, why it does not work, or None if it does.
_faults: dict[Method, str | None] = {}


def choose(settings: Settings) -> Method:
    """The first method of isolation that the settings allow and that works here. Raises SandboxUnavailable.

    It gives "none" only if the operator asks for that, or if no method works for an embedded run.
    """
    if settings.isolation == "none":
        return "none"
    faults = []
    allowed = _METHODS if settings.isolation == "auto" else (settings.isolation,)
    for method in allowed:
        fault = _fault(method, settings)
        if not fault:
            return method
        faults.append(f"{method}: {fault}")
    if settings.isolation == "auto" and settings.embedded:
        return "none"
    raise SandboxUnavailable(
        f"This worker cannot isolate model-written code ({'; '.join(faults)}).",
        remedy="Install bubblewrap, use Linux 6.2 or later with Landlock, "
        "or set AWP_ISOLATION=none to run it without isolation.",
    )


def _fault(method: Method, settings: Settings) -> str | None:
    with _lock:
        if method not in _faults:
            try:
                _faults[method] = _probe(method, settings)
            except TimeoutError:  # A busy machine says nothing about the method, so this is not remembered.
                return "it did not start in time"
        return _faults[method]


def _probe(method: Method, settings: Settings) -> str | None:
    """Try whether a command can write inside its cell and not read outside. This gives what went wrong, or None."""
    if sys.platform != "linux":
        return "it needs Linux"
    with scratch_folder(settings.scratch_dir) as scratch:
        (scratch / "inside").mkdir()
        (scratch / "outside").touch()
        trial = Cell(
            method,
            scratch / "inside",
            Allowance(_PROBE_SECONDS),
            view.always_readable(),
            scratch_dir=settings.scratch_dir,
        )
        try:
            ended = cell.run(trial, [sys.executable, "-c", _PROBE, str(scratch / "outside")], Interrupt())
        except SandboxUnavailable as error:
            return str(error)
    if ended.limit == "time":
        raise TimeoutError
    if ended.code == 0:
        return None
    return ended.stderr.strip()[-_FAULT_CHARS:] or "Python did not run in it"
