from contextlib import suppress

from awp_celery import UnknownRun
from tests.support.processes import until


def arrived(fleet, run_id):
    """The handle of a run that a message is on its way to start."""

    def find():
        with suppress(UnknownRun):
            return fleet.client.get(run_id)

    return until(find, "the run")
