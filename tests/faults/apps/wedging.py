"""A worker in which the step named `wedged` blocks for ever, deaf to its deadline."""

import threading

from awp_celery.fleet import runner
from awp_celery.fleet.celery_app.app import worker_app

perform = runner.perform
runner.perform = lambda attempt: (
    threading.Event().wait() if attempt.spec.name == "wedged" else perform(attempt)
)
app = worker_app()
