"""The process in which a step has its last try. See `Runner._run_apart`."""

import os
import sys

from awp_celery.fleet.celery_app.dispatch import Dispatcher, make_app
from awp_celery.fleet.runner import Runner
from awp_celery.settings import load_settings
from awp_celery.store.store import Store


def main(starting_fd: str, run_id: str, step_id: str, token: str) -> None:
    settings = load_settings()
    store = Store(settings, Dispatcher(make_app(settings)).publish, patient=True)
    os.close(int(starting_fd))  # the worker then starts the step's clock
    Runner(settings, store).run_step(run_id, step_id, handed_token=token)


if __name__ == "__main__":
    main(*sys.argv[1:])
