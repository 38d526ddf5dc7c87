"""Gives a new fork what a new interpreter would have of its own."""

import json
import os
import time

from awp_celery.sandbox.warm.messages import STARTED, Order, Setup
from awp_celery.sandbox.warm.shelf import Shelf

_STANDARD_OUTPUT, _STANDARD_ERROR = 1, 2
_AUTHKEY_BYTES = 32


def renew(order: Order, shelf: Shelf) -> None:
    """Take up an order's session, folder, variables and output, and tell the worker that the fork has started."""
    os.setsid()
    with os.fdopen(order.setup, "rb") as file:
        setup: Setup = json.load(file)
    os.chdir(setup["folder"])
    os.environ.update(setup["variables"])
    os.dup2(order.output, _STANDARD_OUTPUT)
    os.dup2(order.output, _STANDARD_ERROR)
    os.close(order.output)
    time.tzset()
    _renew_modules(shelf)
    # This raises if the worker has stopped waiting, so a fork that is late never takes the job.
    os.write(order.status, b"%b %d" % (STARTED, os.getpid()))
    os.close(order.status)


def _renew_modules(shelf: Shelf) -> None:
    """Replace what well-known modules have kept from their import. `random` seeds itself again at a fork."""
    if tempfile := shelf.module("tempfile"):
        vars(tempfile)["tempdir"] = None
    if numpy_random := shelf.module("numpy.random"):
        numpy_random.seed()
    if torch := shelf.module("torch"):
        torch.default_generator.seed()
    if processes := shelf.module("multiprocessing.process"):
        vars(processes)["ORIGINAL_DIR"] = os.getcwd()  # noqa: PTH109
        processes.current_process().authkey = os.urandom(_AUTHKEY_BYTES)
