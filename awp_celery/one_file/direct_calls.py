"""What `@flow.tool` gives back: the function, with a record of each call that a run's own code makes of it.

The worker records only the calls of our own agents, which get the bare function. Any other call goes through `once`.
"""

import functools
import os
from typing import Any

from awp_celery.one_file.recipe import Function, being_read, mistake

# A wrapper holds itself under this name. `functools.wraps` copies attributes, so a flag would not tell it from others.
_ITSELF = "_awp_recording"


def with_approval(function: Function, *, repeatable: bool) -> Function:
    from awp_celery.usercode.once import once

    try:
        return once(approval=True, repeatable=repeatable)(function)
    except TypeError:
        raise mistake(
            f"{function.__name__} needs approval, so it cannot be a generator. Return a list."
        ) from None


def with_record(function: Function, *, repeatable: bool) -> Function | None:
    """The function with its calls in a run recorded, or None if it has a record already or can have none."""
    import inspect

    is_generator = inspect.isgeneratorfunction(function) or inspect.isasyncgenfunction(function)
    if is_generator or inspect.isclass(function) or getattr(function, "_awp_once", False):
        return None

    def chosen() -> Function:
        from awp_celery.usercode.parent import is_connected, line

        # The top level of a file runs in every job, and is no part of a step.
        if being_read or not is_connected():
            return function
        if line().process_id != os.getpid():  # The processes of a pool would get each other's answers.
            return function
        from awp_celery.usercode.once import once

        return once(repeatable=repeatable)(function)

    @functools.wraps(function)
    def plain(*args: Any, **kwargs: Any) -> Any:
        return chosen()(*args, **kwargs)

    @functools.wraps(function)
    async def awaiting(*args: Any, **kwargs: Any) -> Any:
        return await chosen()(*args, **kwargs)

    wrapper = awaiting if inspect.iscoroutinefunction(function) else plain
    setattr(wrapper, _ITSELF, wrapper)
    return wrapper


def without_record(function: Function) -> Function:
    """The bare function of another workflow's tool, so that an agent's call of it is not recorded twice."""
    if getattr(function, _ITSELF, None) is not function:
        return function
    bare: Function = vars(function)["__wrapped__"]
    return bare
