"""What the shell offers for a value."""

from collections.abc import Callable

import awp_celery
from awp_celery.errors import AwpError

_NEWEST_RUNS = 200


def run_ids() -> list[str]:
    return _from_fleet(lambda client: [run.run_id for run in client.runs(_NEWEST_RUNS)])


def deployed_names() -> list[str]:
    return _from_fleet(lambda client: client._link.store.bundles.deployed_names())


def statuses() -> list[str]:
    from awp_celery.results import STATUSES

    return list(STATUSES)


def _from_fleet(ask: Callable[["awp_celery.Client"], list[str]]) -> list[str]:
    """Ask the fleet for values, or give none. A key press must neither start an embedded server nor print an error."""
    from awp_celery.settings import load_settings

    try:
        if not load_settings().redis_url:
            return []
        with awp_celery.Client() as client:
            return ask(client)
    except AwpError:
        return []
