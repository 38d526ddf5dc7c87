"""The client, for asyncio. A short call borrows a thread to run `Client`'s own code. Waiting holds none."""

import asyncio
import threading
import time
from collections.abc import AsyncIterator, Callable, Coroutine
from functools import wraps
from typing import Any, Concatenate, ParamSpec, Self, TypeVar

from awp_celery.client import Client
from awp_celery.results import RunEvent, RunResult, describe_run
from awp_celery.run_handle import RunHandle
from awp_celery.runlog.fold import Facts
from awp_celery.runlog.live import LiveText
from awp_celery.store.live_reading import GATHERING_SECONDS, LiveReader
from awp_celery.store.watching import Watcher

P = ParamSpec("P")
T = TypeVar("T")
Later = Coroutine[Any, Any, T]


# Each of these four makes a coroutine of a method of `Client` or `RunHandle`, with the same signature and docstring.
# The two whose names begin with `_run_` are for methods that give a handle, which they wrap in its turn.


def _of_client(
    method: Callable[Concatenate[Client, P], T],
) -> Callable[Concatenate["AsyncClient", P], Later[T]]:
    @wraps(method)
    async def call(self: "AsyncClient", /, *args: P.args, **kwargs: P.kwargs) -> T:
        return await asyncio.to_thread(method, self._sync, *args, **kwargs)

    return call


def _run_of_client(
    method: Callable[Concatenate[Client, P], RunHandle],
) -> Callable[Concatenate["AsyncClient", P], Later["AsyncRunHandle"]]:
    @wraps(method)
    async def call(self: "AsyncClient", /, *args: P.args, **kwargs: P.kwargs) -> "AsyncRunHandle":
        handle = await asyncio.to_thread(method, self._sync, *args, **kwargs)
        return AsyncRunHandle(self, handle)

    return call


def _of_handle(
    method: Callable[Concatenate[RunHandle, P], T],
) -> Callable[Concatenate["AsyncRunHandle", P], Later[T]]:
    @wraps(method)
    async def call(self: "AsyncRunHandle", /, *args: P.args, **kwargs: P.kwargs) -> T:
        return await self._call(lambda handle: method(handle, *args, **kwargs))

    return call


def _run_of_handle(
    method: Callable[Concatenate[RunHandle, P], RunHandle],
) -> Callable[Concatenate["AsyncRunHandle", P], Later["AsyncRunHandle"]]:
    @wraps(method)
    async def call(self: "AsyncRunHandle", /, *args: P.args, **kwargs: P.kwargs) -> "AsyncRunHandle":
        given = await self._call(lambda handle: method(handle, *args, **kwargs))
        return self if given is self._sync else AsyncRunHandle(self._client, given)

    return call


class AsyncClient:
    """`Client` with its methods as coroutines. Use it from one event loop, and close it there."""

    def __init__(self, redis_url: str | None = None) -> None:
        self._sync = Client(redis_url)
        url = self._sync._link.settings.redis_url
        assert url is not None
        self._watcher = Watcher(url.get_secret_value())

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def close(self) -> None:
        """Close the client, as `Client.close` does. An `async with` block does this."""
        await self._watcher.close()
        await asyncio.to_thread(self._sync.close)

    deploy = _of_client(Client.deploy)
    submit = _run_of_client(Client.submit)
    refine = _run_of_client(Client.refine)
    optimize = _run_of_client(Client.optimize)
    get = _run_of_client(Client.get)
    runs = _of_client(Client.runs)
    optimize_inspect = _of_client(Client.optimize_inspect)
    optimize_rollback = _of_client(Client.optimize_rollback)


class AsyncRunHandle:
    """One run. Several tasks may use it at once, and cancelling a task does not cancel the run."""

    def __init__(self, client: AsyncClient, handle: RunHandle) -> None:
        self.run_id = handle.run_id
        self._client = client
        self._sync = handle
        # This is not asyncio's lock, because the thread of a cancelled call runs on.
        self._lock = threading.Lock()

    status = _of_handle(RunHandle.status)
    audit = _of_handle(RunHandle.audit)
    dead_letters = _of_handle(RunHandle.dead_letters)
    read_file = _of_handle(RunHandle.read_file)
    save_files = _of_handle(RunHandle.save_files)
    cancel = _of_handle(RunHandle.cancel)
    signal = _of_handle(RunHandle.signal)
    retry = _run_of_handle(RunHandle.retry)
    fork = _run_of_handle(RunHandle.fork)
    delete = _of_handle(RunHandle.delete)

    async def result(self, timeout: float | None = None) -> RunResult:
        """Wait for the run to end. Raises TimeoutError after `timeout` seconds; the run goes on."""
        own = RunHandle(self._client._sync, self.run_id)  # With a handle of its own, it needs no lock.
        started = time.monotonic()
        while True:
            facts = await asyncio.to_thread(own._refresh)
            if facts.ending:
                return await asyncio.to_thread(describe_run, facts)
            seconds_left = await asyncio.to_thread(own._seconds_left, facts, started, timeout)
            await self._wait(facts, seconds_left)

    async def events(self, *, follow: bool = False) -> AsyncIterator[RunEvent]:
        """The run's log from its start. With `follow`, new events too, until the run has ended."""
        async for event in self._events_after(0, follow=follow):
            yield event

    async def _events_after(self, seq: int, *, follow: bool) -> AsyncIterator[RunEvent]:
        batches = self._sync._batches(seq)
        while True:
            facts, events = await asyncio.to_thread(batches.__next__)
            for event in events:
                yield event
            if not follow or facts.ending:
                return
            await self._wait(facts, float("inf"))

    async def stream(self) -> AsyncIterator[LiveText]:
        """The text that models are writing for the run and its child runs, from now until the run has ended.

        A call that is under way is given from its start. For one that has ended, see `trace`.
        """
        async for news in self._live_text(*await self._call(RunHandle._begin_watching)):
            yield news

    async def _live_text(self, reader: LiveReader, queue: str) -> AsyncIterator[LiveText]:
        while not reader.is_over:
            if self._sync._link.embedded:
                await asyncio.to_thread(self._sync._serve, queue)
            await asyncio.sleep(GATHERING_SECONDS)
            await self._client._watcher.wait_for_any(reader.positions, float("inf"))
            for news in await asyncio.to_thread(reader.read):
                yield news
        self._sync._link.unfinished.discard(self.run_id)

    async def trace(self) -> AsyncIterator[dict[str, Any]]:
        """The run's model calls, in the order they ended."""
        calls = await self._call(RunHandle.trace)
        while (call := await asyncio.to_thread(next, calls, None)) is not None:
            yield call

    async def _call(self, work: Callable[[RunHandle], T]) -> T:
        """Do something with the handle on a thread. A `RunHandle` is for one thread at a time, so calls take turns."""

        def alone() -> T:
            with self._lock:
                return work(self._sync)

        return await asyncio.to_thread(alone)

    async def _wait(self, facts: Facts, seconds: float) -> None:
        """Wait, without a thread, for the log to grow past `facts`. It may return sooner."""
        if self._sync._link.embedded:
            await asyncio.to_thread(self._sync._serve, facts.spec.queue)
        await self._client._watcher.wait(self.run_id, facts.last, seconds)
