"""Starts `python -m ...` as a real process, without paying each time for a second of imports.

Within `forking()`, which pytest is always in, the process is forked from one that has done the imports. It has its own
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
from contextlib import contextmanager, suppress
from itertools import cycle
from pathlib import Path

from awp_celery.sandbox.process import ProcessGroup

_fork_servers = None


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
        assert reply, "The fork server has failed. Its traceback is in the captured stderr."
        return int(reply)


class _ForkServer:
    def __init__(self):
        self.env = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
        self._process = None
        self._lock = threading.Lock()

    def fork(self, words, env, cwd, stdout, stderr):
        ours, theirs = socket.socketpair()
        with theirs, self._lock:
            if self._process is None:
                self._start()
            socket.send_fds(self._requests, [b"+"], [theirs.fileno(), stdout.fileno(), stderr.fileno()])
        env = {name: os.fspath(value) for name, value in env.items()}
        job = {"words": words, "env": env, "cwd": str(Path(cwd or ".").resolve())}
        ours.sendall(json.dumps(job).encode() + b"\n")
        return Forked(ours)

    def close(self):
        if self._process:
            self._requests.close()
            self._process.stop(0)

    def _start(self):
        self._requests, theirs = socket.socketpair()
        with theirs:
            program = Path(__file__).with_name("fork_server.py")
            argv = [sys.executable, "-P", str(program), str(theirs.fileno())]
            self._process = ProcessGroup(argv, env=self.env, cwd="/", pass_fds=[theirs.fileno()])


@contextmanager
def forking():
    global _fork_servers
    # Two take turns, so that a worker and the one that takes over from it hash strings differently, as in a fleet.
    servers = [_ForkServer(), _ForkServer()]
    _fork_servers = cycle(servers)
    try:
        yield
    finally:
        _fork_servers = None
        for server in servers:
            server.close()


def _read_at_start(env):
    """The variables that an interpreter acts on as it starts, and that a fork cannot make up for."""
    names = [name for name in env if name.startswith(("PYTHON", "LANG", "LC_")) and name != "PYTHONPATH"]
    return {name: env[name] for name in names}


def _fork_server_for(env, fresh):
    if fresh or _fork_servers is None:
        return None
    server = next(_fork_servers)
    return server if _read_at_start(env) == _read_at_start(server.env) else None


def start_module(words, *, env, cwd, output, fresh=False):
    """Starts `python -m <words>` in a process group of its own, which does not outlive this process."""
    if server := _fork_server_for(env, fresh):
        return server.fork(words, env, cwd, output, output)
    return ProcessGroup([sys.executable, "-m", *words], env=env, cwd=cwd, output=output)


def run_module(words, *, env, timeout, cwd=None, check=False, fresh=False):
    """Runs `python -m <words>` to its end, as `subprocess.run` does when it captures text."""
    argv = [sys.executable, "-m", *words]
    server = _fork_server_for(env, fresh)
    if server is None:
        return subprocess.run(
            argv, env=env, cwd=cwd, check=check, timeout=timeout, capture_output=True, text=True
        )
    with tempfile.TemporaryFile("w+") as stdout, tempfile.TemporaryFile("w+") as stderr:
        with server.fork(words, env, cwd, stdout, stderr) as process:
            code = process.wait(timeout)
        stdout.seek(0)
        stderr.seek(0)
        done = subprocess.CompletedProcess(argv, code, stdout.read(), stderr.read())
    if code is None:
        raise subprocess.TimeoutExpired(argv, timeout, done.stdout, done.stderr)
    if check:
        done.check_returncode()
    return done
