"""Decides where a model name goes and with which key, from the worker's environment and settings alone.

A name that begins with that of an endpoint goes there. LLM_BASE_URL, if it is set, takes every other model. Otherwise
the model's name and the declared provider choose a row of `providers.py`.
Nothing in a workflow can give an address or a key.
"""

import difflib
import functools
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from urllib.parse import SplitResult, urlsplit

from awp_celery.llm.facts import ModelFacts
from awp_celery.llm.model_lookup import facts_of
from awp_celery.llm.providers import CUSTOM, OPENROUTER, PROVIDERS, Provider
from awp_celery.llm.types import ModelError, Wire
from awp_celery.llm.urls import (
    basic_login,
    host_and_port,
    is_loopback,
    parse_url,
    proxy_for,
    secrets_of,
    value_of,
)
from awp_celery.read_only import read_only
from awp_celery.settings import Endpoint, Settings

_GENERAL_KEY = "LLM_API_KEY"
_GENERAL_URL = "LLM_BASE_URL"

# The variables that may hold a provider's key. `key_variables` adds those of the named endpoints.
KEY_VARIABLES = (_GENERAL_KEY, *(each.key_variable for each in PROVIDERS.values() if each.key_variable))

_PROVIDER_AT_HOST = {urlsplit(each.url).hostname: each for each in PROVIDERS.values() if each.url}
PATHS: dict[Wire, str] = {
    "chat": "/chat/completions",
    "responses": "/responses",
    "messages": "/messages",
}
_ANTHROPIC_VERSION = "2023-06-01"
# A secret shorter than this is redacted only where it stands as a word of its own.
_SHORTEST_DISTINCT_SECRET = 8
_REDACTED = "[redacted]"
# How alike the start of a model's name and an endpoint's name must be, from 0 to 1, to count as a misspelling.
_NEAR_MISS = 0.65
# Ollama's prefix and the best-known vendors at OpenRouter. These are meant as they are written.
_KNOWN_PREFIXES = (
    "ollama",
    "openai",
    "anthropic",
    "google",
    "deepseek",
    "x-ai",
    "mistralai",
    "nvidia",
    "qwen",
)


@dataclass(frozen=True)
class Route:
    """Where the calls to one model go, and what they are sent with."""

    # The model's name as the workflow or LLM_MODEL gives it, and as the provider knows it.
    model: str
    wire_model: str
    # The name of a row of `providers.py`.
    provider: str
    wire: Wire
    facts: ModelFacts
    # `url` without its query, and so safe to show.
    address: str
    # The variables that the address and the key came from, for error messages to name.
    url_variable: str
    key_variable: str
    url: str = field(repr=False)
    headers: tuple[tuple[str, str], ...] = field(repr=False)
    proxy: str | None = field(repr=False)
    secrets: tuple[str, ...] = field(repr=False)
    # The name of the endpoint that the model's name chose, if any.
    endpoint: str | None = None

    @property
    def traits(self) -> Provider:
        provider = PROVIDERS[self.provider]
        if self.endpoint and self.wire == "messages":
            return _taking_cache_control(provider)
        return provider

    def redact(self, text: str) -> str:
        """Take this route's secrets out of a provider's text."""
        for secret in sorted(self.secrets, key=len, reverse=True):
            pattern = re.escape(secret)
            if len(secret) < _SHORTEST_DISTINCT_SECRET:
                # A placeholder key such as "x" must not eat the letters of ordinary words.
                pattern = rf"(?<!\w){pattern}(?!\w)"
            text = re.sub(pattern, _REDACTED, text)
        # Providers also echo a key with only its middle starred out.
        return " ".join(_REDACTED if "****" in word else word for word in text.split())


@read_only
class _Key:
    """A provider's key and the variable that holds it. `value` is empty if there is no key."""

    variable: str
    value: str = field(repr=False)


@read_only
class _Server:
    """The server that was chosen for a model."""

    provider: Provider
    base: SplitResult
    url_variable: str
    key: _Key
    # With None, the model's facts choose among the provider's wires.
    wire: Wire | None = None
    endpoint: str | None = None


@functools.cache
def _taking_cache_control(provider: Provider) -> Provider:
    """`cache_control` is part of the Messages format, whoever serves it."""
    return replace(provider, takes_cache_control=True)


def key_variables(settings: Settings) -> tuple[str, ...]:
    """Every variable that may hold the key of a provider or of a named endpoint."""
    of_endpoints = [each.key_variable for each in settings.endpoints.values() if each.key_variable]
    return tuple(dict.fromkeys([*KEY_VARIABLES, *of_endpoints]))


def routing_variables(settings: Settings) -> set[str]:
    """Every variable that decides which model is called, at which address and with which key."""
    of_providers = [
        name for each in PROVIDERS.values() for name in (each.url_variable, each.account_variable)
    ]
    return {_GENERAL_URL, "LLM_MODEL", *key_variables(settings), *filter(None, of_providers)}


def route(
    model: str,
    provider: str | None,
    environ: Mapping[str, str],
    settings: Settings | None = None,
    wire: Wire | None = None,
) -> Route:
    """Find the route for a model, or raise a ModelError that names the missing setting.

    An empty `model` means LLM_MODEL. `provider` is the one that the workflow declares, if any. A `wire` wins over
    the one on which we would ask the model ourselves.
    """
    model = model.strip() or value_of(environ, "LLM_MODEL")
    if not model:
        raise _not_configured(
            "No model is named. Give --model, or `model=` in Python, or set LLM_MODEL, "
            "or model.name in the agent's file."
        )
    endpoints = settings.endpoints if settings else {}
    try:
        server = _server_for(model, provider, environ, endpoints)
    except ModelError as error:
        if hint := misspelt_endpoint(model, endpoints):
            raise _not_configured(" ".join([error.message, *hint])) from None
        raise
    facts = facts_of(model, settings.models if settings else {}, is_local=server.provider.is_local)
    proxy = proxy_for(server.base, environ)
    return _build(model, replace(server, wire=wire) if wire else server, facts, proxy)


def at_path(target: Route, path: str, query: str = "") -> Route:
    """The route to another path under the same base URL, such as `/embeddings`, with more of a query if given."""
    address = target.address.removesuffix(PATHS[target.wire]) + path
    whole_query = "&".join(filter(None, (urlsplit(target.url).query, query)))
    return replace(target, address=address, url=f"{address}?{whole_query}" if whole_query else address)


def misspelt_endpoint(model: str, endpoints: Mapping[str, Endpoint]) -> tuple[str, str] | None:
    """The cause and the remedy, if a model's name looks meant for an endpoint and does not go to one."""
    name, slash, rest = model.partition("/")
    if name in endpoints and not slash:
        return f"{name!r} is an endpoint, not a model.", f"Write it like '{name}/MODEL'."
    if name in endpoints or not rest or name in _KNOWN_PREFIXES:
        return None
    by_lower_name = {each.lower(): each for each in endpoints}
    close = difflib.get_close_matches(name.lower(), by_lower_name, n=1, cutoff=_NEAR_MISS)
    if not close:
        return None
    return f"No endpoint is named {name!r}.", f"Did you mean '{by_lower_name[close[0]]}/{rest}'?"


def _server_for(
    model: str, provider: str | None, environ: Mapping[str, str], endpoints: Mapping[str, Endpoint]
) -> _Server:
    name, slash, rest = model.partition("/")
    if slash and name in endpoints:
        if not rest:
            raise _not_configured(f"{model!r} names an endpoint and no model. Write it like '{name}/MODEL'.")
        return _named_endpoint(name, endpoints[name], environ)
    if base_url := value_of(environ, _GENERAL_URL):
        return _server_at_base_url(base_url, environ)
    declared = PROVIDERS.get((provider or "").lower())
    return _server_of_provider(model, _provider_for(model, declared), environ)


def _named_endpoint(name: str, endpoint: Endpoint, environ: Mapping[str, str]) -> _Server:
    """An endpoint is sent the key that it names, and never another."""
    url_setting = f"endpoints.{name}.url"
    base = _with_version(parse_url(endpoint.url, url_setting), endpoint.wire == "messages")
    key = _Key(f"endpoints.{name}.key_variable", "")
    if endpoint.key_variable:
        key = _Key(endpoint.key_variable, value_of(environ, endpoint.key_variable))
        if not key.value:
            raise _not_configured(f"There is no key for the endpoint {name}. {_how_to_set(key.variable)}.")
    return _Server(_provider_at(base), base, url_setting, key, endpoint.wire, name)


def _server_at_base_url(base_url: str, environ: Mapping[str, str]) -> _Server:
    base = parse_url(base_url, _GENERAL_URL)
    provider = _provider_at(base)
    key = _Key(_GENERAL_KEY, value_of(environ, _GENERAL_KEY))
    if not key.value and base.scheme == "https":
        key = _key_for(provider, environ)
    return _Server(provider, base, _GENERAL_URL, key, "chat")


def _server_of_provider(model: str, provider: Provider, environ: Mapping[str, str]) -> _Server:
    key = _key_for(provider, environ)
    if provider.key_variable and not key.value:
        raise _not_configured(
            f"Model {model!r} goes to {provider.name}, and there is no key for it. "
            f"{_how_to_set(provider.key_variable)}, or set LLM_BASE_URL to use another server."
        )
    return _Server(provider, _base_url_of(provider, environ), provider.url_variable, key)


def _how_to_set(variable: str) -> str:
    return f"Set {variable} in the environment (on a fleet, the workers'; not in .env)"


def _provider_for(model: str, declared: Provider | None) -> Provider:
    """The provider that a model goes to. Its name mostly wins over the provider that the workflow declares."""
    for provider in PROVIDERS.values():
        if provider.prefix and model.startswith(provider.prefix):
            return provider
    if declared and declared.serves_any_name:
        return declared
    for provider in PROVIDERS.values():
        if provider.model_names and re.fullmatch(provider.model_names, model, re.DOTALL):
            return provider
    if "/" in model:
        return OPENROUTER
    if declared and declared.url:
        return declared
    raise _not_configured(
        f"No provider is known for model {model!r}. Check its spelling, set LLM_BASE_URL to the server that "
        f"has it, or name it like 'ollama/{model}' or 'vendor/{model}' (OpenRouter)."
    )


@functools.lru_cache(maxsize=64)
def _provider_at(base: SplitResult) -> Provider:
    """The provider that LLM_BASE_URL or an endpoint points to, which decides the quirks and prices that apply."""
    host = base.hostname or ""
    port = base.port
    for provider in PROVIDERS.values():
        if provider.port and provider.port == port:
            return provider
    for provider in PROVIDERS.values():
        if host.endswith(provider.host_suffixes):
            return provider
    if is_loopback(host):
        return CUSTOM
    return _PROVIDER_AT_HOST.get(host, CUSTOM)


def _key_for(provider: Provider, environ: Mapping[str, str]) -> _Key:
    """The provider's own key, or else LLM_API_KEY unless that is visibly another provider's."""
    if provider.key_variable is None:
        return _Key(_GENERAL_KEY, "")
    if own_key := value_of(environ, provider.key_variable):
        return _Key(provider.key_variable, own_key)
    general_key = value_of(environ, _GENERAL_KEY)
    if general_key and _issuer_of(general_key) in (None, provider):
        return _Key(_GENERAL_KEY, general_key)
    return _Key(provider.key_variable, "")


def _issuer_of(key: str) -> Provider | None:
    """The provider whose keys begin as this one does. The longest prefix wins, since several begin with "sk-"."""
    issuer = None
    longest = 0
    for provider in PROVIDERS.values():
        for prefix in provider.key_prefixes:
            if key.startswith(prefix) and len(prefix) > longest:
                issuer = provider
                longest = len(prefix)
    return issuer


def _base_url_of(provider: Provider, environ: Mapping[str, str]) -> SplitResult:
    url = value_of(environ, provider.url_variable) or _usual_url(provider, environ)
    return _with_version(parse_url(url, provider.url_variable), provider.path_ends_in_v1)


def _with_version(base: SplitResult, path_ends_in_v1: bool) -> SplitResult:
    """Add "/v1" to a URL with no path, or to any that lacks it if `path_ends_in_v1`."""
    path = base.path.rstrip("/")
    lacks_version = path_ends_in_v1 and not path.endswith(("/v1", "/v1/messages"))
    if not path or lacks_version:
        return base._replace(path=f"{path}/v1")
    return base


def _usual_url(provider: Provider, environ: Mapping[str, str]) -> str:
    if not provider.account_variable:
        return provider.url
    account = value_of(environ, provider.account_variable)
    if not account:
        raise _not_configured(f"{provider.title} needs an account. Set {provider.account_variable}.")
    return provider.url.format(account=account)


def _wire_for(server: _Server, facts: ModelFacts) -> Wire:
    if server.wire:
        return server.wire
    if facts.wire and facts.wire in server.provider.other_wires:
        return facts.wire
    return server.provider.wire


@functools.lru_cache(maxsize=256)
def _build(model: str, server: _Server, facts: ModelFacts, proxy: SplitResult | None) -> Route:
    base = server.base
    key = server.key
    wire = _wire_for(server, facts)
    prefix = f"{server.endpoint}/" if server.endpoint else server.provider.prefix
    if not (key.value.isascii() and key.value.isprintable()):
        raise _not_configured(f"{key.variable} holds characters that no key has. Set it again.")
    headers = _headers(wire, key.value)
    if login := basic_login(base):
        headers["authorization"] = f"Basic {login}"
    path = base.path.rstrip("/")
    for wires_path in PATHS.values():  # The base URL may have been given with one already on it.
        path = path.removesuffix(wires_path)
    path += PATHS[wire]
    address = f"{base.scheme}://{host_and_port(base)}{path}"
    return Route(
        model=model,
        wire_model=model.removeprefix(prefix),
        provider=server.provider.name,
        wire=wire,
        facts=facts,
        address=address,
        url_variable=server.url_variable,
        key_variable=key.variable,
        url=f"{address}?{base.query}" if base.query else address,
        headers=tuple(headers.items()),
        proxy=proxy.geturl() if proxy else None,
        secrets=secrets_of(key.value, base, proxy),
        endpoint=server.endpoint,
    )


def _headers(wire: Wire, key: str) -> dict[str, str]:
    headers = {}
    if wire == "messages":
        headers["anthropic-version"] = _ANTHROPIC_VERSION
        if key:
            headers["x-api-key"] = key
    elif key:
        headers["authorization"] = f"Bearer {key}"
    return headers


def _not_configured(message: str) -> ModelError:
    return ModelError("not_configured", message)
