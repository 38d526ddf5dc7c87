"""One URL reaches the store, the broker and the chord backend."""

import json
import os
import signal
import threading
from collections import Counter

import pytest

from awp_celery import Client, InvalidInput, StoreUnavailable
from awp_celery.fleet.celery_app.broker_url import broker_at
from awp_celery.fleet.celery_app.dispatch import make_app
from awp_celery.settings import Settings
from awp_celery.store.address import parse_address
from tests.support.folders import OK, asker, graph_files, write
from tests.support.ports import free_port
from tests.support.processes import until
from tests.support.slow import slow
from tests.support.topologies import LOGIN, Topology, chords_counted
from tests.support.watching import standing


@pytest.mark.parametrize(
    ("given", "for_celery"),
    [
        ("redis://host", "redis://host:6379/0"),
        ("redis://u:a%2Fb@[::1]:7/3", "redis://u:a%2Fb@[::1]:7/3"),
        ("rediss://host?password=a+b&db=2", "rediss://:a%2Bb@host:6379/2"),
        ("unix://:pw@/run/r.sock?db=4", "redis+socket://:pw@/run/r.sock?virtual_host=4"),
        ("sentinel://:pw@a,b:9/1?master_name=m", "sentinel://:pw@a:26379/1;sentinel://:pw@b:9/1"),
        ("sentinel://a:8/1;sentinel://b:9/1?master_name=m", "sentinel://a:8/1;sentinel://b:9/1"),
    ],
)
def test_celery_is_told_the_same_place(given, for_celery):
    assert broker_at(parse_address(given)).url == for_celery


def test_certificates_and_host_names_are_checked_unless_turned_off():
    assert parse_address("rediss://h").tls == {"ssl_cert_reqs": "required", "ssl_check_hostname": True}
    off = parse_address("rediss://h?ssl_cert_reqs=CERT_NONE")
    assert off.tls == {"ssl_cert_reqs": "none", "ssl_check_hostname": False}


@pytest.mark.parametrize(
    ("url", "words"),
    [
        ("sentinel://:hunter2@a,b", "master_name"),
        ("redis://:hunter2@a,b", "not usable"),
        ("redis://:hunter2@a/x", "not usable"),
        ("redis://:hunter2@a?ssl_cert_reqs=none", "rediss://"),
        ("rediss://:hunter2@a?ssl_cert_reqs=maybe", "not usable"),
        ("rediss://:hunter2@a?ssl_ca_certs=/no/such/file", "ssl_ca_certs"),
    ],
)
def test_a_bad_url_is_explained_without_its_password(url, words):
    with pytest.raises(InvalidInput, match=words) as caught:
        parse_address(url)
    assert "hunter2" not in str(caught.value)


def test_a_login_works_over_a_socket_and_a_bad_one_is_explained(tmp_path, tmp_path_factory):
    path = tmp_path_factory.mktemp("s") / "r.sock"
    with Topology(tmp_path) as topology:
        node = topology.server(f"unixsocket {path}", "user reader on >pw ~* +@read")
        url = f"unix://{LOGIN}@{path}?db=2"
        with Client(url) as client, make_app(Settings(redis_url=url)) as app:
            client.submit(write(tmp_path / "flow", graph_files({"only": []})), "a task")
            assert app.backend.client.llen("awp\x06\x163") == 1  # kombu's list for priority 3
        assert list(node.redis.info("keyspace")) == ["db2"]

        for login, words in (("awp:wrong", "refused the password"), ("reader:pw", "Grant it")):
            client = topology.enter_context(Client(f"redis://{login}@127.0.0.1:{node.port}"))
            with pytest.raises(StoreUnavailable, match=words):
                client.get("any").status()


@pytest.mark.parametrize("blow", ["killed", slow("frozen")])
def test_a_sentinel_failover_in_the_middle_of_a_run(tmp_path, blow):
    with Topology(tmp_path) as topology:
        primary = topology.server()
        replica = topology.server(f"replicaof 127.0.0.1 {primary.port}")
        until(lambda: replica.redis.info()["master_link_status"] == "up", "the replica")
        sentinel = topology.sentinel(primary)
        # The first Sentinel in the list is down.
        places = f"127.0.0.1:{free_port()},127.0.0.1:{sentinel.port}"
        url = f"sentinel://{LOGIN}@{places}/1?master_name=runs&sentinel_password=admin"
        workers = [topology.worker(url, "-P", pool, "-c", "2") for pool in ("threads", "prefork")]
        gate = threading.Event()
        topology.callback(gate.set)
        topology.model.script = lambda call: (asker(call).startswith("held") and gate.wait(120), OK)[1]
        held = ["held_a", "held_b"]
        nodes = {"first": [], **{name: ["first"] for name in held}, "left": held, "right": held}
        client = topology.enter_context(Client(url))
        for worker in workers:
            worker.ready()
        handle = client.submit(write(tmp_path / "flow", graph_files(nodes)), "a task")
        topology.model.wait_for(3, timeout=60)
        until(lambda: sentinel.redis.sentinel_slaves("runs"), "the Sentinel to know the replica")
        watched = handle.stream()
        written = primary.redis.info()["master_repl_offset"]
        until(lambda: replica.redis.info()["master_repl_offset"] >= written, "the replica to catch up")

        os.kill(primary.process.pid, signal.SIGKILL if blow == "killed" else signal.SIGSTOP)
        gate.set()
        texts = standing(watched)
        result = handle.status()

        assert all(json.loads(text) == OK for _, text in texts)

        assert result.status == "complete"
        assert replica.redis.info()["role"] == "master"
        assert Counter(map(asker, topology.model.calls)) == dict.fromkeys(nodes, 1)
        assert chords_counted(replica)
        until(
            lambda: [each["cmd"] for each in replica.redis.client_list()].count("brpop") == 2,
            "both consumers",
        )
        until(lambda: len(replica.redis.pubsub_channels("awp:lifeline:*")) >= 2, "the lifelines to follow")
        assert [worker.process.exit_code() for worker in workers] == [None, None]
        assert not any(secret in worker.log for worker in workers for secret in (LOGIN, "p@ss", "admin"))

        wrong = topology.enter_context(Client(url.replace("=admin", "=hunter2")))
        with pytest.raises(StoreUnavailable, match="sentinel_password") as caught:
            wrong.runs()
        assert "hunter2" not in str(caught.value)
