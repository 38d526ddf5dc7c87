"""The stored shape of a digest, which sums up a manager's rounds so far and is named by its content."""

from typing import TypedDict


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

    sha: str
    digest: Digest
