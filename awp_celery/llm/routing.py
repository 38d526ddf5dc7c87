"""Decides where a model name goes and with which key, from the worker's environment alone."""

import base64
import functools
import ipaddress
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal
from urllib.parse import SplitResult, unquote, urlsplit
from urllib.request import proxy_bypass_environment  # type: ignore[attr-defined]

from awp_celery.llm.types import ModelError

Wire = Literal["openai", "anthropic"]


@dataclass(frozen=True)
class _Provider:
    url: str
    url_variable: str
    key_variable: str | None
    key_prefixes: tuple[str, ...] = ()


_PROVIDERS = {
    "openrouter": _Provider(
        "https://openrouter.ai/api/v1", "OPENROUTER_BASE_URL", "OPENROUTER_API_KEY", ("sk-or-",)
    ),
    "anthropic": _Provider(
        "https://api.anthropic.com/v1", "ANTHROPIC_BASE_URL", "ANTHROPIC_API_KEY", ("sk-ant-",)
    ),
    # After the two above, whose prefixes also start with "sk-".
    "openai": _Provider("https://api.openai.com/v1", "OPENAI_BASE_URL", "OPENAI_API_KEY", ("sk-",)),
    "ollama": _Provider("http://localhost:11434/v1", "OLLAMA_BASE_URL", None),
    "workers-ai": _Provider(
        "https://api.cloudflare.com/client/v4/accounts/{account}/ai/v1",
        "CLOUDFLARE_BASE_URL",
        "CLOUDFLARE_API_TOKEN",
    ),
}
_PROVIDER_AT_HOST = {urlsplit(known.url).hostname: name for name, known in _PROVIDERS.items()}
_AZURE_HOSTS = (".openai.azure.com", ".cognitiveservices.azure.com", ".services.ai.azure.com")
_OLLAMA_PORT = 11434
_OPENAI_MODEL = re.compile(r"gpt-|chatgpt-|o\d|ft:")

KEY_VARIABLES = ("LLM_API_KEY", *(known.key_variable for known in _PROVIDERS.values() if known.key_variable))


@dataclass(frozen=True)
class Route:
    model: str  # as the workflow or LLM_MODEL names it
    wire_model: str  # as the provider knows it
    provider: str  # a known provider, "azure" or "custom"
    wire: Wire
    address: str  # `url` without its query: safe to show
    url_variable: str
    key_variable: str
    url: str = field(repr=False)
    headers: tuple[tuple[str, str], ...] = field(repr=False)
    proxy: str | None = field(repr=False)
    secrets: tuple[str, ...] = field(repr=False)

    def redact(self, text: str) -> str:
        """Take this route's secrets out of a provider's text."""
        for secret in sorted(self.secrets, key=len, reverse=True):
            # A placeholder key such as "x" must not eat the letters of ordinary words.
            pattern = re.escape(secret) if len(secret) >= 8 else rf"(?<!\w){re.escape(secret)}(?!\w)"
            text = re.sub(pattern, "[redacted]", text)
        # Providers also echo a key with only its middle starred out.
        return " ".join("[redacted]" if "****" in word else word for word in text.split())


def route(model: str, provider: str | None, environ: Mapping[str, str]) -> Route:
    model = model.strip() or _setting(environ, "LLM_MODEL")
    if not model:
        raise _not_configured(
            "No model is named. Give --model, or set LLM_MODEL, or model.name in the agent's file."
        )
    if base_url := _setting(environ, "LLM_BASE_URL"):
        return _route_to_base_url(model, base_url, environ)
    name = _provider_for(model, (provider or "").lower())
    known = _PROVIDERS[name]
    key_variable, key = _key_for(name, environ)
    if known.key_variable and not key:
        raise _not_configured(
            f"Model {model!r} goes to {name}, and there is no key for it. Set {known.key_variable} in the "
            "environment (on a fleet, the workers'; not in .env), or set LLM_BASE_URL to use another server."
        )
    base = _parse_url(
        _setting(environ, known.url_variable) or _default_url(known, environ), known.url_variable
    )
    if not base.path.rstrip("/") or (name == "anthropic" and not base.path.rstrip("/").endswith("/v1")):
        base = base._replace(path=base.path.rstrip("/") + "/v1")
    wire: Wire = "anthropic" if name == "anthropic" else "openai"
    return _build(model, name, wire, base, known.url_variable, key_variable, key, environ)


def _route_to_base_url(model: str, base_url: str, environ: Mapping[str, str]) -> Route:
    base = _parse_url(base_url, "LLM_BASE_URL")
    host = base.hostname or ""
    if base.port == _OLLAMA_PORT:
        name = "ollama"
    elif host.endswith(_AZURE_HOSTS):
        name = "azure"
    else:
        name = "custom" if _is_loopback(host) else _PROVIDER_AT_HOST.get(host, "custom")
    key_variable, key = "LLM_API_KEY", _setting(environ, "LLM_API_KEY")
    if not key and base.scheme == "https" and name in _PROVIDERS:
        key_variable, key = _key_for(name, environ)
    return _build(model, name, "openai", base, "LLM_BASE_URL", key_variable, key, environ)


def _provider_for(model: str, declared: str) -> str:
    if model.startswith("ollama/"):
        return "ollama"
    if declared in ("ollama", "openrouter", "workers-ai"):  # these serve models under any name
        return declared
    if model.startswith("@cf/"):
        return "workers-ai"
    if "/" in model:
        return "openrouter"
    if _OPENAI_MODEL.match(model):
        return "openai"
    if model.startswith("claude-"):
        return "anthropic"
    if declared in _PROVIDERS:
        return declared
    raise _not_configured(
        f"No provider is known for model {model!r}. Check its spelling, set LLM_BASE_URL to the server that "
        f"has it, or name it like 'ollama/{model}' or 'vendor/{model}' (OpenRouter)."
    )


def _key_for(name: str, environ: Mapping[str, str]) -> tuple[str, str]:
    """The provider's own key, else LLM_API_KEY unless that is visibly another provider's."""
    variable = _PROVIDERS[name].key_variable
    if variable is None:
        return "LLM_API_KEY", ""
    if key := _setting(environ, variable):
        return variable, key
    general = _setting(environ, "LLM_API_KEY")
    owner = next(
        (other for other, known in _PROVIDERS.items() if general.startswith(known.key_prefixes)), name
    )
    return ("LLM_API_KEY", general) if general and owner == name else (variable, "")


def _default_url(known: _Provider, environ: Mapping[str, str]) -> str:
    account = _setting(environ, "CLOUDFLARE_ACCOUNT_ID")
    if "{account}" in known.url and not account:
        raise _not_configured("Workers AI needs an account. Set CLOUDFLARE_ACCOUNT_ID.")
    return known.url.format(account=account)


def _build(
    model: str,
    provider: str,
    wire: Wire,
    base: SplitResult,
    url_variable: str,
    key_variable: str,
    key: str,
    environ: Mapping[str, str],
) -> Route:
    if not (key.isascii() and key.isprintable()):
        raise _not_configured(f"{key_variable} holds characters that no key has. Set it again.")
    headers = {"anthropic-version": "2023-06-01"} if wire == "anthropic" else {}
    if key:
        headers |= {"x-api-key": key} if wire == "anthropic" else {"authorization": f"Bearer {key}"}
    if login := _basic_login(base):
        headers["authorization"] = f"Basic {login}"
    endpoint = "/messages" if wire == "anthropic" else "/chat/completions"
    path = base.path.rstrip("/").removesuffix(endpoint) + endpoint
    address = f"{base.scheme}://{base.netloc.rpartition('@')[2]}{path}"
    proxy = proxy_for(base, environ)
    secrets = [key, *re.findall(r"(?i)(?:key|token|secret|sig|code)=([^&]+)", base.query)]
    for url in (base, proxy) if proxy else (base,):
        secrets += [url.password or "", unquote(url.password or url.username or ""), _basic_login(url)]
    return Route(
        model=model,
        wire_model=model.removeprefix("ollama/") if provider == "ollama" else model,
        provider=provider,
        wire=wire,
        address=address,
        url_variable=url_variable,
        key_variable=key_variable,
        url=f"{address}?{base.query}" if base.query else address,
        headers=tuple(headers.items()),
        proxy=proxy.geturl() if proxy else None,
        secrets=tuple(filter(None, secrets)),
    )


def _basic_login(url: SplitResult) -> str:
    if url.username is None:
        return ""
    return base64.b64encode(f"{unquote(url.username)}:{unquote(url.password or '')}".encode()).decode()


def proxy_for(base: SplitResult, environ: Mapping[str, str]) -> SplitResult | None:
    if _is_loopback(base.hostname or ""):
        return None
    exempt = _setting(environ, "no_proxy") or _setting(environ, "NO_PROXY")
    if proxy_bypass_environment(base.netloc.rpartition("@")[2], {"no": exempt}):
        return None
    for variable in (f"{base.scheme}_proxy", f"{base.scheme.upper()}_PROXY", "all_proxy", "ALL_PROXY"):
        if value := _setting(environ, variable):
            proxy = _parse_url(value if "://" in value else f"http://{value}", variable)
            if proxy.scheme != "http":
                raise _not_configured(f"Set {variable} to an http:// proxy, or list the host in NO_PROXY.")
            return proxy
    return None


@functools.lru_cache(maxsize=64)
def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


@functools.lru_cache(maxsize=64)
def _parse_url(text: str, variable: str) -> SplitResult:
    try:
        url = urlsplit(text)
        # An "@" after the host is the rest of a password that was not percent-encoded.
        stray_login = "@" in url.path + url.query + url.fragment
        if url.scheme in ("http", "https") and url.hostname and url.port != 0 and not stray_login:
            return url
    except ValueError:
        pass
    # The value is not shown, since it may hold a password.
    raise _not_configured(f"{variable} is not a usable URL. Set it like http://host:port/path.")


def _setting(environ: Mapping[str, str], name: str) -> str:
    return environ.get(name, "").strip()


def _not_configured(message: str) -> ModelError:
    return ModelError("not_configured", message)
