"""The signal that answers a tool call's request for approval."""

from typing import Any

APPROVAL_PREFIX = "approve:"


def approves(payload: Any) -> bool:
    """Whether a signal's payload is a plain yes: nothing at all, `true`, or an object with `approved: true`."""
    if isinstance(payload, dict):
        return payload.get("approved") is True
    return payload is None or payload is True
