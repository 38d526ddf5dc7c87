"""A tool call that fails is a result for the agent to read, not a failure of its step."""

from typing import Any


class ToolError(Exception):
    """`status` is HTTP-like: 400 bad argument, 403 denied, 404, 408 timeout, 413, 500, 502, 503 not set up."""

    def __init__(self, status: int, message: str, data: Any = None) -> None:
        super().__init__(message)
        self.status = status
        self.message = message
        self.data = data
