"""A TCP proxy on loopback, which stands for the network between one worker and Redis."""

import socket
import threading
import time
from contextlib import suppress

_HOST = "127.0.0.1"


class Link:
    def __init__(self, redis_port):
        self._redis_port = redis_port
        self._listener = socket.create_server((_HOST, 0))
        self._sockets = set()
        self._broken_until = 0
        self._silent_until = 0
        self.url = f"redis://{_HOST}:{self._listener.getsockname()[1]}/0"
        _in_background(self._accept)

    def break_for(self, seconds):
        """Ends every connection, wherever it is between a command and its reply, and each new one."""
        self._broken_until = time.monotonic() + seconds
        for each in list(self._sockets):
            _hang_up(each)

    def silence_for(self, seconds):
        """Nothing passes, and neither side is told. What was sent meanwhile arrives late."""
        self._silent_until = time.monotonic() + seconds

    def close(self):
        _hang_up(self._listener)
        self._listener.close()
        self.break_for(0)

    def _accept(self):
        with suppress(OSError):  # the link has been closed
            while True:
                worker, _ = self._listener.accept()
                _in_background(self._serve, worker)

    def _serve(self, worker):
        with worker, suppress(OSError):  # Redis may be down
            if time.monotonic() < self._broken_until:
                return
            with socket.create_connection((_HOST, self._redis_port)) as redis:
                for each in (worker, redis):
                    each.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                self._sockets |= {worker, redis}
                replies = _in_background(self._pass_on, redis, worker)
                self._pass_on(worker, redis)
                replies.join()
                self._sockets -= {worker, redis}

    def _pass_on(self, source, target):
        with suppress(OSError):
            while data := source.recv(65536):
                while (silence := self._silent_until - time.monotonic()) > 0:
                    time.sleep(silence)
                target.sendall(data)
        _hang_up(source)
        _hang_up(target)


def _hang_up(connection):
    """Unlike `close`, this also wakes a thread that is reading from it."""
    with suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)


def _in_background(work, *arguments):
    thread = threading.Thread(target=work, args=arguments, daemon=True)
    thread.start()
    return thread
