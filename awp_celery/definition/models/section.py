"""The base of every model of an AWP file, and the value types they share.

Models mirror the reference runtime's key paths. `dialects` moves other spellings there first.
"""

import re
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field


class Section(BaseModel):
    """One map in an AWP file. `model_fields_set` holds the keys that the author wrote."""

    model_config = ConfigDict(frozen=True, coerce_numbers_to_str=True, allow_inf_nan=False, defer_build=True)


def as_choice(value: object) -> object:
    """Bring a choice to its one spelling, since `Ready-Queue` and `ready queue` can only mean `ready_queue`."""
    if not isinstance(value, str):
        return value
    return re.sub(r"[-\s]+", "_", value.strip().lower())


def as_names(value: object) -> list[object]:
    """Read a list of names, which may also be written as one name, or as `a, b` without brackets."""
    if isinstance(value, str) and re.fullmatch(r"[\w.*:/\\-]+(?: *, *[\w.*:/\\-]+)+", value):
        return [name.strip() for name in value.split(",")]
    return _as_list(value)


def _as_list(value: object) -> list[object]:
    return list(value) if isinstance(value, list | tuple) else [value]


def _as_text(value: object) -> object:
    return str(value).lower() if isinstance(value, bool) else value


def _as_version(value: object) -> object:
    """Read `1`, `1.2` and `v1.2.0` as versions of three numbers."""
    text = str(value).strip().removeprefix("v")
    if re.fullmatch(r"\d+(\.\d+)?", text):
        missing_numbers = 2 - text.count(".")
        return text + ".0" * missing_numbers
    return text if isinstance(value, str) else value


def _as_path(value: object) -> object:
    return value.strip().replace("\\", "/") if isinstance(value, str) else value


def _refuse_boolean(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError("should be a number")
    return value


def _check_queue_name(name: str) -> str:
    # A queue is a Redis key. With no colon, it cannot be one of ours.
    if not re.fullmatch(r"[A-Za-z0-9][\w.-]{0,99}", name, re.ASCII) or name.startswith("unacked"):
        raise ValueError(
            "should be a queue's name, of letters, digits, `.`, `_` and `-`, and not Celery's `unacked`"
        )
    return name


Choice = BeforeValidator(as_choice)
_Numeric = BeforeValidator(_refuse_boolean)

# Both of these take one value in place of a list, but only `Names` splits it at commas.
Names = Annotated[tuple[str, ...], BeforeValidator(as_names)]
Texts = Annotated[tuple[str, ...], BeforeValidator(_as_list)]
Version = Annotated[str, BeforeValidator(_as_version)]
FilePath = Annotated[str, BeforeValidator(_as_path)]
FilePaths = Annotated[tuple[FilePath, ...], BeforeValidator(as_names)]
Count = Annotated[int, Field(ge=0), _Numeric]
PositiveCount = Annotated[int, Field(gt=0), _Numeric]
Amount = Annotated[float, Field(ge=0), _Numeric]
Seconds = Annotated[float, Field(gt=0), _Numeric]
Fraction = Annotated[float, Field(ge=0, le=1), _Numeric]
QueueName = Annotated[str, AfterValidator(_check_queue_name)]
Variables = dict[str, Annotated[str, BeforeValidator(_as_text)]]  # of an environment
Values = dict[str, Any]  # a map whose keys and values are the author's own
