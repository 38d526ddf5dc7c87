"""Chooses the method of isolation, from those that are seen to work on this machine."""

import sys
import threading

from awp_celery.interrupt import Interrupt
from awp_celery.sandbox import cell, view
from awp_celery.sandbox.cell import Allowance, Cell, Method, SandboxUnavailable
from awp_celery.sandbox.scratch import scratch_folder
from awp_celery.settings import Settings

_METHODS: tuple[Method, ...] = ("bubblewrap", "landlock")
_PROBE = """
import os, sys
open("written", "w").close()
sys.exit("a file outside could be read" if os.system(f"cat '{sys.argv[1]}'") == 0 else 0)
"""

_lock = threading.Lock()
# Why each method that has been tried does not work. None: it does.
_faults: dict[Method, str | None] = {}


def choose(settings: Settings) -> Method:
    """Raises SandboxUnavailable. Only the operator's word, or an embedded run, gives "none"."""
    if settings.isolation == "none":
        return "none"
    faults = []
    for method in _METHODS if settings.isolation == "auto" else (settings.isolation,):
        if not (fault := _fault(method, settings)):
            return method
        faults.append(f"{method}: {fault}")
    if settings.isolation == "auto" and settings.embedded:
        return "none"
    raise SandboxUnavailable(
        f"This worker cannot isolate model-written code ({'; '.join(faults)}). Install bubblewrap, "
        "use Linux 6.2 or later with Landlock, or set AWP_ISOLATION=none to run it without isolation."
    )


def _fault(method: Method, settings: Settings) -> str | None:
    with _lock:
        if method not in _faults:
            try:
                _faults[method] = _probe(method, settings)
            except TimeoutError:  # a busy machine says nothing about the method
                return "it did not start in time"
        return _faults[method]


def _probe(method: Method, settings: Settings) -> str | None:
    if sys.platform != "linux":
        return "it needs Linux"
    with scratch_folder(settings.scratch_dir) as scratch:
        (scratch / "inside").mkdir()
        (scratch / "outside").touch()
        trial = Cell(
            method,
            scratch / "inside",
            Allowance(30),
            view.always_readable(),
            scratch_dir=settings.scratch_dir,
        )
        try:
            ended = cell.run(trial, [sys.executable, "-c", _PROBE, str(scratch / "outside")], Interrupt())
        except SandboxUnavailable as error:
            return str(error)
    if ended.limit == "time":
        raise TimeoutError
    return None if ended.code == 0 else ended.stderr.strip()[-300:] or "Python did not run in it"
