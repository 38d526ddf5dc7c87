"""The search providers behind `web.search`: how each is asked, and how its answer is read."""

import json
import os
from collections.abc import Callable
from dataclasses import dataclass
from html.parser import HTMLParser
from typing import Any, Literal, TypedDict
from urllib.parse import parse_qs, urlsplit

import httpx

from awp_celery.llm.types import ModelError
from awp_celery.llm.urls import proxy_for
from awp_celery.runlog.values import encodable
from awp_celery.tools import search_languages
from awp_celery.tools.errors import ToolError
from awp_celery.tools.fetch import Request, Terms, fetch
from awp_celery.tools.types import Call

_MAX_BYTES = 4 * 1024 * 1024
_BRAVE_KEY = "BRAVE_API_KEY"
# DuckDuckGo's advertisements look like results, and link to this.
_ADVERTISEMENT = "duckduckgo.com/y.js"


class SearchResult(TypedDict):
    title: str
    url: str
    snippet: str


@dataclass(frozen=True, slots=True)
class _Provider:
    # Its usual address. A provider that the operator hosts has none.
    url: str | None
    # The path to use with an address that has none.
    path: str
    # It makes the URL's query from the words and the number of results.
    query: Callable[[str, int], dict[str, str]]
    # The query's parameter for the language, and what gives the provider's code for a language, if it has one.
    language_parameter: str
    language_code: Callable[[str], str | None]
    # It reads the results from the body of the answer.
    read: Callable[[str], list[SearchResult]]
    # What to do if the provider gives no usable answer.
    remedy: str


def search(call: Call, query: str, language: str, count: int) -> tuple[list[SearchResult], bool]:
    """At most `count` results from the operator's provider, and whether it knows the language.

    Any failure is a ToolError with status 503.
    """
    settings = call.scope.settings
    name = settings.search_provider
    if name is None:
        raise ToolError(
            503, "Search is not set up. The operator sets search_provider to duckduckgo, searxng or brave."
        )
    provider = _PROVIDERS[name]
    url = _address(settings.search_url or provider.url, name, provider.path)
    headers = {}
    if name == "brave":
        headers = {"x-subscription-token": _brave_key(call), "accept": "application/json"}
    url = url.copy_merge_params(provider.query(encodable(query), count))
    if code := provider.language_code(language):
        url = url.copy_set_param(provider.language_parameter, code)
    request = Request("GET", str(url), headers)
    try:
        proxy = proxy_for(urlsplit(request.url), os.environ)
        proxy_url = proxy.geturl() if proxy else None
        terms = Terms(
            call.seconds_left, call.scope.interrupt, _MAX_BYTES, allowed_hosts=None, proxy=proxy_url
        )
        page = fetch(request, terms)
    except (ToolError, ModelError) as error:
        raise ToolError(
            503, f"{name} cannot be reached. {error} The operator sets search_provider and search_url."
        ) from None
    if page.status != 200:
        raise ToolError(503, f"{name} answered with status {page.status}. {provider.remedy}")
    try:
        return provider.read(page.text)[:count], code is not None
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
    """Reads a piece of HTML, and keeps its text without the tags."""

    def __init__(self, markup: str) -> None:
        super().__init__()
        self.text = ""
        self.feed(markup)
        self.close()

    def handle_data(self, data: str) -> None:
        self.text += data


class _DuckDuckGoPage(HTMLParser):
    """Reads the results from DuckDuckGo's HTML page."""

    def __init__(self, markup: str) -> None:
        super().__init__()
        self.results: list[SearchResult] = []
        # The field of the last result that is being read, and the tag that ends it.
        self._field: Literal["title", "snippet"] | None = None
        self._closing_tag = ""
        self.feed(markup)

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        attributes = dict(attrs)
        classes = (attributes.get("class") or "").split()
        if "result__a" in classes:
            link = attributes.get("href") or ""
            # The link is a redirect of theirs, with the real address in its query.
            target = parse_qs(urlsplit(link).query).get("uddg", [link])[0]
            self.results.append({"title": "", "url": target, "snippet": ""})
            self._field = "title"
            self._closing_tag = tag
        elif "result__snippet" in classes and self.results:
            self._field = "snippet"
            self._closing_tag = tag

    def handle_endtag(self, tag: str) -> None:
        if tag == self._closing_tag:
            self._field = None

    def handle_data(self, data: str) -> None:
        if self._field:
            self.results[-1][self._field] += data


def _result(title: Any, url: Any, snippet: Any) -> SearchResult:
    return {"title": " ".join(title.split()), "url": url, "snippet": " ".join((snippet or "").split())}


def _read_duckduckgo(text: str) -> list[SearchResult]:
    found = _DuckDuckGoPage(text).results
    if not found and "no-results" not in text:
        raise ValueError("a challenge page must not pass for an empty result")
    return [_result(**each) for each in found if _ADVERTISEMENT not in each["url"]]


def _read_searxng(text: str) -> list[SearchResult]:
    return [_result(each["title"], each["url"], each.get("content")) for each in json.loads(text)["results"]]


def _read_brave(text: str) -> list[SearchResult]:
    results = []
    for each in json.loads(text).get("web", {}).get("results", []):
        title = _Text(each["title"]).text
        snippet = _Text(each.get("description") or "").text
        results.append(_result(title, each["url"], snippet))
    return results


_PROVIDERS = {
    "duckduckgo": _Provider(
        "https://html.duckduckgo.com",
        "/html/",
        lambda words, _: {"q": words},
        "kl",
        search_languages.for_duckduckgo,
        _read_duckduckgo,
        "It limits automated use: try later, or have the operator choose another search_provider.",
    ),
    "searxng": _Provider(
        None,
        "/search",
        lambda words, _: {"q": words, "format": "json"},
        "language",
        search_languages.for_searxng,
        _read_searxng,
        "The operator checks search_url, and that the server has json among its search.formats.",
    ),
    "brave": _Provider(
        "https://api.search.brave.com",
        "/res/v1/web/search",
        lambda words, count: {"q": words, "count": str(min(count, 20))},
        "search_lang",
        search_languages.for_brave,
        _read_brave,
        f"The operator checks {_BRAVE_KEY}, its quota, and search_url.",
    ),
}
