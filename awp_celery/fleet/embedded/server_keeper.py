"""The process that keeps the embedded server for as long as anyone uses it.

Users hold a shared lock on `users.lock`. The kernel releases it however they end, so this process needs
only to wait until it can have that lock to itself.
"""

import fcntl
import os
import sys
import threading
from pathlib import Path

from awp_celery.sandbox.process import ProcessGroup

_SHUTDOWN_SECONDS = 30
_WATCH_SECONDS = 0.2


def main(folder: Path, server_binary: str) -> None:
    with (folder / "users.lock").open("a") as users, (folder / "server.log").open("wb") as log:
        server = ProcessGroup([server_binary, "server.conf"], env=os.environ, cwd=folder, output=log)
        unused = threading.Event()

        def wait_for_users_to_leave() -> None:
            fcntl.flock(users, fcntl.LOCK_EX)
            unused.set()

        threading.Thread(target=wait_for_users_to_leave, daemon=True).start()
        while server.exit_code() is None and not unused.wait(_WATCH_SECONDS):
            pass
        server.stop(_SHUTDOWN_SECONDS)
        # Exit with the lock held, so that the next user never finds a keeper without a server.
        os._exit(0)


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2])
