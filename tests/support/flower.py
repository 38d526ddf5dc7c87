"""Flower as a real process, with the settings that we ship."""

import socket
from contextlib import contextmanager

from tests.support.folders import EXAMPLES
from tests.support.interpreters import start_module
from tests.support.ports import free_port
from tests.support.processes import until

_CONFIG = EXAMPLES.parent / "config/flowerconfig.py"


@contextmanager
def running_flower(folder, env):
    """Gives its URL, once it listens."""
    port, output = free_port(), folder / "flower.log"
    words = ["celery", "-A", "awp_celery", "flower", f"--conf={_CONFIG}", f"--port={port}"]

    def listens():
        assert process.exit_code() is None, output.read_text()
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    with output.open("wb") as log:
        process = start_module(words, env=env, cwd=folder, output=log)
    try:
        until(listens, "Flower")
        yield f"http://127.0.0.1:{port}"
    finally:
        process.stop(0)
