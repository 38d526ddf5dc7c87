"""JSON replies, and which status each error gets."""

import json
from dataclasses import asdict, dataclass
from datetime import datetime
from typing import Any

from fastapi import Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse

from awp_celery.errors import InvalidInput, LimitExceeded, NewerFormat, RunIdTaken, UnknownRun

_STATUSES = (
    (UnknownRun, 404),
    (LimitExceeded, 413),
    (RunIdTaken, 409),
    (InvalidInput, 422),
    (NewerFormat, 409),
)


@dataclass(frozen=True)
class Problem:
    detail: str


def as_json(value: Any) -> str:
    """In ASCII, because a model's text may hold half of a surrogate pair."""
    return json.dumps(
        value, default=lambda each: each.isoformat() if isinstance(each, datetime) else asdict(each)
    )


class Reply(JSONResponse):
    def render(self, content: Any) -> bytes:
        return as_json(content).encode()


async def explain(request: Request, error: Exception) -> Reply:
    if isinstance(error, RequestValidationError):
        found = [f"{'.'.join(map(str, each['loc']))}: {each['msg']}." for each in error.errors()[:10]]
        return Reply(Problem(" ".join(found)), 422)
    return Reply(
        Problem(str(error)), next((code for kind, code in _STATUSES if isinstance(error, kind)), 503)
    )
