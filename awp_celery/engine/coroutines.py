"""A deterministic scheduler for the engine's coroutines.

asyncio would bring a clock and a selector. Here a coroutine only ever waits for a Future, and runs only
inside `run_ready`, in the order its waits were resolved. The same log therefore always leads to the same place.
"""

from collections import deque
from collections.abc import Coroutine, Generator, Iterable
from typing import Any, Generic, TypeVar, cast

T = TypeVar("T")
_Task = tuple[Coroutine[Any, Any, Any], "Future[Any]"]


class Future(Generic[T]):
    def __init__(self, ready: deque[_Task]) -> None:
        self._ready = ready
        self._waiting: list[_Task] = []
        self._value: T | None = None
        self.done = False

    def resolve(self, value: T) -> None:
        self._value, self.done = value, True
        self._ready.extend(self._waiting)
        self._waiting.clear()

    def __await__(self) -> Generator["Future[T]", None, T]:
        if not self.done:
            yield self
        return cast(T, self._value)


class Scheduler:
    def __init__(self) -> None:
        self._ready: deque[_Task] = deque()

    def future(self) -> Future[Any]:
        return Future(self._ready)

    def spawn(self, coroutine: Coroutine[Any, Any, T]) -> Future[T]:
        result: Future[T] = self.future()
        self._ready.append((coroutine, result))
        return result

    async def gather(self, coroutines: Iterable[Coroutine[Any, Any, T]]) -> list[T]:
        """Run the coroutines side by side. Their results keep the order given."""
        futures = [self.spawn(coroutine) for coroutine in coroutines]
        return [await future for future in futures]

    def run_ready(self) -> None:
        """Run every coroutine that can go on, until each has ended or waits again."""
        while self._ready:
            task = coroutine, result = self._ready.popleft()
            try:
                awaited = coroutine.send(None)
            except StopIteration as finished:
                result.resolve(finished.value)
            else:
                awaited._waiting.append(task)


class Slots:
    """Lets at most `limit` coroutines in at once, first come, first served. None means no limit."""

    def __init__(self, scheduler: Scheduler, limit: int | None) -> None:
        self._scheduler = scheduler
        self._queue: deque[Future[None]] = deque()
        self._taken = 0
        self.limit = limit

    async def __aenter__(self) -> None:
        if self.limit is not None and self._taken >= self.limit:
            self._queue.append(turn := self._scheduler.future())
            await turn
        else:
            self._taken += 1

    async def __aexit__(self, *_: object) -> None:
        if self._queue:
            self._queue.popleft().resolve(None)
        else:
            self._taken -= 1
