"""What AWP_REDIS_URL means. The store, the broker and the chord backend all connect from this one reading."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal
from urllib.parse import SplitResult, unquote, urlsplit

from awp_celery.errors import InvalidInput

Kind = Literal["tcp", "unix", "sentinel"]

# Each with its kind, and whether it means TLS.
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


@dataclass(frozen=True, slots=True)
class Login:
    username: str | None = None
    password: str | None = field(default=None, repr=False)


@dataclass(frozen=True, slots=True)
class Address:
    kind: Kind
    hosts: tuple[tuple[str, int], ...]  # the server, or its Sentinels
    socket_path: str
    db: int
    login: Login
    tls: dict[str, Any]  # redis-py's ssl_* keywords; empty without TLS
    master_name: str
    sentinel_login: Login
    shown: str  # holds no password


def parse_address(url: str) -> Address:
    try:
        return _parse(url)
    except (KeyError, ValueError):  # neither the error nor the URL is shown: both may hold the password
        raise InvalidInput(
            "AWP_REDIS_URL is not usable.",
            remedy="It looks like redis://:password@localhost:6379/0, or starts with "
            "rediss://, unix://, sentinel:// or sentinels://. Check its options, and write / # ? in a password "
            "as %2F %23 %3F.",
        ) from None


def _parse(url: str) -> Address:
    # Celery lists Sentinels as whole URLs. They differ only in their hosts.
    each = [urlsplit(one) for one in re.split(r";(?=sentinels?://)", url.strip())]
    parts = each[-1]
    kind, secure = _SCHEMES[parts.scheme]
    if any(one.fragment or (one.netloc and "@" in one.path + one.query.partition("=")[0]) for one in each):
        raise ValueError("part of the password would be taken for the host")
    options = _options("&".join(one.query for one in each), kind, secure)
    places = ",".join(one.netloc.rpartition("@")[2] for one in each)
    hosts = () if kind == "unix" else tuple(_host(place, kind) for place in places.split(","))
    if (kind == "tcp" and len(hosts) > 1) or (kind == "unix" and (places or not parts.path)):
        raise ValueError("only Sentinels come in lists, and a socket has a path and no host")
    if kind == "sentinel" and not options.get("master_name"):
        raise InvalidInput(
            "AWP_REDIS_URL names Sentinels but not what they watch.", remedy="Add ?master_name=NAME."
        )
    in_path = "" if kind == "unix" else parts.path.strip("/")
    db = int(options.get("db") or options.get("virtual_host") or in_path or 0)
    if db < 0:
        raise ValueError("no such database")
    return Address(
        kind=kind,
        hosts=hosts,
        socket_path=unquote(parts.path) if kind == "unix" else "",
        db=db,
        login=_login(each[0], options),
        tls=_tls(options) if secure else {},
        master_name=options.get("master_name", ""),
        sentinel_login=Login(options.get("sentinel_username"), options.get("sentinel_password")),
        shown=f"{parts.scheme}://{places}{parts.path}",
    )


def _options(query: str, kind: Kind, secure: bool) -> dict[str, str]:
    # Not parse_qs, which would turn the + of a password into a space.
    pairs = (pair.split("=", 1) for pair in query.split("&") if pair)
    options = {name: unquote(value) for name, value in pairs}
    if not secure and options.keys() & _TLS_OPTIONS:
        raise InvalidInput(
            "AWP_REDIS_URL has ssl_ options but no TLS.", remedy="Start it with rediss:// or sentinels://."
        )
    if options.keys() - {*_COMMON_OPTIONS, *_TLS_OPTIONS, *(_SENTINEL_OPTIONS if kind == "sentinel" else ())}:
        raise ValueError("unknown option")
    return options


def _host(place: str, kind: Kind) -> tuple[str, int]:
    parts = urlsplit(f"//{place}")
    return parts.hostname or "localhost", parts.port or (26379 if kind == "sentinel" else 6379)


def _login(parts: SplitResult, options: dict[str, str]) -> Login:
    return Login(
        unquote(parts.username or "") or options.get("username"),
        unquote(parts.password or "") or options.get("password"),
    )


def _tls(options: dict[str, str]) -> dict[str, Any]:
    """Left to themselves, kombu checks no certificate and Celery's backend refuses to start."""
    files = {name: options[name] for name in _TLS_FILES if name in options}
    for name, path in files.items():
        try:
            Path(path).open("rb").close()
        except OSError as error:
            raise InvalidInput(
                f"Cannot read the file that {name} names in AWP_REDIS_URL: {error.strerror}.",
                remedy="Correct its path.",
            ) from None
    wanted = options.get("ssl_cert_reqs", "required").lower().removeprefix("cert_")
    if wanted not in ("required", "optional", "none") or (
        "ssl_keyfile" in files and "ssl_certfile" not in files
    ):
        raise ValueError("not a TLS setup")
    by_name = _TRUTHS[options.get("ssl_check_hostname", "true").lower()]
    return {**files, "ssl_cert_reqs": wanted, "ssl_check_hostname": by_name and wanted != "none"}
