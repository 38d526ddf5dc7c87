"""The stored shape of a digest, which sums up a manager's rounds so far and is named by its content."""

import hashlib
import json
from typing import TypedDict

# How many characters of a digest's SHA a prompt shows. That many are enough to fetch it.
SHORT_SHA = 12


class Digest(TypedDict):
    # The start of the run's task.
    goal: str
    # The summaries of results that were given with high confidence.
    key_facts: list[str]
    # What the last round left open.
    open_questions: list[str]
    # The mean confidence of each of the latest rounds, oldest first.
    confidence_trend: list[float]
    # The SHAs of the digests of the submanagers that have run.
    child_digest_hashes: list[str]
    # The turn of the last round.
    iteration: int
    run_id: str


class DigestMade(TypedDict):
    """The data of `digest.made`."""

    # The SHA-256 by which the summary can be fetched.
    sha: str
    # The summary, with the `goal`, the `key_facts`, the `open_questions` and the `confidence_trend`.
    digest: Digest


def sha_of(value: object) -> str:
    """The SHA-256 of a JSON value, whatever the order of its keys."""
    return hashlib.sha256(json.dumps(value, sort_keys=True, separators=(",", ":")).encode()).hexdigest()
