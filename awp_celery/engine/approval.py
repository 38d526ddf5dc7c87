"""The signal that answers a tool call's request for approval."""

from typing import Any

APPROVAL_PREFIX = "approve:"


def approves(payload: Any) -> bool:
    """Only a plain yes does."""
    return (
        payload is None or payload is True or (isinstance(payload, dict) and payload.get("approved") is True)
    )
