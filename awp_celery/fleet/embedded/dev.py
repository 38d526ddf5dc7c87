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

from awp_celery.errors import AwpError, InvalidInput, how_to_install
from awp_celery.fleet.submit.client_link import Link
from awp_celery.sandbox.process import ProcessGroup, describe_exit
from awp_celery.settings import Settings

_HOST = "127.0.0.1"
_START_SECONDS = 120
_WATCH_SECONDS = 0.1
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

    def watch(self, until: Callable[[], bool] = lambda: False) -> None:
        """Wait until the condition holds, or for ever. This raises if one of the processes ends."""
        while not until():
            for part in self.parts:
                code = part.process.exit_code()
                if code is not None:
                    raise AwpError(f"The {part.name} process {describe_exit(code)}. See {part.log}.")
            time.sleep(_WATCH_SECONDS)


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
        name = f"awp-dev-{secrets.token_hex(3)}"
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
