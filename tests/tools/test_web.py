"""Every request goes to the test's own server. Names are answered by a stub, never by a resolver."""

import gzip
import json
import socket
import threading
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace
from urllib.parse import parse_qsl, urlsplit

import pytest

from awp_celery.tools import web
from tests.support.tool_bench import ToolBench

LOOPBACK = "127.0.0.1"


class Handler(BaseHTTPRequestHandler):
    def answer(self):
        url = urlsplit(self.path)
        body = self.rfile.read(int(self.headers.get("content-length", 0)))
        query = dict(parse_qsl(url.query))
        self.server.seen.append(
            SimpleNamespace(method=self.command, path=url.path, query=query, headers=self.headers, body=body)
        )
        status, headers, content = self.server.pages.get(url.path, (200, {}, b"hello"))
        with suppress(ConnectionError):
            self.send_response(status)
            for name, value in headers.items():
                self.send_header(name, value)
            self.end_headers()
            for chunk in [content] if isinstance(content, bytes) else content:
                self.wfile.write(chunk)

    do_GET = do_POST = answer

    def log_message(self, *_):
        pass


@pytest.fixture
def site():
    with ThreadingHTTPServer((LOOPBACK, 0), Handler) as server:
        server.seen, server.pages, server.ended = [], {}, threading.Event()
        server.at = lambda host=LOOPBACK, path="/": f"http://{host}:{server.server_port}{path}"
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.ended.set()
        server.shutdown()


@pytest.fixture(autouse=True)
def lookups(monkeypatch):
    asked = []

    def resolve(host, port, **_):
        asked.append(host)
        return [(socket.AF_INET, socket.SOCK_STREAM, 6, "", (LOOPBACK, port))]

    monkeypatch.setattr(socket, "getaddrinfo", resolve)
    monkeypatch.setenv("no_proxy", "*")
    return asked


@pytest.fixture
def bench():
    return ToolBench(http_allowed_hosts=["one.test", "two.test"])


@pytest.mark.parametrize(
    "host", [LOOPBACK, "127.1", "2130706433", "0x7f.0.0.1", "[::ffff:127.0.0.1]", "other.test"]
)
def test_loopback_is_refused_however_it_is_spelled(site, bench, host):
    error = bench.error("http.request", url=site.at(host))
    assert (error.status, site.seen) == (403, [])
    assert "http_allowed_hosts" in error.message


@pytest.mark.parametrize("host", [LOOPBACK, "other.test"])
def test_a_redirect_is_checked_too(site, bench, host):
    site.pages["/"] = 302, {"location": site.at(host, "/private")}, b""
    assert bench.error("http.request", url=site.at("one.test")).status == 403
    assert [each.path for each in site.seen] == ["/"]


def test_a_name_is_resolved_once(site, lookups):
    data = ToolBench(http_allowed_hosts=["127.0.0.0/8"]).call("http.request", url=site.at("one.test"))
    assert (data["status_code"], data["body"], lookups) == (200, "hello", ["one.test"])


def test_a_resolver_that_hangs_is_within_the_timeout(site, bench, monkeypatch):
    answered = []
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_, **__: answered.append(site.ended.wait(10)))

    assert (bench.error("http.request", url=site.at("one.test"), timeout=0.1).status, answered) == (408, [])


def test_an_http_error_is_a_result(site, bench):
    site.pages["/"] = 404, {"content-type": "text/plain; charset=koi8-r"}, "нет".encode("koi8-r")
    data = bench.call("http.request", url=site.at("one.test"), method="post", body={"a": 1})
    assert (data["status_code"], data["body"]) == (404, "нет")
    assert (site.seen[0].body, site.seen[0].headers["content-type"]) == (b'{"a": 1}', "application/json")


def test_credentials_stay_with_their_host(site, bench):
    site.pages["/"] = 307, {"location": "/same"}, b""
    site.pages["/same"] = 302, {"location": site.at("two.test", "/other")}, b""
    headers = {"X-Key": "k", "Accept": "text/csv"}
    bench.call("http.request", url=site.at("me:pw@one.test"), method="POST", body="b", headers=headers)
    assert [
        (each.method, each.body, each.headers["x-key"], each.headers["authorization"]) for each in site.seen
    ] == [
        ("POST", b"b", "k", "Basic bWU6cHc="),
        ("POST", b"b", "k", "Basic bWU6cHc="),
        ("GET", b"", None, None),
    ]
    assert site.seen[-1].headers["accept"] == "text/csv"


@pytest.mark.parametrize("location", ["/", "ftp://one.test/", "http://one.test:port/"])
def test_redirects_that_lead_nowhere(site, bench, location):
    site.pages["/"] = 302, {"location": location}, b""
    assert bench.error("http.request", url=site.at("one.test")).status == 502


@pytest.mark.parametrize(
    "arguments",
    [
        {"url": "file:///a.txt"},
        {"url": "one.test"},
        {"url": "http://one.test:99999/"},
        {"method": "CONNECT"},
        {"headers": {"a": "b\r\nc: d"}},
    ],
)
def test_malformed_requests(site, bench, arguments):
    assert bench.error("http.request", **{"url": site.at("one.test"), **arguments}).status == 400
    assert not site.seen


def test_endless_compressed_and_binary_bodies(site, bench):
    site.pages["/endless"] = 200, {}, iter(lambda: b"x" * 65536, None)
    site.pages["/packed"] = 200, {"content-encoding": "gzip"}, gzip.compress(b"x" * 5_000_000)
    site.pages["/image"] = 200, {}, b"\x89PNG\r\n"
    for path in ("/endless", "/packed"):
        data = bench.call("http.request", url=site.at("one.test", path))
        assert (data["body"], data["truncated"]) == ("x" * 100_000, True)
    assert bench.call("http.request", url=site.at("one.test", "/image"))["binary"]


def test_a_dripping_body_meets_the_deadline(site, bench):
    site.pages["/"] = 200, {}, (b"x" for _ in iter(lambda: site.ended.wait(0.01), True))
    assert bench.error("http.request", url=site.at("one.test"), timeout=0.2).status == 408


def test_an_interrupted_body_is_not_taken_for_whole(site, bench):
    def body():
        yield b"start"
        bench.scope.interrupt.fire()
        site.ended.wait()

    site.pages["/"] = 200, {}, body()
    assert "interrupted" in bench.error("http.request", url=site.at("one.test")).message


def test_only_reading_methods_are_repeatable():
    methods = ["GET", "head", "POST", "PUT", "DELETE"]
    assert [each for each in methods if web.TOOLS[0].repeatable(None, {"method": each})] == ["GET", "head"]


DUCKDUCKGO = """
<a class="result__a" href="https://duckduckgo.com/y.js?ad=1">Buy</a><a class="result__snippet">now</a>
<h2><a class="result__a" href="//duckduckgo.com/l/?uddg=https%3A%2F%2Fa.test%2F&amp;rut=1">A &amp; <b>B</b></a></h2>
<a class="result__snippet" href="#">About
  <b>it</b></a> <a class="result__a" href="https://b.test/">Second</a>
"""
SEARXNG = {"results": [{"title": "A & B", "url": "https://a.test/", "content": "About it"}] * 2}
BRAVE = {
    "web": {
        "results": [{"title": "A &amp; B", "url": "https://a.test/", "description": "About <b>it</b>"}] * 2
    }
}


@pytest.mark.parametrize(
    ("provider", "path", "page", "key"),
    [
        ("duckduckgo", "/html/", DUCKDUCKGO, None),
        ("searxng", "/search", json.dumps(SEARXNG), None),
        ("brave", "/res/v1/web/search", json.dumps(BRAVE), "brave-key"),
    ],
)
def test_search(site, monkeypatch, provider, path, page, key):
    monkeypatch.setenv("BRAVE_API_KEY", "brave-key")
    bench = ToolBench(search_provider=provider, search_url=site.at())
    site.pages[path] = 200, {}, page.encode()
    assert bench.call("web.search", query="a & é", max_results=1) == {
        "results": [{"title": "A & B", "url": "https://a.test/", "snippet": "About it"}],
        "count": 1,
        "query": "a & é",
    }
    assert (site.seen[0].query["q"], site.seen[0].headers["x-subscription-token"]) == ("a & é", key)
    for status in (200, 429):
        site.pages[path] = status, {}, b"<p>Are you human?</p>"
        assert bench.error("web.search", query="a").status == 503


def test_search_that_is_not_set_up_names_the_setting(site, monkeypatch):
    monkeypatch.delenv("BRAVE_API_KEY", raising=False)
    with socket.socket() as deaf:
        deaf.bind((LOOPBACK, 0))
        for settings, named in [
            ({}, "search_provider"),
            ({"search_provider": "searxng"}, "search_url"),
            (
                {"search_provider": "searxng", "search_url": f"http://{LOOPBACK}:{deaf.getsockname()[1]}"},
                "search_url",
            ),
            ({"search_provider": "brave", "search_url": site.at()}, "BRAVE_API_KEY"),
        ]:
            error = ToolBench(**settings).error("web.search", query="a")
            assert error.status == 503 and named in error.message


@pytest.mark.parametrize(
    ("provider", "path", "parameter", "codes"),
    [
        (
            "brave",
            "/res/v1/web/search",
            "search_lang",
            ["en", "zh-hans", "zh-hant", "jp", "pt-br", "de", "nb"],
        ),
        ("duckduckgo", "/html/", "kl", ["us-en", "cn-zh", "tw-tzh", "jp-jp", "br-pt", "at-de", "no-no"]),
        ("searxng", "/search", "language", ["en", "zh", "zh-TW", "ja", "pt", "de-AT", "nb"]),
    ],
)
def test_each_provider_is_sent_its_own_code_for_a_language(
    site, monkeypatch, provider, path, parameter, codes
):
    monkeypatch.setenv("BRAVE_API_KEY", "brave-key")
    bench = ToolBench(search_provider=provider, search_url=site.at())
    site.pages[path] = 200, {}, b'{"results": [], "class": "no-results"}'
    for language in ("en", "zh", "zh-Hant", "ja", "pt", "de_AT", "no"):
        assert "note" not in bench.call("web.search", query="a", language=language)
    assert "no such `language`" in bench.call("web.search", query="a", language="Klingon")["note"]

    assert [request.query.get(parameter) for request in site.seen] == [*codes, None]
