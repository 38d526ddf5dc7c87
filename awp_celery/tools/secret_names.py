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
    "|(^|_)(AUTH|AUTHORIZATION|AUTHENTICATION|BEARER|COOKIE|JWT|PASS|PAT|PWD|SIG|SIGNATURE)$"
)
# These say where a secret is or how it is used, as TOKEN_FILE does.
_ABOUT_A_SECRET = re.compile("_(FILE|PATH|DIR|MODE|TYPE|METHOD|NAME)$|TOKEN_(URL|URI|ENDPOINT)$|^PWD$")
_URL_PASSWORD = re.compile(r"://[^/\s:@]*:([^/\s]+)@")
# A long user name with no password is a token, as in https://TOKEN@host.
_URL_TOKEN = re.compile(r"://([^/\s:@]{16,})@")
_AFTER_A_SCHEME = re.compile(r"\b(?:Bearer|Basic|Token) +([\w.~+/=-]+)", re.IGNORECASE)
_BEARER_TOKEN = re.compile(r"\bBearer +([\w.~+/=-]{16,})")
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
    if is_count or value in PLACEHOLDER_KEYS:
        return False
    return is_password or bool(_SECRET_NAME.search(words) and not _ABOUT_A_SECRET.search(words))


def secrets_in(name: str, value: str, *, declared: bool = False) -> Iterator[str]:
    """The secrets in a setting: all of its value if it is one, and each part that is one by its own name or place."""
    if declared or looks_secret(name, value):
        yield from _whole(value)
    with suppress(ValueError, RecursionError):
        if isinstance(parsed := json.loads(value), dict | list):
            yield from _in_json(name, parsed)
            return
    parts = [*_URL_PASSWORD.findall(value), *_URL_TOKEN.findall(value), *_BEARER_TOKEN.findall(value)]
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
