"""A relay on loopback that lets only so many bytes a second through to a test's Redis, in each direction."""

import socket
import threading
import time
from contextlib import contextmanager, suppress


@contextmanager
def slow_link(client, bytes_per_second):
    """Gives the URL by which to reach the server of this redis-py client."""
    address = client.connection_pool.connection_kwargs

    def connect():
        if "path" not in address:
            return socket.create_connection((address["host"], address["port"]))
        far = socket.socket(socket.AF_UNIX)
        far.connect(address["path"])
        return far

    def carry(source, sink):
        with suppress(OSError), sink:
            while data := source.recv(65536):
                time.sleep(len(data) / bytes_per_second)
                sink.sendall(data)
            sink.shutdown(socket.SHUT_RDWR)

    def accept():
        with suppress(OSError):
            while True:
                near, far = listener.accept()[0], connect()
                for ends in ((near, far), (far, near)):
                    threading.Thread(target=carry, args=ends, daemon=True).start()

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=accept, daemon=True).start()
        yield f"redis://127.0.0.1:{listener.getsockname()[1]}/0"
        listener.shutdown(socket.SHUT_RDWR)
