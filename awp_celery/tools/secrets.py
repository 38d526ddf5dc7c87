"""Secrets come from the worker's own files and environment, and are taken out of whatever is stored."""

import functools
import json
import os
import re
from collections.abc import Collection, Iterable, Mapping
from io import StringIO
from pathlib import Path
from typing import Any
from urllib.parse import quote, quote_plus

from dotenv import dotenv_values
from dotenv.parser import parse_stream

from awp_celery.definition.files.text import decode, read_small_file, refuse_other_code_page
from awp_celery.definition.syntax.yaml_reader import read_document
from awp_celery.errors import InvalidInput
from awp_celery.limits import Limits
from awp_celery.llm.routing import KEY_VARIABLES
from awp_celery.tools.secret_names import PLACEHOLDER_KEYS, looks_secret

_MASK = "[redacted]"
# The `note` of a result in which something was masked.
MASKED_NOTE = f"A secret in this result was replaced by {_MASK}."
# Masking a shorter value would mangle ordinary text.
_SHORTEST = 6
# The environment is full of values that nobody filed as secrets, such as POSTGRES_PASSWORD=postgres.
_SHORTEST_UNDECLARED = 16
_SECRET_VARIABLE = re.compile("(KEY|TOKEN|SECRET|PASSWORD)$", re.IGNORECASE)
# The YAML reader's messages that start like this quote no value from the file.
_SAFE_CAUSES = ("This line ", "The key ", "In double quotes")
_FROM_ENVIRONMENT = re.compile(r"\{\{\s*env\.(\w+)\s*\}\}")


def _is_secret_variable(name: str, value: str, key_variables: Collection[str]) -> bool:
    """Whether a variable of the environment is to be masked even if no tool asks for it."""
    if name in key_variables and value not in PLACEHOLDER_KEYS:
        return True
    return bool(_SECRET_VARIABLE.search(name)) and len(value) >= _SHORTEST_UNDECLARED


def _secrets_in_environment(key_variables: Collection[str]) -> tuple[str, ...]:
    """The values of the environment as it is now that are to be masked."""
    # Going through `os.environ` decodes every name, so its undecoded table is read where Python has one.
    variables = getattr(os.environ, "_data", os.environ)
    return _secrets_among(tuple(variables.copy().items()), tuple(key_variables))


@functools.lru_cache(maxsize=8)
def _secrets_among(
    variables: tuple[tuple[str | bytes, str | bytes], ...], key_variables: tuple[str, ...]
) -> tuple[str, ...]:
    """Every step asks, and the environment seldom changes."""
    decoded = {os.fsdecode(name): os.fsdecode(value) for name, value in variables}
    return tuple(value for name, value in decoded.items() if _is_secret_variable(name, value, key_variables))


@functools.lru_cache(maxsize=256)
def _forms(secret: str) -> frozenset[str]:
    """A secret as it is, and as it looks inside JSON text, a URL or a `repr`."""
    as_bytes = secret.encode(errors="replace")
    in_json = {json.dumps(secret, ensure_ascii=is_ascii)[1:-1] for is_ascii in (True, False)}
    # A `repr` escapes a single quote only if the text around it has a double one.
    in_repr = {repr(secret)[1:-1], repr(f'"{secret}')[2:-1], repr(as_bytes)[2:-1]}
    return frozenset({secret, quote(as_bytes, safe=""), quote_plus(as_bytes), *in_json, *in_repr})


def masked_in(place: str) -> str:
    """The sentence that says that something was masked in a place, such as "the file notes.md"."""
    return f"A secret was replaced by {_MASK} in {place}."


def could_be_masked(text: str, stored: str) -> bool:
    """Whether `stored` has masks, and is otherwise the same as `text`."""
    if _MASK not in stored:
        return False
    first, *middle, last = stored.split(_MASK)
    position = len(first)
    for piece in middle:
        found = text.find(piece, position)
        if found < 0:
            return False
        position = found + len(piece)
    return text.startswith(first) and text[position:].endswith(last)


def unmasked(stored: str, text: str) -> str | None:
    """`stored` with its secrets, if it is a masked copy of `text`. It may go on with a block that `text` lacks."""
    if _MASK not in stored:
        return None
    end = len(stored)
    while end > stored.find(_MASK):
        if could_be_masked(text, stored[:end]):
            return text + stored[end:]
        end = stored.rfind("\n\n## ", 0, end)
    return None


class Secrets:
    """The secrets that one attempt can give to its tools, and the values that it must mask."""

    def __init__(
        self, files: Iterable[Path], limits: Limits, key_variables: Collection[str] = KEY_VARIABLES
    ) -> None:
        """Each file has the form of `.env` or of `secrets.yaml`. A later one wins, and all win over the environment.

        `key_variables` name the keys of model providers, which are masked whatever they look like.
        """
        self._filed: dict[str, str] = {}
        for path in files:
            self._filed |= read_secrets(path, limits)
        self._masked: list[str] = []
        self._explanations: dict[str, str] = {}
        # The explanations of the secrets that `redact` has met so far.
        self.explained: list[str] = []
        self.mask(value for name, value in self._filed.items() if looks_secret(name, value))
        # A workflow's `agent.py` sees the environment, and could put a value of it into its result.
        self.mask(_secrets_in_environment(key_variables))

    def pick(self, names: Iterable[str]) -> dict[str, str]:
        """The values of those of the named secrets that are set. They are masked from now on.

        Our own settings, which hold Redis's password, are never given out.
        """
        picked = {}
        for name in names:
            value = self._filed.get(name) or os.environ.get(name)
            if value and not name.startswith("AWP_"):
                picked[name] = value
        self.mask(picked.values())
        return picked

    def value(self, name: str) -> str | None:
        """The value of a variable that need not be a secret. Unlike `pick`, this does not start to mask it."""
        return self._filed.get(name, os.environ.get(name))

    def mask(self, values: Iterable[str], explanation: str = "") -> None:
        """Have `redact` mask these values. `explanation` tells an operator why, where that was only a guess."""
        forms = {form for value in values if len(value) >= _SHORTEST for form in _forms(value)}
        if explanation:
            self._explanations |= dict.fromkeys(forms, explanation)
        # The longest go first, since one secret may hold another.
        self._masked = sorted(forms.union(self._masked), key=len, reverse=True)

    @property
    def masked_values(self) -> list[str]:
        """Every text that `redact` masks, the longest first."""
        return list(self._masked)

    def are_in(self, value: Any) -> bool:
        """Whether `redact` would mask something in text or JSON."""
        if isinstance(value, Mapping):
            return any(map(self.are_in, value.items()))
        if isinstance(value, list | tuple):
            return any(map(self.are_in, value))
        return isinstance(value, str) and any(secret in value for secret in self._masked)

    def redact(self, value: Any) -> Any:
        """A copy of text, bytes or JSON without the values of secrets."""
        if isinstance(value, str):
            for secret in self._masked:
                if secret in value:
                    value = value.replace(secret, _MASK)
                    self._explain(secret)
        elif value is None or isinstance(value, int):
            return value
        elif isinstance(value, bytes):
            for secret in self._masked:
                if os.fsencode(secret) in value:
                    value = value.replace(os.fsencode(secret), _MASK.encode())
                    self._explain(secret)
        elif isinstance(value, dict | Mapping):  # A dict is much quicker to tell.
            return {self.redact(name): self.redact(item) for name, item in value.items()}
        elif isinstance(value, list | tuple):
            return [self.redact(item) for item in value]
        return value

    def _explain(self, secret: str) -> None:
        explanation = self._explanations.get(secret)
        if explanation and explanation not in self.explained:
            self.explained.append(explanation)


def read_secrets(path: Path, limits: Limits) -> dict[str, str]:
    """The secrets in a file, by name. Raises InvalidInput, with a message that quotes none of them."""
    try:
        data = read_small_file(path, limits)
    except OSError as error:
        raise InvalidInput(
            f"Cannot read the secrets in {path}: {error.strerror}. Correct AWP_SECRETS_FILE."
        ) from None
    refuse_other_code_page(data, str(path), has_comments=True)
    if path.suffix.lower() in (".yaml", ".yml"):
        return _from_yaml(data, path, limits)
    return _from_env(data, path)


def _from_env(data: bytes, path: Path) -> dict[str, str]:
    text = decode(data)
    for entry in parse_stream(StringIO(text)):
        if entry.error:  # python-dotenv would skip it.
            written = entry.original.string
            leading_space = written[: -len(written.lstrip())]
            line = entry.original.line + leading_space.count("\n")
            raise InvalidInput(f"{path} has no NAME=value at line {line}. Write it so, and close any quote.")
    return {name: value for name, value in dotenv_values(stream=StringIO(text)).items() if value}


def _from_yaml(data: bytes, path: Path, limits: Limits) -> dict[str, str]:
    root, problems = read_document(data, str(path), limits, typed=False)
    if problems:
        first = problems[0]
        told = "Quote each value."
        if first.message.startswith(_SAFE_CAUSES):
            told = f"{first.message} {first.remedy}"
        raise InvalidInput(f"{path} is not valid YAML at line {first.line}. {told}")
    if not root:
        return {}
    if "secrets" not in root:
        raise InvalidInput(
            f"{path} has no `secrets:` key. Add one, and indent the names and values under it."
        )
    listed = root.get("secrets") or {}
    if not isinstance(listed, dict) or any(isinstance(value, dict | list) for value in listed.values()):
        raise InvalidInput(
            f"{path} is not YAML with names and values under `secrets:`. Correct it, and quote each value."
        )

    def from_environment(found: re.Match[str]) -> str:
        if found[1] not in os.environ:
            raise InvalidInput(
                f"{path} takes a secret from {found[1]}, which is not set. Set it for the worker."
            )
        return os.environ[found[1]]

    return {
        name: _FROM_ENVIRONMENT.sub(from_environment, value)
        for name, value in listed.items()
        if value not in (None, "")
    }
