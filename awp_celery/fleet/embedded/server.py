"""The private server under AWP_HOME, which is shared by the commands that run at one time.

They find each other by locks on files in the server's folder, which the kernel releases however a process ends:

    door.lock     is held by one user at a time, while it joins or leaves
    users.lock    is shared by all users; the keeper stops the server when it can have this lock to itself
    others.lock   is shared by all users too; one that leaves tries it, to see whether it was the last
    keeper.lock   is held by the keeper (`server_keeper.py`) for as long as that lives
"""

import fcntl
import os
import secrets
import socket
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import IO

from awp_celery.errors import InvalidInput, StoreUnavailable
from awp_celery.fleet.embedded.programs import choose_program

_START_SECONDS = 120  # It may have a long file to load.
_START_TRIES = 3  # Another process can take the port that we picked.
_POLL_SECONDS = 0.005


class EmbeddedServer:
    """One user's hold on the server. Making it joins the server or starts one, and `url` is then its address."""

    def __init__(self, home: Path) -> None:
        self._folder = home.resolve() / "server"
        self._keeper: subprocess.Popen[bytes] | None = None
        self._pid = os.getpid()
        try:
            self._folder.mkdir(parents=True, exist_ok=True, mode=0o700)
            with self._lock("door.lock", fcntl.LOCK_EX):
                self._presence = [self._lock(name, fcntl.LOCK_SH) for name in ("users.lock", "others.lock")]
                try:
                    self.url = self._join_or_start()
                except BaseException:
                    self._withdraw()
                    raise
        except OSError as error:
            raise InvalidInput(
                f"Cannot keep runs in {self._folder}: {error.strerror}.",
                remedy="Set AWP_HOME to a folder you can write to.",
            ) from None

    def leave(self) -> None:
        """Give up the hold. The last user to leave waits for the server to stop."""
        has_left = self._presence[0].closed
        is_forked_copy = os.getpid() != self._pid
        if has_left or is_forked_copy:
            return
        with suppress(FileNotFoundError), self._lock("door.lock", fcntl.LOCK_EX):
            self._withdraw()
            if not self._is_locked("others.lock"):
                self._lock("keeper.lock", fcntl.LOCK_EX).close()  # This waits for the keeper to exit.
                if self._keeper:
                    self._keeper.wait()
        self._withdraw()

    def _withdraw(self) -> None:
        for file in self._presence:
            file.close()

    def _is_locked(self, name: str) -> bool:
        try:
            self._lock(name, fcntl.LOCK_EX | fcntl.LOCK_NB).close()
        except BlockingIOError:
            return True
        return False

    def _join_or_start(self) -> str:
        """Give the server's URL once it answers, having started it if no keeper is alive."""
        for _ in range(_START_TRIES):
            if not self._is_locked("keeper.lock"):
                self._start()
            config_lines = (self._folder / "server.conf").read_text().splitlines()
            config = dict(line.split(" ", 1) for line in config_lines)
            port = int(config["port"])
            password = config["requirepass"]
            deadline = time.monotonic() + _START_SECONDS
            while self._is_locked("keeper.lock") and time.monotonic() < deadline:
                if _answers(port, password):
                    return f"redis://:{password}@127.0.0.1:{port}/0"
                time.sleep(_POLL_SECONDS)
        raise StoreUnavailable(
            "The embedded server does not start.",
            remedy=f"See {self._folder / 'server.log'}, or set AWP_REDIS_URL.",
        )

    def _start(self) -> None:
        binary = choose_program(self._folder).path
        config = self._folder / "server.conf"
        config.touch(mode=0o600)
        config.write_text(
            f"bind 127.0.0.1\nport {free_port()}\nrequirepass {secrets.token_hex(16)}\ndir .\n"
            'appendonly yes\nappendfsync everysec\nsave ""\nmaxmemory-policy noeviction\n'
            "hz 50\n"  # It acts on SIGTERM at its next tick, and the command waits for that.
        )
        with self._lock("keeper.lock", fcntl.LOCK_EX) as alive:  # The keeper inherits this lock.
            self._keeper = subprocess.Popen(
                [
                    sys.executable,
                    "-P",
                    "-m",
                    "awp_celery.fleet.embedded.server_keeper",
                    str(self._folder),
                    binary,
                ],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                pass_fds=[alive.fileno()],
                start_new_session=True,
            )

    def _lock(self, name: str, mode: int) -> IO[str]:
        file = (self._folder / name).open("a")
        try:
            fcntl.flock(file, mode)
        except BaseException:
            file.close()
            raise
        return file


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


def _answers(port: int, password: str) -> bool:
    with suppress(OSError), socket.create_connection(("127.0.0.1", port), timeout=2) as connection:
        connection.sendall(f"AUTH {password}\r\nPING\r\n".encode())
        with connection.makefile("rb") as replies:
            return replies.readline() == b"+OK\r\n" and replies.readline() == b"+PONG\r\n"
    return False
