"""A tool call that fails is a result for the agent to read, not a failure of its step."""

from typing import Any


class ToolError(Exception):
    """A tool raises this to give the agent a result with an error.

    `status` is like a status of HTTP: 400 bad argument, 403 denied, 404 not found, 408 timed out, 413 too large,
    500 failed, 502 a remote server failed, 503 not set up. `data` becomes the result's data.
    """

    def __init__(self, status: int, message: str, data: Any = None) -> None:
        super().__init__(message)
        self.status = status
        self.message = message
        self.data = data
