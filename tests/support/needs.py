"""A pytest plugin for what a machine may lack.

A test marked `needs("bwrap")` is skipped where that is missing, and the end of the run says so. With
STRICT_NEEDS=1 the test fails instead, so that CI cannot pass by skipping.
"""

import ctypes
import os
import platform
import re
import shutil
import subprocess
import sys
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

import pytest

from tests.sandbox.worker import NOBODY, SYSTEM_PYTHON
from tests.support.small_model import WEIGHTS

_LANDLOCK_CREATE_RULESET, _LANDLOCK_OF_LINUX_6_2 = 444, 3
# Where `make node-packages` puts the packages from npm.
NODE_MODULES = Path(__file__).parents[2] / ".venv-node/node_modules"
NPM_PROGRAMS = NODE_MODULES / ".bin"


@dataclass(frozen=True)
class Need:
    # Why this machine cannot meet it. None: it can.
    fault: Callable[[], str | None]
    remedy: str
    # False for what CI fetches from outside Debian, and may have to do without.
    strict: bool = True


# The checks do not ask awp_celery what works: a fault in its sandbox would then skip the tests that should find it.
def _absent(program):
    return None if shutil.which(program) else "not on PATH"


def _failure(argv, *, unprivileged=False):
    user = {"user": NOBODY, "group": NOBODY, "extra_groups": []} if unprivileged and os.getuid() == 0 else {}
    try:
        done = subprocess.run(argv, cwd="/", capture_output=True, text=True, **user)
    except OSError as error:
        return str(error)
    if done.returncode == 0:
        return None
    return done.stderr.strip().rpartition("\n")[2] or f"exit code {done.returncode}"


def _bwrap_fault(unprivileged=False):
    if fault := _absent("bwrap"):
        return fault
    trial = "bwrap --unshare-all --ro-bind / / --proc /proc --dev /dev /bin/sh -c :"
    if failure := _failure(trial.split(), unprivileged=unprivileged):
        return f"installed, but it fails with {failure!r}"
    return None


def _landlock_fault():
    if sys.platform != "linux" or platform.machine() not in ("x86_64", "aarch64"):
        return "this is not Linux on x86-64 or ARM64"
    version = ctypes.CDLL(None).syscall(*map(ctypes.c_long, (_LANDLOCK_CREATE_RULESET, 0, 0, 1)))
    if version < 0:
        return "the kernel does not offer it"
    return None if version >= _LANDLOCK_OF_LINUX_6_2 else "the kernel's is too old"


def _sandbox_fault():
    return "neither bwrap nor Landlock works" if fault_of("bwrap") and fault_of("landlock") else None


def _unprivileged_python_fault():
    if all(_failure([python, "-c", ""], unprivileged=True) for python in (sys.executable, SYSTEM_PYTHON)):
        return "the user nobody can run no Python"
    return None


def _redis_fault():
    if fault := _absent("redis-server"):
        return fault
    printed = subprocess.check_output(["redis-server", "--version"], text=True)
    version = re.search(r"v=(\d+)\.(\d+)", printed)
    if (int(version[1]), int(version[2])) < (6, 2):
        return "older than 6.2"
    # With no port to listen on, it reads its options and ends.
    done = subprocess.run(["redis-server", "--port", "0", "--tls-port", "0"], capture_output=True, text=True)
    return "built without TLS" if "Bad directive" in done.stderr else None


def _node_packages_fault():
    return _absent("node") or (None if NPM_PROGRAMS.exists() else "not installed")


def _debian(package):
    return f"On Debian: apt-get install {package}"


def _program(name, package=None):
    return Need(partial(_absent, name), _debian(package or name))


_GET_BWRAP = f"{_debian('bubblewrap')}, and allow user namespaces"
NEEDS = {
    "bash": _program("bash"),
    "chromedriver": _program("chromedriver", "chromium-driver"),
    "chromium": _program("chromium"),
    "curl": _program("curl"),
    "git": _program("git"),
    "openssl": _program("openssl"),
    "redis-cli": _program("redis-cli", "redis-tools"),
    "redis-server": Need(_redis_fault, _debian("redis-server")),
    "bwrap": Need(_bwrap_fault, _GET_BWRAP),
    "unprivileged bwrap": Need(partial(_bwrap_fault, unprivileged=True), _GET_BWRAP),
    "unprivileged python": Need(_unprivileged_python_fault, _debian("python3")),
    "landlock": Need(_landlock_fault, "Use Linux 6.2 or later, with Landlock enabled"),
    "sandbox": Need(_sandbox_fault, _GET_BWRAP),
    "node-packages": Need(_node_packages_fault, "Install Node.js 18 or later, and run make node-packages"),
    "llama-server": Need(partial(_absent, "llama-server"), "Install conda-forge's llama.cpp", strict=False),
    "weed": Need(partial(_absent, "weed"), "Install conda-forge's seaweedfs", strict=False),
    "model": Need(lambda: None if WEIGHTS.exists() else "not fetched", "Run make model", strict=False),
}


@cache
def fault_of(name):
    return NEEDS[name].fault()


def needing(value, *names):
    """One case of a parametrized test, with needs that the other cases do not have."""
    return pytest.param(value, marks=pytest.mark.needs(*names))


# The values of the `isolation` setting that isolate, as cases.
ISOLATING = [needing("bubblewrap", "bwrap"), needing("landlock", "landlock")]


def pytest_configure(config):
    config.addinivalue_line("markers", "needs(*names): skipped without these; see tests/support/needs.py")


def pytest_runtest_setup(item):
    names = sorted({name for mark in item.iter_markers("needs") for name in mark.args})
    if unknown := [name for name in names if name not in NEEDS]:
        pytest.fail(f"Unknown needs: {unknown}. Add them to tests/support/needs.py.", pytrace=False)
    unmet = {name: f"{name} ({fault}). {NEEDS[name].remedy}" for name in names if (fault := fault_of(name))}
    if not unmet:
        return
    # Under xdist another process writes the summary, and it sees only the reports.
    item.user_properties += [("unmet need", text) for text in unmet.values()]
    reason = "\n".join(f"Needs {text}" for text in unmet.values())
    if os.environ.get("STRICT_NEEDS") == "1" and any(NEEDS[name].strict for name in unmet):
        pytest.fail(f"{reason}\nSTRICT_NEEDS=1 forbids skipping it.", pytrace=False)
    pytest.skip(reason)


def pytest_terminal_summary(terminalreporter):
    counts = Counter(
        (text, verb)
        for outcome, verb in (("skipped", "skipped"), ("error", "failed"))
        for report in terminalreporter.stats.get(outcome, ())
        if report.when == "setup"
        for key, text in report.user_properties
        if key == "unmet need"
    )
    if counts:
        terminalreporter.section("not tested on this machine", yellow=True)
    for (text, verb), number in sorted(counts.items()):
        tests = "1 test" if number == 1 else f"{number} tests"
        terminalreporter.write_line(f"{tests} {verb} for lack of {text}", yellow=True)
