"""Reads the URLs that an operator gives: whether one is usable, which proxy reaches it, and what secrets it holds."""

import base64
import functools
import ipaddress
import re
from collections.abc import Mapping
from urllib.parse import SplitResult, unquote, urlsplit
from urllib.request import proxy_bypass_environment  # type: ignore[attr-defined]

from awp_celery.llm.types import ModelError

_SECRET_IN_QUERY = r"(?i)(?:key|token|secret|sig|code)=([^&]+)"


def secrets_of(key: str, base: SplitResult, proxy: SplitResult | None) -> tuple[str, ...]:
    """The key and the credentials in the two URLs, in each form in which a server might echo them."""
    secrets = [key, *re.findall(_SECRET_IN_QUERY, base.query)]
    urls = [base, proxy] if proxy else [base]
    for url in urls:
        secrets.append(url.password or "")
        secrets.append(unquote(url.password or url.username or ""))
        secrets.append(basic_login(url))
    return tuple(secret for secret in secrets if secret)


def basic_login(url: SplitResult) -> str:
    """The URL's user and password as HTTP's basic authentication encodes them, or "" if it has none."""
    if url.username is None:
        return ""
    user = unquote(url.username)
    password = unquote(url.password or "")
    return base64.b64encode(f"{user}:{password}".encode()).decode()


def host_and_port(url: SplitResult) -> str:
    return url.netloc.rpartition("@")[2]


def proxy_for(base: SplitResult, environ: Mapping[str, str]) -> SplitResult | None:
    """The proxy that the usual variables name for a URL, or None if it is to be reached directly."""
    if is_loopback(base.hostname or ""):
        return None
    exempt = value_of(environ, "no_proxy") or value_of(environ, "NO_PROXY")
    if proxy_bypass_environment(host_and_port(base), {"no": exempt}):
        return None
    for variable in (f"{base.scheme}_proxy", f"{base.scheme.upper()}_PROXY", "all_proxy", "ALL_PROXY"):
        value = value_of(environ, variable)
        if not value:
            continue
        if "://" not in value:
            value = f"http://{value}"
        proxy = parse_url(value, variable)
        if proxy.scheme != "http":
            raise ModelError(
                "not_configured", f"Set {variable} to an http:// proxy, or list the host in NO_PROXY."
            )
        return proxy
    return None


@functools.lru_cache(maxsize=64)
def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


@functools.lru_cache(maxsize=64)
def parse_url(text: str, variable: str) -> SplitResult:
    """Parse the value of `variable` as an HTTP URL, or raise a ModelError that names the variable."""
    try:
        url = urlsplit(text)
        # An "@" after the host is the rest of a password that was not percent-encoded.
        stray_login = "@" in url.path + url.query + url.fragment
        is_http = url.scheme in ("http", "https")
        if is_http and url.hostname and url.port != 0 and not stray_login:
            return url
    except ValueError:
        pass
    # The value is not shown, since it may hold a password.
    raise ModelError("not_configured", f"{variable} is not a usable URL. Set it like http://host:port/path.")


def value_of(environ: Mapping[str, str], name: str) -> str:
    return environ.get(name, "").strip()
