"""JSON replies, and which status each error gets."""

import json
from dataclasses import asdict, dataclass
from datetime import datetime
from typing import Any

from fastapi import Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse

from awp_celery.errors import InvalidInput, LimitExceeded, NewerFormat, RunIdTaken, UnknownRun

# The first kind that fits an error gives its status. Any other error is the server's, and gets 503.
_STATUSES = (
    (UnknownRun, 404),
    (LimitExceeded, 413),
    (RunIdTaken, 409),
    (InvalidInput, 422),
    (NewerFormat, 409),
)
_SHOWN_PROBLEMS = 10


@dataclass(frozen=True)
class Problem:
    detail: str
    """The cause of the error, and its remedy."""


def as_json(value: object) -> str:
    """JSON text, with dataclasses and times. It is ASCII, because a model's text may hold half of a surrogate pair."""
    return json.dumps(value, default=_encodable)


def _encodable(value: Any) -> object:
    if isinstance(value, datetime):
        return value.isoformat()
    return asdict(value)


class Reply(JSONResponse):
    def render(self, content: Any) -> bytes:
        return as_json(content).encode()


async def explain(request: Request, error: Exception) -> Reply:
    """The reply to a request that raised one of our errors, or did not fit its route's schema."""
    if isinstance(error, RequestValidationError):
        sentences = []
        for problem in error.errors()[:_SHOWN_PROBLEMS]:
            place = ".".join(map(str, problem["loc"]))
            sentences.append(f"{place}: {problem['msg']}.")
        return Reply(Problem(" ".join(sentences)), 422)
    return Reply(Problem(str(error)), _status_of(error))


def _status_of(error: Exception) -> int:
    for kind, status in _STATUSES:
        if isinstance(error, kind):
            return status
    return 503
