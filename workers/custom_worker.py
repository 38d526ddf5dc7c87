"""A worker with additions of your own. Start it from this folder: celery -A custom_worker worker

It is the app that `celery -A awp_celery` runs, so the same settings and flags apply. Tools are added by
installing a package (docs/reference/tools.md), and not here.
"""

import logging

from celery import signals

from awp_celery import app

log = logging.getLogger(__name__)

# Flower sees tasks from the worker's first moment.
app.conf.worker_send_task_events = True


@signals.worker_ready.connect
def announce(sender, **_):
    """The place to start an error tracker, or to register with your own service discovery."""
    log.info("%s has its additions.", sender.hostname)
