"""Runs an MCP server, and kills its process group when it ends or the worker dies.

The SDK starts this file by path, as the leader of a new group: `mcp_launcher.py WORKER_PID COMMAND...`.
"""

import os
import signal
import subprocess
import sys
from contextlib import suppress

_WORKER_CHECK_SECONDS = 0.25


def main(worker: int, command: list[str]) -> None:
    signal.signal(signal.SIGTERM, lambda *_: None)  # The server gets it too, and may take its time.
    try:
        server = subprocess.Popen(command)
    except OSError as error:
        sys.exit(f"{command[0]} cannot be started: {error.strerror}")
    while server.returncode is None and os.getppid() == worker:
        with suppress(subprocess.TimeoutExpired):
            server.wait(_WORKER_CHECK_SECONDS)
    os.killpg(os.getpid(), signal.SIGKILL)


if __name__ == "__main__":
    main(int(sys.argv[1]), sys.argv[2:])
