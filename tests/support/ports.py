"""Ports for the servers that tests start."""

import secrets
import socket

# Below the ports that the system gives to outgoing connections, one of which could take a port before its server
# has bound it, or while a test has that server killed.
_PORTS = range(15_000, 32_000)


def free_port():
    while True:
        port = secrets.choice(_PORTS)
        with socket.socket() as probe:
            try:
                probe.bind(("127.0.0.1", port))
            except OSError:
                continue
        return port
