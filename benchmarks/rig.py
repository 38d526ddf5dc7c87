"""Starts the scripted model, and our fleet, on loopback."""

import json
import os
import socket
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from http.client import HTTPConnection
from pathlib import Path
from unittest.mock import patch

from awp_celery import Client
from awp_celery.fleet.embedded.server import free_port
from awp_celery.sandbox.process import ProcessGroup
from benchmarks.folders import graph_folder
from benchmarks.work import Work
from tests.support.processes import Server, Worker, until

ROOT = Path(__file__).parents[1]


def listens(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@dataclass(frozen=True)
class Model:
    port: int

    @property
    def url(self) -> str:
        return f"http://127.0.0.1:{self.port}/v1"

    @property
    def env(self) -> dict[str, str]:
        """No key or address of the developer's own gets through."""
        kept = {name: os.environ[name] for name in ("PATH", "HOME", "LANG") if name in os.environ}
        return {
            **kept,
            "PYTHONPATH": str(ROOT),
            "LLM_BASE_URL": self.url,
            "LLM_API_KEY": "none",
            "LLM_MODEL": "wait-0",
        }

    def take_counts(self) -> dict[str, int]:
        connection = HTTPConnection("127.0.0.1", self.port)
        connection.request("GET", "/")
        counts = dict(json.load(connection.getresponse()))
        connection.close()
        return counts


@contextmanager
def scripted_model() -> Iterator[Model]:
    model = Model(free_port())
    with ProcessGroup([sys.executable, "-m", "benchmarks.model", str(model.port)], env=model.env):
        until(lambda: listens(model.port), "the model")
        yield model


@dataclass(frozen=True)
class Fleet:
    folder: Path
    server: Server
    workers: list[Worker]
    client: Client

    def run(self, name: str, runs: int = 1) -> None:
        for handle in [self.client.submit(name, "Do the task.") for _ in range(runs)]:
            result = handle.result(timeout=600)
            assert result.status == "complete", result.message

    def prepare(self, work: Work, code: str | None = None) -> Callable[[], None]:
        name = self.client.deploy(graph_folder(self.folder, work, code=code))
        return lambda: self.run(name, work.runs)


@contextmanager
def our_fleet(
    folder: Path, model: Model, *flags: str, settings: Mapping[str, str] | None = None
) -> Iterator[Fleet]:
    """Two workers on a server with AOF at `everysec`. `settings` are variables for them and for the client."""
    with ExitStack() as stack:
        server = Server(folder / "redis")
        stack.callback(server.kill)
        stack.enter_context(patch.dict(os.environ, settings or {}))
        env = {**model.env, "AWP_REDIS_URL": server.url, **(settings or {})}
        # The later level wins: a line for each task is not the default.
        workers = [Worker(folder / name, env, "-l", "warning", *flags) for name in ("one", "two")]
        for worker in workers:
            stack.callback(worker.kill)
        until(lambda: sum(each["cmd"] == "brpop" for each in server.redis.client_list()) == 2, "the workers")
        yield Fleet(folder, server, workers, stack.enter_context(Client(server.url)))
