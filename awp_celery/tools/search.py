"""The providers behind web.search."""

import json
import os
from collections.abc import Callable
from dataclasses import dataclass
from html.parser import HTMLParser
from typing import Any
from urllib.parse import parse_qs, urlsplit

import httpx

from awp_celery.json_object import Json
from awp_celery.llm.routing import proxy_for
from awp_celery.llm.types import ModelError
from awp_celery.runlog.values import encodable
from awp_celery.tools.errors import ToolError
from awp_celery.tools.fetch import Request, Terms, fetch
from awp_celery.tools.types import Call

_MAX_BYTES = 4 * 1024 * 1024
_BRAVE_KEY = "BRAVE_API_KEY"
# DuckDuckGo takes a region, which for most languages repeats the language's code.
_REGIONS = {"en": "us-en", "ja": "jp-jp", "ko": "kr-kr", "zh": "cn-zh", "sv": "se-sv", "da": "dk-da"}


@dataclass(frozen=True, slots=True)
class _Provider:
    url: str | None
    path: str  # for a `search_url` that has none
    query: Callable[[str, str, int], dict[str, str]]  # from the words, the language and the count
    read: Callable[[str], list[Json]]
    remedy: str


def search(call: Call, query: str, language: str, count: int) -> list[Json]:
    settings = call.scope.settings
    name = settings.search_provider
    if name is None:
        raise ToolError(
            503, "Search is not set up. The operator sets search_provider to duckduckgo, searxng or brave."
        )
    provider = _PROVIDERS[name]
    url = _address(settings.search_url or provider.url, name, provider.path)
    headers = (
        {"x-subscription-token": _brave_key(call), "accept": "application/json"} if name == "brave" else {}
    )
    words = encodable(query)
    request = Request("GET", str(url.copy_merge_params(provider.query(words, language, count))), headers)
    try:
        proxy = proxy_for(urlsplit(request.url), os.environ)
        terms = Terms(call.seconds_left, call.scope.interrupt, _MAX_BYTES, None, proxy and proxy.geturl())
        page = fetch(request, terms)
    except (ToolError, ModelError) as error:
        raise ToolError(
            503, f"{name} cannot be reached. {error} The operator sets search_provider and search_url."
        ) from None
    if page.status != 200:
        raise ToolError(503, f"{name} answered with status {page.status}. {provider.remedy}")
    try:
        return provider.read(page.text)[:count]
    except (ValueError, LookupError, TypeError, AttributeError, AssertionError, RecursionError):
        raise ToolError(503, f"{name} did not answer with search results. {provider.remedy}") from None


def _address(given: str | None, name: str, path: str) -> httpx.URL:
    try:
        url = httpx.URL(given or "")
    except httpx.InvalidURL:
        url = httpx.URL()
    if not url.host:
        raise ToolError(503, f"{name} has no usable address. The operator sets search_url to its URL.")
    return url.copy_with(path=path) if url.path == "/" else url


def _brave_key(call: Call) -> str:
    if key := call.scope.secrets.pick([_BRAVE_KEY]).get(_BRAVE_KEY):
        return key
    raise ToolError(503, f"The search_provider brave needs a key. The operator sets {_BRAVE_KEY}.")


class _Text(HTMLParser):
    def __init__(self, markup: str) -> None:
        super().__init__()
        self.text = ""
        self.feed(markup)
        self.close()

    def handle_data(self, data: str) -> None:
        self.text += data


class _DuckDuckGoPage(HTMLParser):
    def __init__(self, markup: str) -> None:
        super().__init__()
        self.results: list[Json] = []
        self._filling: tuple[str, str] | None = None  # a field of the last result, and the tag that ends it
        self.feed(markup)

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        attributes = dict(attrs)
        classes = (attributes.get("class") or "").split()
        if "result__a" in classes:
            link = attributes.get("href") or ""
            target = parse_qs(urlsplit(link).query).get("uddg", [link])[0]  # inside their redirect
            self.results.append({"title": "", "url": target, "snippet": ""})
            self._filling = "title", tag
        elif "result__snippet" in classes and self.results:
            self._filling = "snippet", tag

    def handle_endtag(self, tag: str) -> None:
        if self._filling and self._filling[1] == tag:
            self._filling = None

    def handle_data(self, data: str) -> None:
        if self._filling:
            self.results[-1][self._filling[0]] += data


def _result(title: Any, url: Any, snippet: Any) -> Json:
    return {"title": " ".join(title.split()), "url": url, "snippet": " ".join((snippet or "").split())}


def _read_duckduckgo(text: str) -> list[Json]:
    found = _DuckDuckGoPage(text).results
    if not found and "no-results" not in text:
        raise ValueError("a challenge page must not pass for an empty result")
    return [_result(**each) for each in found if "duckduckgo.com/y.js" not in each["url"]]  # advertisements


def _read_searxng(text: str) -> list[Json]:
    return [_result(each["title"], each["url"], each.get("content")) for each in json.loads(text)["results"]]


def _read_brave(text: str) -> list[Json]:
    return [
        _result(_Text(each["title"]).text, each["url"], _Text(each.get("description") or "").text)
        for each in json.loads(text).get("web", {}).get("results", [])
    ]


_PROVIDERS = {
    "duckduckgo": _Provider(
        "https://html.duckduckgo.com",
        "/html/",
        lambda words, language, _: {"q": words, "kl": _REGIONS.get(language, f"{language}-{language}")},
        _read_duckduckgo,
        "It limits automated use: try later, or have the operator choose another search_provider.",
    ),
    "searxng": _Provider(
        None,
        "/search",
        lambda words, language, _: {"q": words, "language": language, "format": "json"},
        _read_searxng,
        "The operator checks search_url, and that the server has json among its search.formats.",
    ),
    "brave": _Provider(
        "https://api.search.brave.com",
        "/res/v1/web/search",
        lambda words, language, count: {"q": words, "search_lang": language, "count": str(min(count, 20))},
        _read_brave,
        f"The operator checks {_BRAVE_KEY}, its quota, and search_url.",
    ),
}
