"""The subprocess in which a step has its last try. `last_tries.py` starts it, and says why."""

import os
import sys

from awp_celery.fleet.celery_app.dispatch import Dispatcher, make_app
from awp_celery.fleet.runner import Runner
from awp_celery.settings import load_settings
from awp_celery.store.store import Store


def main(starting_fd: str, run_id: str, step_id: str, token: str) -> None:
    settings = load_settings()
    dispatcher = Dispatcher(make_app(settings))
    store = Store(settings, dispatcher.publish, patient=True)
    runner = Runner(settings, store)
    runner.lifeline.start()
    store.leases.adopt(run_id, step_id, token, runner.lifeline.id)
    os.close(int(starting_fd))  # This tells the worker to start the step's clock.
    runner.run_step(run_id, step_id, workers_token=token)


if __name__ == "__main__":
    main(*sys.argv[1:])
