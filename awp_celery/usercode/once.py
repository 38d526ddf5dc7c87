"""`once`, which makes a function of a workflow's own code act once for a step."""

import functools
import inspect
import linecache
import re
import sys
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from types import FrameType
from typing import TYPE_CHECKING, Any, TypeVar, cast, overload

from awp_celery.errors import AwpError
from awp_celery.usercode import once_values, parent
from awp_celery.usercode.once_identity import identity_of

if TYPE_CHECKING:
    from awp_celery.sandbox.jobs import OnceAdmission

F = TypeVar("F", bound=Callable[..., Any])

_ASK_AGAIN_SECONDS = 0.05
_DEFINITION = re.compile(r"\s*(async\s+)?def\s")
_TOOL_DECORATOR = re.compile(r"\s*(@[\w.]+\.tool(_plain)?)\b")


class OutcomeUnknown(parent.CallFailed):
    """A function marked `once` was started, and its step was lost before it had ended. It may have taken effect.

    If the code does not catch this, the step fails as `outcome_unknown`.
    """


@dataclass(frozen=True, slots=True)
class _Running:
    """The call of a marked function that this thread or task is in."""

    key: str
    # The ids of the calls that it is inside, and last its own. Outside a run there are none.
    ids: tuple[str, ...] = ()


_running: ContextVar[_Running | None] = ContextVar("awp_once", default=None)


class _Once:
    """Marks a function, plain or async, so that it acts once for a step however often the step is replayed.

        @once
        def pay(order: str) -> str:
            return bank.pay(order, idempotency_key=once.key())

    A replay gets the value that the call returned, or the error that it raised. A call is known by its function's name
    and its arguments, and equal calls are counted, so a function that is called twice acts twice. Outside a run it is a
    plain call.

    If the step was lost in the middle of a call, the replay raises `OutcomeUnknown`. With `repeatable=True` it
    calls the function again. With `approval=True`, each call first waits for a person, and raises `ToolRefused` if
    they refuse.
    """

    @overload
    def __call__(self, function: F, /) -> F: ...

    @overload
    def __call__(self, /, *, repeatable: bool = False, approval: bool = False) -> Callable[[F], F]: ...

    def __call__(self, function: Any = None, /, *, repeatable: bool = False, approval: bool = False) -> Any:
        marking = sys._getframe(1)

        def mark(function: F) -> F:
            _check_order(function, marking)
            return cast(F, _marked(function, repeatable=repeatable, approval=approval))

        return mark if function is None else mark(function)

    @staticmethod
    def key() -> str:
        """An idempotency key for the call that is running. It is the same if that call is made again after a crash."""
        running = _running.get()
        if running is None:
            raise AwpError("once.key() was called outside a function that is marked `once`.")
        return running.key


once = _Once()


def _check_order(function: Any, marking: FrameType) -> None:
    """Raise if `once` stands above a decorator that has already handed the unmarked function to an agent."""
    code = getattr(inspect.unwrap(function), "__code__", None)
    if code is None or code.co_filename != marking.f_code.co_filename:
        return
    # A function's code begins at its first decorator.
    for number, line in enumerate(linecache.getlines(code.co_filename), 1):
        if number < code.co_firstlineno:
            continue
        if _DEFINITION.match(line):
            return
        registering = _TOOL_DECORATOR.match(line)
        if registering and code.co_firstlineno <= marking.f_lineno < number:
            raise TypeError(
                f"Put `@once` below `{registering[1]}`, directly above `def {code.co_name}`. "
                "As it is, the agent would call the function without it."
            )


def _marked(function: Callable[..., Any], *, repeatable: bool, approval: bool) -> Callable[..., Any]:
    if (
        not callable(function)
        or inspect.isgeneratorfunction(function)
        or inspect.isasyncgenfunction(function)
    ):
        raise TypeError(
            f"`once` marks a function that returns its value, and {function!r} is not one. "
            "Put it directly above the `def`, below any other decorator."
        )

    @functools.wraps(function)
    def plain(*args: Any, **kwargs: Any) -> Any:
        call = _Call(function, args, kwargs, repeatable=repeatable, approval=approval)
        while not call.is_admitted():
            time.sleep(_ASK_AGAIN_SECONDS)
        if call.is_recorded:
            return call.replayed()
        with call.running():
            value = function(*args, **kwargs)
            if inspect.iscoroutine(value):
                value.close()
                raise TypeError(
                    f"{call.name} returned a coroutine. Put `once` directly above the `async def`."
                )
        return call.returned(value)

    @functools.wraps(function)
    async def awaiting(*args: Any, **kwargs: Any) -> Any:
        import asyncio

        call = _Call(function, args, kwargs, repeatable=repeatable, approval=approval)
        while not call.is_admitted():
            await asyncio.sleep(_ASK_AGAIN_SECONDS)
        if call.is_recorded:
            return call.replayed()
        with call.running():
            value = await function(*args, **kwargs)
        return call.returned(value)

    marked = awaiting if inspect.iscoroutinefunction(function) else plain
    vars(marked)["_awp_once"] = True  # `@flow.tool` reads this, and adds no second record.
    return marked


class _Call:
    """One call of a marked function, and what is said to the worker about it."""

    def __init__(
        self,
        function: Callable[..., Any],
        args: tuple[Any, ...],
        kwargs: dict[str, Any],
        *,
        repeatable: bool,
        approval: bool,
    ) -> None:
        self.name = str(getattr(function, "__qualname__", type(function).__name__)).rpartition("<locals>.")[2]
        outer = _running.get()
        self._within = outer.ids if outer else ()
        self._is_in_a_run = parent.is_connected()
        self._admission: OnceAdmission = {}
        if self._is_in_a_run:
            identity = identity_of(function, args, kwargs)
            self._asked = {**identity, "repeatable": repeatable, "approval": approval}

    def is_admitted(self) -> bool:
        """Ask the worker about the call. It says no while the step cannot yet wait for an approval."""
        if not self._is_in_a_run:
            return True
        try:
            self._admission = parent.line().call(
                "once_begin", function=self.name, within=self._within, **self._asked
            )
        except parent.CallFailed as failed:
            if failed.reason == "outcome_unknown":
                raise OutcomeUnknown(str(failed), failed.reason, failed.number) from None
            raise
        if "refused" in self._admission:
            raise parent.ToolRefused(*self._admission["refused"])
        return "later" not in self._admission

    @property
    def is_recorded(self) -> bool:
        return "recorded" in self._admission

    def replayed(self) -> Any:
        return once_values.unpacked(self._admission["recorded"], self.name)

    @contextmanager
    def running(self) -> Iterator[None]:
        running = _Running(uuid.uuid4().hex)
        if self._is_in_a_run:
            running = _Running(self._admission["key"], (*self._within, self._admission["id"]))
        token = _running.set(running)
        try:
            yield
        except Exception as error:
            self._end(once_values.of_error(error) if self._is_in_a_run else None)
            raise
        except BaseException:  # It was cancelled, so nobody knows what it has done.
            self._end(None)
            raise
        finally:
            _running.reset(token)

    def returned(self, value: Any) -> Any:
        self._end(once_values.of_value(value) if self._is_in_a_run else None)
        return value

    def _end(self, ending: object) -> None:
        if self._is_in_a_run:
            parent.line().call("once_end", call_id=self._admission["id"], ending=ending)
