"""Which pools and flags of `celery worker` we cannot serve, and what to use instead.

This imports no Celery, so that `awp-celery worker` can ask before Celery loads a pool's library.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest

from awp_celery.errors import InvalidInput

GREEN_POOLS = ("gevent", "eventlet")
STEP_TIMEOUTS = "a node's `timeout` or AWP_STEP_TIMEOUT_SECONDS"

# The flags that only the prefork pool acts on, each with what does its job on any other.
_PREFORK_ONLY = {
    "--autoscale": "Give --concurrency the upper number, since threads start only as they are needed",
    "--time-limit": f"Use {STEP_TIMEOUTS}",
    "--soft-time-limit": f"Use {STEP_TIMEOUTS}",
    "--max-tasks-per-child": "Leave it out",
    "--max-memory-per-child": "Leave it out",
}


@dataclass(frozen=True, slots=True)
class Choices:
    """What a worker has been asked to be, by its flags or its app's settings."""

    # As `--pool` spells it.
    pool: str
    start_method: str = "fork"
    # Those of the prefork pool's own flags that have a value.
    prefork_flags: Sequence[str] = ()


def check(choices: Choices) -> None:
    """Raise InvalidInput if steps would not run as these choices ask."""
    if choices.pool in GREEN_POOLS:
        raise InvalidInput(
            f"Steps cannot run on the {choices.pool} pool, since they need real threads. "
            "Use --pool threads, which is the default, or --pool prefork."
        )
    if choices.pool == "prefork":
        if choices.start_method != "fork":
            raise InvalidInput(
                f"Steps cannot run with --pool-start-method {choices.start_method}. "
                "Use --pool-start-method fork, or --pool threads."
            )
    elif choices.prefork_flags:
        flag = choices.prefork_flags[0]
        raise InvalidInput(
            f"{flag} does not work on the {choices.pool} pool. {_PREFORK_ONLY[flag]}, or add --pool prefork."
        )


def pool_named_in(argv: Sequence[str]) -> str | None:
    """The pool that a command line chooses, if it chooses one."""
    pool = None
    for word, following in zip_longest(argv, argv[1:]):
        if word in ("-P", "--pool"):
            pool = following
        elif word.startswith(("-P", "--pool=")):
            pool = word.removeprefix("-P").removeprefix("--pool=")
    return pool
