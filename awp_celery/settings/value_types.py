"""The types of values that several settings share, and how each is read from text."""

import os
from pathlib import Path
from typing import Annotated, Literal

from pydantic import AfterValidator, BeforeValidator
from pydantic_settings import NoDecode

from awp_celery.definition.models.section import Choice


def expand_home(path: str | os.PathLike[str]) -> Path:
    """The path, with a leading `~` replaced by the home folder.

    Like a shell, and unlike pathlib, this leaves the `~name` of an unknown user as it is.
    """
    return Path(os.path.expanduser(path))  # noqa: PTH111


def _split_commas(value: object) -> object:
    """Read text as a list, whether it is written `a, b` or `["a", "b"]`."""
    if not isinstance(value, str):
        return value
    return [item.strip(" \r\n\"'[]") for item in value.split(",")]


def stripped(value: object) -> object:
    return value.strip() if isinstance(value, str) else value


Listed = Annotated[tuple[str, ...], NoDecode, BeforeValidator(_split_commas)]
LocalPath = Annotated[Path, BeforeValidator(stripped), AfterValidator(expand_home)]
WireName = Annotated[Literal["chat", "responses", "messages"], Choice]
