"""The worker's hold on one warm process."""

import json
import os
import signal
import socket
import threading
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from awp_celery.interrupt import Interrupt
from awp_celery.sandbox.process import ProcessGroup
from awp_celery.sandbox.warm.fork import Fork
from awp_celery.sandbox.warm.messages import MESSAGE_BYTES, Order, Plan, Ready, Setup, Unfit

# Jobs wait for the imports until the process is this old. Later ones start cold while it goes on importing.
_PATIENCE_SECONDS = 10
_LONGEST_IMPORT_SECONDS = 120
_SEND_SECONDS = 30
_CANCEL_CHECK_SECONDS = 0.05
# Nothing can be written here. So a library that writes to its working folder fails, and is left to a cold start.
_FOLDER = Path("/proc")


class WarmProcess:
    """It is started, and in the end reaped, by a thread of its own."""

    def __init__(
        self, program: Sequence[str], env: Mapping[str, str], plan: Plan, idle_seconds: float
    ) -> None:
        self.used_at = self._started_at = time.monotonic()
        # The top-level modules that its imports have added, once it is ready.
        self.modules: frozenset[str] | None = None
        # Why it will never be ready.
        self.problem: str | None = None
        # Why it leaves a library to the jobs, if it does.
        self.remark = ""
        self.has_ended = False
        self._pid: int | None = None
        self._settled = threading.Event()
        self._control_lock = threading.Lock()
        self._control, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        argv = [*program, "--warm", str(theirs.fileno()), str(idle_seconds), "", *plan.as_arguments()]
        threading.Thread(target=self._keep, args=(argv, env, theirs), name="warm", daemon=True).start()

    def wait_for_imports(self, interrupt: Interrupt) -> None:
        while not interrupt.fired and time.monotonic() - self._started_at < _PATIENCE_SECONDS:
            if self._settled.wait(_CANCEL_CHECK_SECONDS):
                return

    def fork(self, setup: Setup, channel: int, output: int) -> Fork | None:
        """A running fork, or None if the process cannot give one."""
        try:
            return Fork(self._send, setup, channel, output)
        except TimeoutError:
            self._kill()
        except OSError:
            self.retire()
        return None

    @property
    def is_retired(self) -> bool:
        return self._control.fileno() < 0

    def retire(self) -> None:
        """Have it leave once its running forks have ended."""
        with self._control_lock:
            self._control.close()

    def _kill(self) -> None:
        self.retire()
        if self._pid and not self.has_ended:
            with suppress(ProcessLookupError):
                os.kill(self._pid, signal.SIGKILL)

    def _send(self, order: Order) -> None:
        with self._control_lock:
            socket.send_fds(self._control, [b"f"], order)

    def _keep(self, argv: Sequence[str], env: Mapping[str, str], theirs: socket.socket) -> None:
        try:
            with theirs, Path(os.devnull).open("wb") as nowhere:
                group = ProcessGroup(argv, env=env, cwd=_FOLDER, output=nowhere, pass_fds=[theirs.fileno()])
            with group:
                self._pid = group.pid
                report = self._report()
                if "unfit" in report:
                    self.problem = report["unfit"]
                    return
                self._control.settimeout(_SEND_SECONDS)
                self.remark = report["remark"]
                self.modules = frozenset(report["modules"])
                self._settled.set()
                group.wait(None)
        except (OSError, ValueError) as error:
            self.problem = f"a warm process could not be started ({error})"
        finally:
            self.has_ended = True
            self.retire()
            self._settled.set()

    def _report(self) -> Ready | Unfit:
        self._control.settimeout(_LONGEST_IMPORT_SECONDS)
        try:
            said = self._control.recv(MESSAGE_BYTES)
        except TimeoutError:
            return Unfit(unfit=f"its libraries were not imported within {_LONGEST_IMPORT_SECONDS} s")
        if not said:
            return Unfit(unfit="the warm process died while it imported the libraries")
        report: Ready | Unfit = json.loads(said)
        return report
