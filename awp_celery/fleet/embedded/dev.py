"""A whole fleet on this machine: the embedded server, a worker, the page and Flower."""

import os
import secrets
import socket
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

from awp_celery.errors import AwpError, InvalidInput, StoreUnavailable, how_to_install
from awp_celery.fleet.submit.client_link import DEV_WORKER, Link
from awp_celery.sandbox.process import ProcessGroup, describe_exit
from awp_celery.settings import Settings
from awp_celery.store.unclaimed import waiting_by_queue

_HOST = "127.0.0.1"
_START_SECONDS = 120
_WATCH_SECONDS = 0.1
_ADOPT_SECONDS = 1
# A run that has not begun within this time has no worker on its way.
_CLIENT_START_SECONDS = 20
_MOST_STARTING = 100
# How long the worker has to record its calls in flight.
_SHUTDOWN_SECONDS = 10


@dataclass(frozen=True, slots=True)
class _Part:
    """One of the processes that `dev` has started."""

    name: str
    process: ProcessGroup
    log: Path


@dataclass(frozen=True, slots=True)
class Dev:
    """A fleet that `dev` has started. `page` and `flower` are URLs."""

    page: str
    flower: str
    logs: Path
    parts: list[_Part]
    link: Link

    def keep_running(self, tell: Callable[[str], None]) -> None:
        """Watch the processes for ever, and have our worker take over the runs whose own worker has gone."""
        while True:
            self._check_parts()
            time.sleep(_ADOPT_SECONDS)
            with suppress(StoreUnavailable):
                for queue in _orphaned_queues(self.link):
                    self._adopt(queue)
                    tell(
                        "A run has outlived the program that submitted it. It goes on here, with this shell's keys."
                    )

    def _adopt(self, queue: str) -> None:
        store = self.link.store
        self.link.dispatcher.add_queue(queue, self.link.dev_workers())
        deadline = time.monotonic() + self.link.settings.lease_seconds
        self.watch(lambda: queue in store.presence.served_queues() or time.monotonic() > deadline)

    def watch(self, until: Callable[[], bool]) -> None:
        """Wait until the condition holds. This raises if one of the processes ends."""
        while not until():
            self._check_parts()
            time.sleep(_WATCH_SECONDS)

    def _check_parts(self) -> None:
        for part in self.parts:
            code = part.process.exit_code()
            if code is not None:
                raise AwpError(f"The {part.name} process {describe_exit(code)}. See {part.log}.")


@contextmanager
def running(settings: Settings, port: int, flower_port: int) -> Iterator[Dev]:
    """Start the fleet. Every part answers inside the block, and none outlives the block or this process."""
    _check(settings, {"--port": port, "--flower-port": flower_port})
    with ExitStack() as stack:
        link = Link(settings)
        stack.callback(link.close)
        assert link.settings.redis_url is not None
        env = {
            **os.environ,
            "AWP_REDIS_URL": link.settings.redis_url.get_secret_value(),
            "AWP_EMBEDDED": "true",
        }
        name = f"{DEV_WORKER}{secrets.token_hex(3)}"
        celery = ["celery", "-A", "awp_celery"]
        commands = {
            "worker": [*celery, "worker", "-n", f"{name}@%h", "--task-events", "--loglevel=info"],
            "page": ["awp_celery", "serve", "--port", str(port)],
            "flower": [*celery, "flower", f"--address={_HOST}", f"--port={flower_port}"],
        }
        dev = Dev(
            page=f"http://{_HOST}:{port}",
            flower=f"http://{_HOST}:{flower_port}",
            logs=settings.home / "dev",
            parts=[],
            link=link,
        )
        dev.logs.mkdir(exist_ok=True)
        for part, argv in commands.items():
            log = dev.logs / f"{part}.log"
            with log.open("wb") as output:
                process = ProcessGroup([sys.executable, "-P", "-m", *argv], env=env, output=output)
            grace_seconds = _SHUTDOWN_SECONDS if part == "worker" else 0
            stack.callback(process.stop, grace_seconds)
            dev.parts.append(_Part(part, process, log))
        deadline = time.monotonic() + _START_SECONDS

        def ready() -> bool:
            if time.monotonic() > deadline:
                raise AwpError(f"Not everything started in {_START_SECONDS} s. See the logs in {dev.logs}.")
            workers = link.store.presence.workers()
            is_consuming = any(worker.name.startswith(name) for worker in workers)
            return _listens(port) and _listens(flower_port) and is_consuming

        dev.watch(ready)
        yield dev


def _orphaned_queues(link: Link) -> set[str]:
    """The queues of single clients in which work waits, and that no worker serves or is about to."""
    store = link.store
    private = {queue for queue in waiting_by_queue(store) if queue.startswith(f"{link.settings.queue}.")}
    unserved = private - store.presence.served_queues()
    if not unserved:
        return unserved
    for run in store.listing.newest(_MOST_STARTING, {"status": "pending"}):
        if time.time() - run.created_ms / 1000 < _CLIENT_START_SECONDS:
            unserved.discard(store.log.read(run.run_id, outlines=True).events[0].data["queue"])
    return unserved


def _check(settings: Settings, ports: dict[str, int]) -> None:
    """Raise if `dev` could not start. `ports` is by the flag that sets each."""
    if settings.redis_url:
        raise InvalidInput("`dev` runs its own server, but AWP_REDIS_URL names another. Unset it.")
    if missing := [name for name in ("fastapi", "uvicorn", "flower") if not find_spec(name)]:
        raise InvalidInput(f"`dev` needs {', '.join(missing)}. {how_to_install('web,flower')}")
    with ExitStack() as held:
        for flag, port in ports.items():
            try:
                held.enter_context(socket.create_server((_HOST, port)))
            except OSError as error:
                reason = os.strerror(error.errno or 0)
                raise InvalidInput(f"Cannot use port {port}: {reason}. Choose another with {flag}.") from None


def _listens(port: int) -> bool:
    with suppress(OSError), socket.create_connection((_HOST, port), timeout=1):
        return True
    return False
