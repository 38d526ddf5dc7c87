"""The life of a warm process: it imports the libraries, forks on each order, and leaves when it is not needed."""

import gc
import json
import os
import select
import signal
import socket
import sys
from collections.abc import Collection, Sequence
from contextlib import suppress
from typing import NoReturn

from awp_celery.sandbox.warm.hazards import LoadedFiles, open_descriptors, why_unsafe
from awp_celery.sandbox.warm.importing import Importer
from awp_celery.sandbox.warm.messages import ENDED, Order, Plan, Ready, Unfit
from awp_celery.sandbox.warm.renewal import renew
from awp_celery.sandbox.warm.shelf import Shelf

_WAKE_UP_BYTES = 4096


def serve(arguments: Sequence[str], cold_modules: Collection[str]) -> tuple[int, Shelf]:
    """Be a warm process. This returns only in a fork, and gives the descriptor of its channel, and the libraries.

    The arguments are the control socket's descriptor, the seconds to stay idle, a remark for the worker, and the plan.
    `cold_modules` are those that a cold start has too when it takes its job.
    """
    descriptor, idle_seconds, remark, *rest = arguments
    plan = Plan.from_arguments(rest)
    env = dict(os.environ)
    control = socket.socket(fileno=int(descriptor))
    inherited = open_descriptors()
    for each in inherited:
        os.set_inheritable(each, False)
    importer = Importer(plan.left_out, plan.withheld)
    importer.import_all(plan.libraries)
    if importer.left_out != set(plan.left_out):
        smaller = plan._replace(left_out=tuple(importer.left_out))
        again = [descriptor, idle_seconds, remark or importer.reason, *smaller.as_arguments()]
        _start_again([*sys.orig_argv[: -len(arguments)], *again], env, inherited)
    if problem := why_unsafe(inherited):
        control.send(json.dumps(Unfit(unfit=problem)).encode())
        os._exit(0)

    server = _Server(control, float(idle_seconds))
    added = {name for name in sys.modules if "." not in name and name not in cold_modules}
    shelf = Shelf(importer.uses, cold_modules)
    # Otherwise a fork's first full collection would write to every object, and so copy all of the memory.
    gc.freeze()
    control.send(json.dumps(Ready(modules=sorted(added), remark=remark)).encode())
    order = server.fork_on_order()

    for each in inherited - {int(descriptor)}:
        os.close(each)
    try:
        renew(order, shelf)
    except BaseException:
        os._exit(1)  # The worker starts the job cold.
    return order.channel, shelf


def _start_again(argv: list[str], env: dict[str, str], descriptors: Collection[int]) -> NoReturn:
    """An import that was broken off leaves half a library behind, which only a new interpreter is free of."""
    for each in descriptors:
        os.set_inheritable(each, True)
    os.execve(sys.executable, argv, env)


class _Server:
    def __init__(self, control: socket.socket, idle_seconds: float) -> None:
        self._control = control
        self._idle_seconds = idle_seconds
        self._files = LoadedFiles()
        self._takes_orders = True
        # The status socket of each running fork, by its pid.
        self._statuses: dict[int, int] = {}
        # A fork's end wakes the loop through this pipe. Each fork gets back what the libraries had set.
        self._woken, self._waker = os.pipe2(os.O_NONBLOCK | os.O_CLOEXEC)
        self._former_handler = signal.signal(signal.SIGCHLD, lambda *_: None)
        signal.set_wakeup_fd(self._waker, warn_on_full_buffer=False)
        self._events = select.poll()
        self._events.register(control, select.POLLIN)
        self._events.register(self._woken, select.POLLIN)

    def fork_on_order(self) -> Order:
        """Return in each fork, with its order. The warm process itself exits here, after its last fork."""
        while self._takes_orders or self._statuses:
            readable = dict(self._events.poll(self._idle_seconds * 1000))
            if not readable and not self._statuses:
                break
            if self._woken in readable:
                self._report_ended()
            if self._control.fileno() in readable and (order := self._next_order()) and self._fork(order):
                return order
        os._exit(0)

    def _next_order(self) -> Order | None:
        """The worker starts a job cold if its order is dropped, which it sees as the status socket closes."""
        said, descriptors, _, _ = socket.recv_fds(self._control, 1, len(Order._fields))
        if not said or self._files.have_changed():
            self._takes_orders = False
            self._events.unregister(self._control)
            self._control.close()
        elif len(descriptors) == len(Order._fields):  # Some are missing if we have too many open.
            return Order(*descriptors)
        for each in descriptors:
            os.close(each)
        return None

    def _fork(self, order: Order) -> bool:
        """Fork, and say whether this is the fork."""
        try:
            pid = os.fork()
        except OSError:
            os.close(order.status)
        else:
            if pid == 0:
                self._let_go()
                return True
            self._statuses[pid] = order.status
        for each in order:
            if each != order.status:
                os.close(each)
        return False

    def _let_go(self) -> None:
        """In a fork, give up all that belongs to the warm process and to the other jobs."""
        signal.set_wakeup_fd(-1)
        signal.signal(signal.SIGCHLD, self._former_handler or signal.SIG_DFL)
        self._control.close()
        for each in (self._woken, self._waker, *self._statuses.values()):
            os.close(each)

    def _report_ended(self) -> None:
        os.read(self._woken, _WAKE_UP_BYTES)
        while self._statuses:
            pid, ending = os.waitpid(-1, os.WNOHANG)
            if pid == 0:
                return
            status = self._statuses.pop(pid)
            with suppress(OSError):  # The worker may not wait to hear.
                os.write(status, b"%b %d" % (ENDED, os.waitstatus_to_exitcode(ending)))
            os.close(status)
