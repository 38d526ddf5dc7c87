"""The signal that answers a tool call's request for approval."""

import hashlib
import re
from typing import Any

APPROVAL_PREFIX = "approve:"
_DIGEST_CHARS = 10
_SIGNAL_OF_A_CALL = re.compile(rf"{APPROVAL_PREFIX}[0-9a-f]{{{_DIGEST_CHARS}}}")


def signal_of_call(run_id: str, call_id: str) -> str:
    """The name of the signal that decides on this one call. Every replay makes the same name."""
    digest = hashlib.sha256(f"{run_id}|{call_id}".encode()).hexdigest()
    return f"{APPROVAL_PREFIX}{digest[:_DIGEST_CHARS]}"


def decides_a_call(signal: str) -> bool:
    """Whether the name is one that `signal_of_call` makes. Only its first answer counts."""
    return bool(_SIGNAL_OF_A_CALL.fullmatch(signal))


def approves(payload: Any) -> bool:
    """Whether a signal's payload is a plain yes: nothing at all, `true`, or an object with `approved: true`."""
    if isinstance(payload, dict):
        return payload.get("approved") is True
    return payload is None or payload is True
