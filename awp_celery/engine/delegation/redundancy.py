"""Tells when two rounds ask for the same thing."""

import hashlib
import json
from collections.abc import Iterable

from awp_celery.runlog.events import Json


def signature(envelopes: Iterable[Json]) -> tuple[str, ...]:
    """Neither the workers' names nor their order count."""
    return tuple(sorted(map(_hash, envelopes)))


def _hash(envelope: Json) -> str:
    # All of the instructions: two that share a long preamble are still different work.
    text = " ".join(envelope["instructions"].lower().split())
    context = envelope.get("context") or envelope.get("input_context")
    if given := context or sorted(envelope.get("inherited_state_keys", ())):
        text += json.dumps(given, sort_keys=True)
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:16]
