"""Starts `python -m ...` as a real process, without paying each time for a second of imports.

After `fork_from`, which pytest always calls, the process is forked from one that has done the imports. It has its own
process group, folder, environment and exit code. It differs from a new interpreter in these ways: our modules are
already imported, and are not taken apart at exit; its output is not a pipe; and /proc shows the fork server's command
line and environment. A test that is about one of these passes `fresh=True`.
"""

import json
import os
import select
import signal
import socket
import subprocess
import sys
import tempfile
import threading
from contextlib import ExitStack, contextmanager, suppress
from itertools import cycle
from pathlib import Path

from awp_celery.sandbox.process import ProcessGroup

_addresses = None
_servers_read_at_start = None


class Forked:
    """The test's side of a forked program, with the methods of a ProcessGroup."""

    def __init__(self, line):
        self._line = line
        self._replies = line.makefile("rb", buffering=0)
        self._reading = threading.Lock()
        self._code = None
        self._stopped = False
        self.pid = self._next_number()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stop(0)

    def exit_code(self):
        return self.wait(0)

    def wait(self, seconds):
        if self._code is None and self._has_reply(seconds):
            with self._reading:
                if self._code is None:
                    self._code = self._next_number()
        return self._code

    def stop(self, grace_seconds):
        if self._stopped:
            return
        self._stopped = True
        if grace_seconds:
            self._signal(signal.SIGTERM)
            self.wait(grace_seconds)
        self._signal(signal.SIGKILL)
        self.wait(None)
        self._replies.close()
        self._line.close()

    def _signal(self, number):
        with suppress(ProcessLookupError, PermissionError):  # macOS gives the second for a group of zombies
            os.killpg(self.pid, number)

    def _has_reply(self, seconds):
        poller = select.poll()
        poller.register(self._line, select.POLLIN)
        return poller.poll(None if seconds is None else seconds * 1000)

    def _next_number(self):
        reply = self._replies.readline()
        assert reply, "The fork server has failed. Run pytest with -s to see its traceback."
        return int(reply)


class _ForkServer:
    """Listens at once, but starts its process only at the first request, since many tests never make one."""

    def __init__(self, address):
        self._env = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
        self._listener = socket.socket(socket.AF_UNIX)
        self._listener.bind(address)
        self._listener.listen()
        self._closed, self._closing = socket.socketpair()
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    def close(self):
        self._closing.close()
        self._thread.join()

    def _serve(self):
        with self._closed, self._listener:
            ready, _, _ = select.select([self._listener, self._closed], [], [])
            if self._closed in ready:
                return
            descriptor = self._listener.fileno()
            argv = [sys.executable, "-P", str(Path(__file__).with_name("fork_server.py")), str(descriptor)]
            with ProcessGroup(argv, env=self._env, cwd="/", pass_fds=[descriptor]):
                self._listener.close()  # so that requests fail, and do not hang, if the process dies
                self._closed.recv(1)


@contextmanager
def fork_servers():
    """Gives the addresses of two servers, which any number of processes can pass to `fork_from`.

    They take turns, so that a worker and the one that takes over from it hash strings differently, as in a fleet.
    """
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        addresses = [f"{folder}/{name}" for name in ("first", "second")]
        for address in addresses:
            stack.callback(_ForkServer(address).close)
        yield addresses


def fork_from(addresses):
    """From now on, this process forks its programs from the servers at these addresses."""
    global _addresses, _servers_read_at_start
    _addresses = cycle(addresses)
    _servers_read_at_start = _read_at_start(os.environ)


def _fork(words, env, cwd, stdout, stderr):
    env = {name: os.fspath(value) for name, value in env.items()}
    job = {"words": words, "env": env, "cwd": str(Path(cwd or ".").resolve())}
    line = socket.socket(socket.AF_UNIX)
    line.connect(next(_addresses))
    socket.send_fds(line, [b"+"], [stdout.fileno(), stderr.fileno()])
    line.sendall(json.dumps(job).encode() + b"\n")
    return Forked(line)


def _read_at_start(env):
    """The variables that an interpreter acts on as it starts, and that a fork cannot make up for."""
    names = [name for name in env if name.startswith(("PYTHON", "LANG", "LC_")) and name != "PYTHONPATH"]
    return {name: env[name] for name in names}


def _can_fork(env):
    return _addresses is not None and _read_at_start(env) == _servers_read_at_start


def start_module(words, *, env, cwd, output, fresh=False):
    """Starts `python -m <words>` in a process group of its own, which does not outlive this process."""
    if not fresh and _can_fork(env):
        return _fork(words, env, cwd, output, output)
    return ProcessGroup([sys.executable, "-m", *words], env=env, cwd=cwd, output=output)


def run_module(words, *, env, timeout, cwd=None, check=False, fresh=False):
    """Runs `python -m <words>` to its end, as `subprocess.run` does when it captures text."""
    argv = [sys.executable, "-m", *words]
    if fresh or not _can_fork(env):
        return subprocess.run(
            argv, env=env, cwd=cwd, check=check, timeout=timeout, capture_output=True, text=True
        )
    with tempfile.TemporaryFile("w+") as stdout, tempfile.TemporaryFile("w+") as stderr:
        with _fork(words, env, cwd, stdout, stderr) as process:
            code = process.wait(timeout)
        stdout.seek(0)
        stderr.seek(0)
        done = subprocess.CompletedProcess(argv, code, stdout.read(), stderr.read())
    if code is None:
        raise subprocess.TimeoutExpired(argv, timeout, done.stdout, done.stderr)
    if check:
        done.check_returncode()
    return done
