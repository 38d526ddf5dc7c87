"""Deadlines, interrupts, reused connections and TLS, and whether a broken call may have been billed."""

import base64
import gzip
import os
import socket
import ssl
import subprocess
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from urllib.parse import urlsplit

import pytest

from awp_celery.interrupt import Interrupt
from awp_celery.limits import Limits
from awp_celery.llm import sockets
from awp_celery.llm.sockets import Network
from awp_celery.llm.types import Request
from awp_celery.testing import Answer, Call, Disconnect, Drip, ScriptedModel
from tests.llm.support import KEY, ask, completion, drip_headers, failure_of, http, route_to, serving

OK = http(completion())


@pytest.mark.parametrize("answer", [Drip(), Answer("late", delay=600)])
def test_the_deadline_is_total(answer: Drip | Answer) -> None:
    with ScriptedModel([answer, "next"]) as model:
        error = failure_of(route_to(model.url), timeout=0.5)
        model.wait_for(lambda calls: calls and calls[0].abandoned and calls[0].tokens)
        assert ask(route_to(model.url)).text == "next"
    assert (error.kind, error.maybe_billed) == ("timeout", True)


def test_dripped_headers_meet_the_deadline_too() -> None:
    with serving(drip_headers) as server:
        assert failure_of(route_to(server.url), timeout=0.3).kind == "timeout"


def test_a_request_that_was_never_read_is_not_billed() -> None:
    with socket.create_server(("127.0.0.1", 0)) as deaf:
        request = Request(({"role": "user", "content": "x" * 30_000_000},))
        error = failure_of(route_to(f"http://127.0.0.1:{deaf.getsockname()[1]}"), request, timeout=0.3)
    assert (error.kind, error.maybe_billed) == ("timeout", False)


@pytest.mark.parametrize("answer", [Drip(), Answer("late", delay=600)])
def test_an_interrupt_ends_a_call_on_a_reused_connection(answer: Drip | Answer) -> None:
    interrupt = Interrupt()
    with ScriptedModel(["warm", answer]) as model, ThreadPoolExecutor(1) as thread:
        thread.submit(ask, route_to(model.url)).result()
        pending = thread.submit(failure_of, route_to(model.url), interrupt=interrupt, timeout=600)
        model.wait_for(2)
        interrupt.fire()
        assert (pending.result().kind, pending.result().maybe_billed) == ("interrupted", True)


def test_nothing_is_sent_after_an_interrupt_or_the_deadline() -> None:
    interrupt = Interrupt()
    interrupt.fire()
    with ScriptedModel(["warm"]) as model:
        ask(route_to(model.url))
        errors = (
            failure_of(route_to(model.url), interrupt=interrupt),
            failure_of(route_to(model.url), timeout=0),
        )
    assert [(error.kind, error.maybe_billed) for error in errors] == [
        ("interrupted", False),
        ("timeout", False),
    ]


def test_a_refused_connection_is_not_billed_and_a_cut_one_may_be() -> None:
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        refused = failure_of(route_to(f"http://127.0.0.1:{closed.getsockname()[1]}"))
    with ScriptedModel(Disconnect()) as model:
        cut = failure_of(route_to(model.url))
    assert (refused.kind, refused.retryable, refused.maybe_billed) == ("connection", True, False)
    assert (cut.kind, cut.retryable, cut.maybe_billed) == ("connection", True, True)


def test_an_error_status_counts_even_when_its_body_is_cut() -> None:
    def cut(connection: socket.socket) -> None:
        connection.sendall(http(b"slow down", 429)[:-4])
        connection.shutdown(socket.SHUT_RDWR)

    with serving(cut) as server:
        error = failure_of(route_to(server.url))
    assert (error.kind, error.maybe_billed) == ("rate_limit", False)


def test_a_connection_is_kept_and_replaced_once_the_server_closes_it() -> None:
    with serving(OK, OK, OK) as server:
        ask(route_to(server.url))
        ask(route_to(server.url))
        assert len(server.connections) == 1
        server.connections[0].shutdown(socket.SHUT_RDWR)
        assert ask(route_to(server.url)).text == "hi"


def test_a_silent_connection_is_probed_within_a_minute() -> None:
    network = Network()
    network.begin(60, Interrupt())
    idle_option = getattr(socket, "TCP_KEEPIDLE", None) or vars(socket)["TCP_KEEPALIVE"]
    with socket.create_server(("127.0.0.1", 0)) as server:
        stream = network.connect_tcp(*server.getsockname())
    with vars(stream)["_socket"] as sock:
        assert sock.getsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE)
        assert sock.getsockopt(socket.IPPROTO_TCP, idle_option) < 60


def test_a_connection_is_reused_by_another_thread() -> None:
    with serving(OK, OK, OK) as server:
        for _ in range(3):
            with ThreadPoolExecutor(1) as thread:
                thread.submit(ask, route_to(server.url)).result()
        assert len(server.connections) == 1


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_neither_uses_nor_closes_its_parents_connection() -> None:
    with serving(OK, OK, OK) as server:
        to = route_to(server.url)
        ask(to)
        if (child := os.fork()) == 0:
            try:
                os._exit(0 if ask(to).text == "hi" else 1)
            finally:
                os._exit(1)
        assert os.waitpid(child, 0)[1] == 0
        ask(to)
        assert len(server.connections) == 2


def test_the_size_limit_applies_after_decompression() -> None:
    plain = http(completion({"content": "x" * 5000}))
    packed = http(gzip.compress(plain.partition(b"\r\n\r\n")[2]), headers="Content-Encoding: gzip\r\n")
    with serving(packed, packed, plain) as server:
        assert len(ask(route_to(server.url)).text) == 5000
        for _ in range(2):
            error = failure_of(route_to(server.url), limits=Limits(reply_bytes=1000))
            assert (error.kind, error.retryable, error.maybe_billed) == ("bad_reply", False, True)
            assert "reply_bytes" in error.message


def test_calls_through_a_proxy_keep_the_deadline() -> None:
    with serving(OK, drip_headers) as proxy, serving() as target:
        to = replace(route_to(target.url), proxy=proxy.url.removesuffix("/v1"))
        assert ask(to).text == "hi"
        assert failure_of(to, timeout=0.3).kind == "timeout"
    assert proxy.heads[0].startswith(f"POST {target.url}")


def test_many_threads_call_at_once() -> None:
    everyone = threading.Barrier(200)

    def echo(call: Call) -> str:
        everyone.wait(60)
        return call.prompt

    prompts = [str(number) for number in range(everyone.parties)]
    with ScriptedModel(echo) as model, ThreadPoolExecutor(everyone.parties) as pool:
        requests = [Request(({"role": "user", "content": prompt},)) for prompt in prompts]
        replies = pool.map(lambda request: ask(route_to(model.url), request).text, requests)
        assert list(replies) == prompts


@pytest.fixture
def tls(tmp_path: Path) -> Iterator[ssl.SSLContext]:
    command = "openssl req -x509 -newkey rsa:2048 -nodes -keyout key.pem -out cert.pem -subj /CN=test"
    extension = ["-addext", "subjectAltName=IP:127.0.0.1"]
    subprocess.run([*command.split(), *extension], cwd=tmp_path, check=True, capture_output=True)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(tmp_path / "cert.pem", tmp_path / "key.pem")
    sockets._tls_context.cache_clear()
    yield context
    sockets._tls_context.cache_clear()


@pytest.mark.needs("openssl")
def test_https_is_kept_alive_and_can_be_interrupted(
    tls: ssl.SSLContext, tmp_path: Path, monkeypatch: pytest.MonkeyPatch
) -> None:
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "cert.pem"))
    interrupt = Interrupt()
    with serving(OK, lambda _: interrupt.fire(), tls=tls) as server, ThreadPoolExecutor(1) as thread:
        long_request = Request(({"role": "user", "content": "x" * 5_000_000},))
        assert thread.submit(ask, route_to(server.url), long_request).result().text == "hi"
        error = thread.submit(failure_of, route_to(server.url), interrupt=interrupt, timeout=600).result()
    assert (error.kind, error.maybe_billed, len(server.connections)) == ("interrupted", True, 1)


@pytest.mark.needs("openssl")
def test_https_goes_through_a_proxys_tunnel_which_alone_is_given_its_login(
    tls: ssl.SSLContext, tmp_path: Path, monkeypatch: pytest.MonkeyPatch
) -> None:
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "cert.pem"))
    long_reply = http(completion({"content": "x" * 200_000}))
    with serving(long_reply, OK) as behind, serving() as target, ThreadPoolExecutor(1) as thread:

        def tunnel(listener: socket.socket) -> bytes:
            connection, _ = listener.accept()
            asked = connection.recv(65536)
            connection.sendall(b"HTTP/1.1 200 Connection established\r\n\r\n")
            secured = tls.wrap_socket(connection, server_side=True)
            behind.connections.append(secured)
            threading.Thread(target=behind.serve, args=(secured,), daemon=True).start()
            return asked

        with socket.create_server(("127.0.0.1", 0)) as listener:
            asked = thread.submit(tunnel, listener)
            proxy = f"http://me:p%40ss@127.0.0.1:{listener.getsockname()[1]}"
            to = replace(route_to(target.url.replace("http:", "https:")), proxy=proxy)
            assert [len(ask(to).text) for _ in range(2)] == [200_000, 2]
    assert asked.result().startswith(f"CONNECT {urlsplit(target.url).netloc} HTTP/1.1".encode())
    assert b"proxy-authorization: Basic " + base64.b64encode(b"me:p@ss") in asked.result()
    assert KEY.encode() not in asked.result()
    assert behind.heads[0].startswith("POST /v1/") and "proxy-authorization" not in behind.heads[0]


@pytest.mark.parametrize(
    ("answer", "is_outage"),
    [("407 Proxy Authentication Required", False), ("403 Forbidden", False), ("502 Bad Gateway", True)],
)
def test_a_refused_tunnel_is_not_billed_and_is_waited_out_only_if_that_can_help(
    answer: str, is_outage: bool
) -> None:
    def refuse(listener: socket.socket) -> None:
        with listener.accept()[0] as connection:
            connection.recv(65536)
            connection.sendall(http(b"No.", int(answer[:3])))

    with socket.create_server(("127.0.0.1", 0)) as listener, ThreadPoolExecutor(1) as thread:
        thread.submit(refuse, listener)
        address = f"127.0.0.1:{listener.getsockname()[1]}"
        error = failure_of(replace(route_to(f"https://{address}"), proxy=f"http://{address}"))
    assert (error.kind, error.maybe_billed) == ("connection", False)
    assert (error.retryable, error.unavailable) == (is_outage, is_outage)
    assert answer in error.message


def test_a_proxy_that_is_down_is_named_without_its_login() -> None:
    with socket.socket() as deaf, serving() as target:
        deaf.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{deaf.getsockname()[1]}"
        error = failure_of(replace(route_to(target.url), proxy=f"http://me:hidden@{address}"))
    assert (error.unavailable, error.maybe_billed) == (True, False)
    assert f"through the proxy {address}:" in error.message and "hidden" not in error.message


@pytest.mark.needs("openssl")
def test_an_unknown_certificate_is_refused(tls: ssl.SSLContext) -> None:
    with serving(tls=tls) as server, ThreadPoolExecutor(1) as thread:
        error = thread.submit(failure_of, route_to(server.url)).result()
    assert (error.kind, error.retryable, error.maybe_billed) == ("connection", False, False)
    assert "SSL_CERT_FILE" in error.message
