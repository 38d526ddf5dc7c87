"""Servers that need a login, with replicas and Sentinels, all on loopback."""

import os
from contextlib import ExitStack, suppress
from urllib.parse import quote

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from awp_celery.sandbox.process import ProcessGroup
from awp_celery.store.connection import ACL_RULES
from awp_celery.testing import ScriptedModel
from tests.support.folders import OK
from tests.support.ports import free_port
from tests.support.processes import Worker, server_binary, until

PASSWORD = "p@ss/w;rd+1,%"
LOGIN = f"awp:{quote(PASSWORD, safe='')}"


class Node:
    def __init__(self, topology, lines, *flags):
        self.port = free_port()
        self.folder = topology.folder / f"node{self.port}"
        self.folder.mkdir()
        listen = f"port 0\ntls-port {self.port}" if topology.tls else f"port {self.port}"
        config = ["bind 127.0.0.1", listen, "requirepass admin", *topology.tls_lines, *lines]
        (self.folder / "node.conf").write_text("\n".join(config) + "\n")
        with (self.folder / "log").open("wb") as log:
            argv = [topology.binary, "node.conf", *flags]
            self.process = topology.enter_context(
                ProcessGroup(argv, env=os.environ, cwd=self.folder, output=log)
            )
        self.redis = redis.Redis(
            "127.0.0.1", self.port, password="admin", protocol=2, retry=Retry(NoBackoff(), 0), **topology.tls
        )
        until(self._answers, "the server")

    def _answers(self):
        assert self.process.exit_code() is None, (self.folder / "log").read_text()
        with suppress(redis.ConnectionError):
            return self.redis.ping()


class Topology(ExitStack):
    def __init__(self, folder, binary=None, certificate=None, key=None):
        """With a certificate, which is its own CA, every connection is TLS and both ends show it."""
        super().__init__()
        self.folder, self.binary = folder, binary or server_binary()
        self.model = self.enter_context(ScriptedModel(OK))
        self.tls, self.tls_lines = {}, []
        if certificate:
            self.tls = {
                "ssl": True,
                "ssl_ca_certs": certificate,
                "ssl_certfile": certificate,
                "ssl_keyfile": key,
            }
            self.tls_lines = [f"tls-{name}-file {certificate}" for name in ("cert", "ca-cert")]
            self.tls_lines += [f"tls-key-file {key}", "tls-replication yes"]

    def server(self, *lines):
        user = f"user awp on >{PASSWORD} {ACL_RULES}"
        record_commands = ["slowlog-log-slower-than 0", "slowlog-max-len 1000000"]
        return Node(
            self,
            [
                user,
                *record_commands,
                "masterauth admin",
                "appendonly yes",
                "repl-diskless-sync-delay 0",
                *lines,
            ],
        )

    def sentinel(self, primary, quorum=1):
        watch = [f"monitor runs 127.0.0.1 {primary.port} {quorum}", "auth-pass runs admin"]
        watch += ["down-after-milliseconds runs 1000", "failover-timeout runs 2000"]
        return Node(self, [f"sentinel {line}" for line in watch], "--sentinel")

    def worker(self, url, *flags):
        env = {**os.environ, **self.model.env, "AWP_REDIS_URL": url}
        worker = Worker(self.folder / f"worker{free_port()}", env, *flags)
        self.callback(worker.kill)
        return worker


def chords_counted(node):
    """Whether the chord backend has counted a member on this server, as a client and not by replication."""
    logged = node.redis.execute_command("SLOWLOG", "GET", 1_000_000)
    return any(entry[3][0].upper() == b"ZCOUNT" and b"celery-taskset" in entry[3][1] for entry in logged)
