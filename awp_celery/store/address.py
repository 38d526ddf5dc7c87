"""What AWP_REDIS_URL means. The store, the broker and the chord backend all connect from this one reading."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal
from urllib.parse import SplitResult, unquote, urlsplit

from awp_celery.errors import InvalidInput

Kind = Literal["tcp", "unix", "sentinel"]

# For each scheme: the kind of address, and whether it means TLS.
_SCHEMES: dict[str, tuple[Kind, bool]] = {
    "redis": ("tcp", False),
    "rediss": ("tcp", True),
    "unix": ("unix", False),
    "redis+socket": ("unix", False),
    "sentinel": ("sentinel", False),
    "sentinels": ("sentinel", True),
}
_TLS_FILES = ("ssl_ca_certs", "ssl_certfile", "ssl_keyfile")
_TLS_OPTIONS = (*_TLS_FILES, "ssl_cert_reqs", "ssl_check_hostname")
_SENTINEL_OPTIONS = ("master_name", "sentinel_username", "sentinel_password")
_COMMON_OPTIONS = ("db", "virtual_host", "username", "password")
_TRUTHS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
_REDIS_PORT = 6379
_SENTINEL_PORT = 26379


@dataclass(frozen=True, slots=True)
class Login:
    username: str | None = None
    password: str | None = field(default=None, repr=False)


@dataclass(frozen=True, slots=True)
class RedisAddress:
    """Where Redis is, and how to log in to it."""

    kind: Kind
    # The host and port of the server, or of each of its Sentinels. A socket has none.
    hosts: tuple[tuple[str, int], ...]
    socket_path: str
    db: int
    login: Login
    # redis-py's ssl_* keywords. This is empty without TLS.
    tls: dict[str, str | bool]
    master_name: str
    sentinel_login: Login
    # The address as messages show it, with no password.
    shown: str


def parse_address(url: str) -> RedisAddress:
    try:
        return _parse(url)
    except (KeyError, ValueError):  # Neither the error nor the URL is shown: both may hold the password.
        raise InvalidInput(
            "AWP_REDIS_URL is not usable.",
            remedy="It looks like redis://:password@localhost:6379/0, or starts with "
            "rediss://, unix://, sentinel:// or sentinels://. Check its options, and write / # ? in a password "
            "as %2F %23 %3F.",
        ) from None


def _parse(url: str) -> RedisAddress:
    # Celery lists Sentinels as whole URLs. They differ only in their hosts.
    urls = [urlsplit(one) for one in re.split(r";(?=sentinels?://)", url.strip())]
    last = urls[-1]
    kind, secure = _SCHEMES[last.scheme]
    if any(map(_has_unescaped_password, urls)):
        raise ValueError("part of the password would be taken for the host")
    options = _options("&".join(one.query for one in urls), kind, secure)
    places = ",".join(one.netloc.rpartition("@")[2] for one in urls)
    hosts = _hosts(places, kind)

    if kind == "unix":
        if places or not last.path:
            raise ValueError("a socket has a path and no host")
        socket_path = unquote(last.path)
        db_in_path = ""
    else:
        socket_path = ""
        db_in_path = last.path.strip("/")
    if kind == "sentinel" and not options.get("master_name"):
        raise InvalidInput(
            "AWP_REDIS_URL names Sentinels but not what they watch.", remedy="Add ?master_name=NAME."
        )
    db = int(options.get("db") or options.get("virtual_host") or db_in_path or 0)
    if db < 0:
        raise ValueError("no such database")

    return RedisAddress(
        kind=kind,
        hosts=hosts,
        socket_path=socket_path,
        db=db,
        login=_login(urls[0], options),
        tls=_tls(options) if secure else {},
        master_name=options.get("master_name", ""),
        sentinel_login=Login(options.get("sentinel_username"), options.get("sentinel_password")),
        shown=f"{last.scheme}://{places}{last.path}",
    )


def _has_unescaped_password(url: SplitResult) -> bool:
    """Whether a /, # or ? in the password has ended the URL's host part early, and left the @ behind it."""
    if url.fragment:
        return True
    first_option_name = url.query.partition("=")[0]
    return bool(url.netloc) and "@" in url.path + first_option_name


def _options(query: str, kind: Kind, secure: bool) -> dict[str, str]:
    # Not parse_qs, which would turn the + of a password into a space.
    pairs = (pair.split("=", 1) for pair in query.split("&") if pair)
    options = {name: unquote(value) for name, value in pairs}
    if not secure and options.keys() & _TLS_OPTIONS:
        raise InvalidInput(
            "AWP_REDIS_URL has ssl_ options but no TLS.", remedy="Start it with rediss:// or sentinels://."
        )
    known = {*_COMMON_OPTIONS, *_TLS_OPTIONS}
    if kind == "sentinel":
        known.update(_SENTINEL_OPTIONS)
    if options.keys() - known:
        raise ValueError("unknown option")
    return options


def _hosts(places: str, kind: Kind) -> tuple[tuple[str, int], ...]:
    """The host and port of each of `places`, which have commas between them."""
    if kind == "unix":
        return ()
    default_port = _SENTINEL_PORT if kind == "sentinel" else _REDIS_PORT
    hosts = []
    for place in places.split(","):
        parts = urlsplit(f"//{place}")
        hosts.append((parts.hostname or "localhost", parts.port or default_port))
    if kind == "tcp" and len(hosts) > 1:
        raise ValueError("only Sentinels come in lists")
    return tuple(hosts)


def _login(parts: SplitResult, options: dict[str, str]) -> Login:
    return Login(
        unquote(parts.username or "") or options.get("username"),
        unquote(parts.password or "") or options.get("password"),
    )


def _tls(options: dict[str, str]) -> dict[str, str | bool]:
    """The TLS keywords, with the checks always spelled out.

    Left to themselves, kombu checks no certificate and Celery's backend refuses to start.
    """
    files = {name: options[name] for name in _TLS_FILES if name in options}
    for name, path in files.items():
        try:
            Path(path).open("rb").close()
        except OSError as error:
            raise InvalidInput(
                f"Cannot read the file that {name} names in AWP_REDIS_URL: {error.strerror}.",
                remedy="Correct its path.",
            ) from None
    cert_reqs = options.get("ssl_cert_reqs", "required").lower().removeprefix("cert_")
    if cert_reqs not in ("required", "optional", "none"):
        raise ValueError("unknown ssl_cert_reqs")
    if "ssl_keyfile" in files and "ssl_certfile" not in files:
        raise ValueError("a key needs its certificate")
    checks_hostname = _TRUTHS[options.get("ssl_check_hostname", "true").lower()]
    return {
        **files,
        "ssl_cert_reqs": cert_reqs,
        "ssl_check_hostname": checks_hostname and cert_reqs != "none",
    }
