"""The worker of an embedded run. It imports what it needs first, and only then is told where to work.

So a command can start it before its own imports, and the two get ready side by side.
"""

import gc
import json
import os
import socket
import sys
from collections.abc import Mapping
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import TypedDict

from awp_celery.sandbox.process import ProcessGroup

_NEEDED = (
    "awp_celery.fleet.celery_app.app",
    "celery.apps.worker",
    "celery.backends.redis",
    "celery.worker.consumer",
)
_started_early: list["Standby"] = []


class _Orders(TypedDict):
    """Where a standby is to work. It reads this as JSON from a pipe."""

    # The variables to add to its environment.
    env: dict[str, str]
    queue: str
    # The path of the file that takes its output.
    log: str
    # Its node name, without the host.
    name: str


class Standby:
    """A subprocess that imports what a worker needs, and then waits for its orders."""

    def __init__(self) -> None:
        theirs, ours = os.pipe()
        self._orders = os.fdopen(ours, "w")
        try:
            argv = [sys.executable, "-P", "-m", __name__, str(theirs)]
            with Path(os.devnull).open("wb") as nowhere:
                self._process = ProcessGroup(argv, env=os.environ, output=nowhere, pass_fds=[theirs])
        finally:
            os.close(theirs)

    def employ(self, orders: _Orders) -> ProcessGroup:
        with suppress(BrokenPipeError), self._orders:  # If it has died, its exit code will tell.
            json.dump(orders, self._orders)
        return self._process

    def dismiss(self) -> None:
        self._orders.close()
        self._process.stop(0)


def start_early() -> None:
    """Start a standby for `start_worker` to use later."""
    _started_early.append(Standby())


def dismiss_unused() -> None:
    while _started_early:
        _started_early.pop().dismiss()


def start_worker(url: str, queue: str, log: Path, name: str, variables: Mapping[str, str]) -> ProcessGroup:
    """Put a standby to work on this queue of the server at `url`. One that was started early is used first."""
    standby = _started_early.pop() if _started_early else Standby()
    env = {**variables, "AWP_REDIS_URL": url, "AWP_EMBEDDED": "true"}
    return standby.employ({"env": env, "queue": queue, "log": str(log), "name": name})


def _work(descriptor: int) -> None:
    """The standby's own program."""
    gc.disable()  # Importing makes no garbage.
    with suppress(Exception):  # It is raised again below, where it reaches the log.
        for module in _NEEDED:
            import_module(module)
    gc.enable()
    with os.fdopen(descriptor) as pipe:
        orders: _Orders = json.load(pipe)
    with Path(orders["log"]).open("ab") as log:
        os.dup2(log.fileno(), 1)
        os.dup2(log.fileno(), 2)
    os.environ.update(orders["env"])

    from awp_celery.fleet.celery_app.app import worker_app

    # This goes around Celery's command line, whose imports take a fifth of a second.
    worker = worker_app().Worker(
        hostname=f"{orders['name']}@{socket.gethostname()}",
        queues=[orders["queue"]],
        quiet=True,
        without_heartbeat=True,
    )
    worker.start()
    sys.exit(worker.exitcode)


if __name__ == "__main__":
    _work(int(sys.argv[1]))
