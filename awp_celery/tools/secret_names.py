"""Tells a secret from an ordinary setting by its name, and finds the secrets that lie inside a setting's value."""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any
from urllib.parse import unquote

# What local model servers tell their users to give as a key.
PLACEHOLDER_KEYS = ("ollama", "lm-studio", "not-needed")
# A name is matched in capitals, with `_` between its words.
_BETWEEN_WORDS = re.compile("[^A-Za-z0-9]+|(?<=[a-z])(?=[A-Z])")
_SECRET_NAME = re.compile(
    "(KEY|TOKEN)S?(?![A-Z])|SECRET|PASSW(OR)?D|PASSPHRASE|CREDENTIAL"
    "|(^|_)(AUTH|AUTHORIZATION|AUTHENTICATION|BEARER|COOKIE|JWT|SIG|SIGNATURE)$"
    r"|(^|_)(PASS|PASSCODE|PAT|PW|PWD|PSW|CREDS)\d*(_|$)|(?<!BY)(?<!COM)PASS$|(?<!OLD)PWD$"
    "|COOKIES?(_|$)(?!DOMAIN|SAME)|SESSION_?ID$|WEBHOOK(_URL)?$"
)
# These keys name a column, a project or the like, if the value reads as a name too.
_KEY_OF_DATA = re.compile(
    "(^|_)(SORT|ORDER|GROUP|PARTITION|PRIMARY|FOREIGN|UNIQUE|RANGE|ROW|INDEX|CACHE|ROUTING|PROJECT|SPACE|ISSUE)_KEYS?$"
)
_READS_AS_NAME = re.compile(
    r"([A-Z]{1,15}|[A-Za-z][a-z]{0,14}([A-Z][a-z]{1,14})*)([_.,:/-]([A-Za-z]{1,15}|\d{1,6}))*"
)
# A setting with one of these values switches something, as USE_AUTH=enabled does.
_SWITCHES = ("enable", "enabled", "disable", "disabled", "required", "optional", "always", "include")
# These say where a secret is or how it is used, as TOKEN_FILE does.
_ABOUT_A_SECRET = re.compile(
    "_(FILE|PATH|DIR|MODE|TYPE|METHOD|NAME)$|(^|_)KEY_(PREFIX|FIELD|COLUMN)$|TOKEN_(URL|URI|ENDPOINT)$|^PWD$"
)
_URL_PASSWORD = re.compile(r"://[^/\s:@]*:([^/\s]+)@")
# People leave a password's slash unescaped. On the web, digits before a slash are a port.
_URL_PASSWORD_WITH_SLASH = re.compile(
    r"(?<![\w+])(?!https?://[^/\s:@]*:\d+/)[\w+]+://[^/\s:@\[]*:([^\s@]*/[^\s@]*)@"
)
# With no scheme, as in user:password@tcp(host). Packages, images and mail addresses look the same.
_BARE_PASSWORD = re.compile(
    r"(?:^|[\s=])(?!(?:npm|jsr|github|mailto|jdbc):)[\w.-]+:(?!//)(\S+)@(?!sha256:)[\w(/]"
)
_ORACLE_PASSWORD = re.compile(r"(?:^|oracle:\w+:)\w+/([^\s@]+)@(?://|\(|[\w.-]+:\d+[:/])")
# A value in a connection string runs to the semicolon, unless it is in braces.
_CONNECTION_PASSWORD = re.compile(
    r"(?:^|;) *(?:password|pwd) *= *(?:\{(.*?)\}(?=;|$)|([^;]+))", re.IGNORECASE
)
# A shorter cookie is a preference, such as theme=light.
_COOKIE_VALUE = re.compile(r"=([^;\s]{12,})")
# A long user name with no password is a token, as in https://TOKEN@host.
_URL_TOKEN = re.compile(r"://([^/\s:@]{16,})@")
_AFTER_A_SCHEME = re.compile(r"\b(?:Bearer|Basic|Token) +([\w.~+/=-]+)", re.IGNORECASE)
_BEARER_TOKEN = re.compile(r"\bBearer +([\w.~+/=-]{16,})")
_PLACES = (
    _URL_PASSWORD,
    _URL_PASSWORD_WITH_SLASH,
    _BARE_PASSWORD,
    _ORACLE_PASSWORD,
    _URL_TOKEN,
    _BEARER_TOKEN,
)
# `name=value` or `name: value`, as in a query, a connection string, a flag or a header. Matches may overlap.
_PAIR = re.compile(
    r"""(?<![\w-])(?=([\w-]+)["']?\s*[=:]\s*("[^"]*"|'[^']*'|(?:Bearer |Basic |Token )?[^\s;&,]+))"""
)


def looks_secret(name: str, value: str) -> bool:
    """Whether a setting is a secret, going by its name."""
    words = _BETWEEN_WORDS.sub("_", name).upper()
    is_count = "TOKENS" in words and value.isdigit()
    # PWD is the shell's folder, but in a connection string it is the password.
    is_password = words == "PWD" and not value.startswith("/")
    if is_count or value in PLACEHOLDER_KEYS or value.lower() in _SWITCHES:
        return False
    if _READS_AS_NAME.fullmatch(value):
        words = _KEY_OF_DATA.sub("", words)
    return is_password or bool(_SECRET_NAME.search(words) and not _ABOUT_A_SECRET.search(words))


def secrets_in(name: str, value: str, *, declared: bool = False) -> Iterator[str]:
    """The secrets in a setting: all of its value if it is one, and each part that is one by its own name or place."""
    if declared or looks_secret(name, value):
        yield from _whole(value)
    with suppress(ValueError, RecursionError):
        if isinstance(parsed := json.loads(value), dict | list):
            yield from _in_json(name, parsed)
            return
    parts = [part for place in _PLACES for part in place.findall(value)]
    if ";" in value:
        parts += [braced or bare.strip() for braced, bare in _CONNECTION_PASSWORD.findall(value)]
    if "cookie" in name.lower() or value.lower().startswith("cookie:"):
        parts += _COOKIE_VALUE.findall(value)
    for inner_name, written in _PAIR.findall(value):
        inner_value = written.strip("\"'")
        if looks_secret(inner_name, inner_value):
            parts += _whole(inner_value)
    yield from parts
    yield from map(unquote, parts)


def _whole(secret: str) -> list[str]:
    """A secret, and the same without a scheme such as "Bearer"."""
    found = _AFTER_A_SCHEME.fullmatch(secret)
    return [secret, found[1]] if found else [secret]


def _in_json(name: str, value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield from secrets_in(name, value)
    elif isinstance(value, list):
        for item in value:
            yield from _in_json(name, item)
    elif isinstance(value, dict):
        for inner_name, item in value.items():
            yield from _in_json(inner_name, item)
