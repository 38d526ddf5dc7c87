"""Looks at the pool of a worker that is starting, and ends the worker if steps cannot run there."""

import logging
import sys
from typing import Any

from awp_celery.errors import InvalidInput
from awp_celery.fleet.celery_app import flags

log = logging.getLogger(__name__)

# What `--pool` calls the pools whose modules or aliases have another name.
_SPELLINGS = {"thread": "threads", "processes": "prefork"}


def pool_name(pool: str | type) -> str:
    """How `--pool` spells a pool that is given by its alias or its class. A subclass counts as the pool it extends."""
    if isinstance(pool, str):
        module = pool.partition(":")[0]
    else:
        modules = [each.__module__ for each in pool.__mro__]
        built_in = (each for each in modules if each.startswith("celery.") and not each.endswith(".base"))
        module = next(built_in, pool.__module__)
    name = module.rpartition(".")[2]
    return _SPELLINGS.get(name, name)


def choices_of(worker: Any) -> flags.Choices:
    values = {
        "--autoscale": worker.options.get("autoscale"),
        "--time-limit": worker.time_limit,
        "--soft-time-limit": worker.soft_time_limit,
        "--max-tasks-per-child": worker.max_tasks_per_child,
        "--max-memory-per-child": worker.max_memory_per_child,
    }
    given = [flag for flag, value in values.items() if value]
    return flags.Choices(pool_name(worker.pool_cls), worker.pool_start_method, given)


def refuse_unserved(sender: Any, **_: Any) -> None:
    """Exit with 2 if the worker has a pool or a flag that we cannot serve."""
    choices = choices_of(sender)
    try:
        flags.check(choices)
    except InvalidInput as error:  # Celery would log it and go on.
        print(error, file=sys.stderr)
        sys.exit(2)
    if choices.pool == "solo":
        log.warning(
            "While a step runs, the solo pool answers neither remote control nor `health`. "
            "With --pool threads --concurrency 1 it does."
        )
