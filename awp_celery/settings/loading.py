"""Reads the settings from the environment and the file, and says what is wrong with them."""

import difflib
import functools
import logging
import os
from typing import Any

from pydantic import ValidationError
from pydantic_core import ErrorDetails
from pydantic_settings import SettingsError

from awp_celery.definition.files.text import read_small_file, refuse_other_code_page
from awp_celery.definition.paths import MISSING, look_up
from awp_celery.definition.syntax.document import YamlMap, locate, plain
from awp_celery.definition.syntax.problems import suggest
from awp_celery.definition.syntax.yaml_reader import read_document
from awp_celery.errors import InvalidInput
from awp_celery.limits import Limits
from awp_celery.settings.sections import (
    BridgeAddress,
    Endpoint,
    McpServer,
    ModelLimit,
    ModelOverride,
    S3Access,
    TenantLimit,
    Webhook,
)
from awp_celery.settings.top_level import Settings
from awp_celery.settings.value_types import expand_home

log = logging.getLogger(__package__)

# How alike a variable's name and a setting's must be, from 0 to 1, for the one to count as a misspelling.
_NEAR_MISS = 0.88


def load_settings() -> Settings:
    """Read the settings from the environment and the file. Raises InvalidInput, naming each wrong one."""
    for name in os.environ:
        if name.startswith("AWP_"):
            _warn_if_misspelt(name)
    path = os.environ.get("AWP_CONFIG", "").strip()
    written = _read_file(path) if path else YamlMap()
    try:
        return Settings(**_without_empty(plain(written)))
    except ValidationError as error:
        lines = [_describe(found, path, written) for found in error.errors()]
        raise InvalidInput("\n".join(lines)) from None
    except SettingsError as error:
        raise InvalidInput(f"{error}. A list or map in an AWP_* variable is written as JSON.") from None


@functools.cache  # so that each name is warned of once
def _warn_if_misspelt(name: str) -> None:
    """Log a warning if a variable's name is nearly that of a setting.

    Any other unknown AWP_* variable passes in silence, because it may be AWP's own or the user's.
    """
    known = ["config", *Settings.model_fields]
    given = name.removeprefix("AWP_").lower()
    if given.partition("__")[0] in known:
        return
    known += [f"limits__{each}" for each in Limits.model_fields]
    known += [f"webhook__{each}" for each in Webhook.model_fields]
    known += [f"archive_s3__{each}" for each in S3Access.model_fields]
    close = difflib.get_close_matches(given, known, n=1, cutoff=_NEAR_MISS)
    if given == "redis":  # a likely slip, though too short to count as near
        close = ["redis_url"]
    if close:
        log.warning("%s is not a setting, and is ignored. Did you mean AWP_%s?", name, close[0].upper())


def _read_file(path: str) -> YamlMap:
    try:
        data = read_small_file(expand_home(path), Limits())
    except OSError as error:
        raise InvalidInput(
            f"Cannot read the settings file {path}: {error.strerror}. Correct or unset AWP_CONFIG."
        ) from None
    refuse_other_code_page(data, path, has_comments=True)
    # Values are read as text, like the environment's, so that a token or a port may be written without quotes.
    root, problems = read_document(data, path, Limits(), typed=False)
    if root is None or problems:
        raise InvalidInput("\n".join(map(str, problems)))
    return root


def _without_empty(values: dict[str, Any]) -> dict[str, Any]:
    """Drop the keys that were written with no value, at any depth, so that their defaults apply."""
    kept: dict[str, Any] = {}
    for key, value in values.items():
        if isinstance(value, dict):
            kept[key] = _without_empty(value)
        elif value is not None:
            kept[key] = value
    return kept


def _describe(error: ErrorDetails, path: str, written: YamlMap) -> str:
    """One line on a wrong setting. It starts with the file and line if that is where the value came from."""
    parts = [str(part) for part in error["loc"]]
    name = ".".join(parts)
    variable = "AWP_" + "__".join(parts).upper()
    place = ""
    if look_up(written, name) is not MISSING and not os.environ.get(variable):
        line, _ = locate(written, error["loc"])
        place = f"{path}:{line}: "
    if error["type"] == "extra_forbidden":
        unknown = parts[-1]
        other_keys = [key for key in _keys_at_any_depth() if key != unknown]
        remedy = suggest(unknown, other_keys, "Remove it.")
        return f"{place}There is no setting named {name}. {remedy}"
    return f"{place}Setting {name} ({variable}): {error['msg']}."


def _keys_at_any_depth() -> list[str]:
    keys: list[str] = []
    sections = (Limits, Endpoint, ModelOverride, ModelLimit, TenantLimit, Webhook, McpServer, BridgeAddress)
    for model in (Settings, S3Access, *sections):
        keys.extend(model.model_fields)
    return keys
