"""What is worth keeping from a run, and how the next run is told of it.

An *antipattern* is one line about a delegation that went wrong. Its signature comes from what was asked, and not from
who was asked, so the same mistake is kept once.
"""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

from awp_celery.engine.delegation.memory.digests import confidence_of, one_line, short_key
from awp_celery.json_object import Json
from awp_celery.runlog.artifacts import ARTIFACTS, PATTERN_LIBRARY
from awp_celery.runlog.digests import Digest
from awp_celery.runlog.loop_inputs import Envelope
from awp_celery.runlog.loop_outputs import CurationCounts

NOTHING_CURATED = CurationCounts(tools_added=0, tools_versioned=0, facts_added=0, antipatterns_added=0)
_LOW_CONFIDENCE = 0.3
_ROUNDS_FOR_LASTING_FACT = 2
_COMPARED_CHARS = 500
_QUOTED_CHARS = 100
_MOST_QUOTED = 3
_PRIMING_CHARS = 3000
_TITLES = {"fact": "Facts:", "antipattern": "What went wrong:"}
_TOOLS_TITLE = ARTIFACTS[PATTERN_LIBRARY].built_in


def lasting_facts(digests: Iterable[Digest]) -> list[str]:
    """The facts that are in the digests of more than one round."""
    # A round that a `retry` finished has two digests, which count as one.
    sightings: set[tuple[str, int, str]] = set()
    for digest in digests:
        sightings.update((digest["run_id"], digest["iteration"], fact) for fact in digest["key_facts"])
    counts = Counter(fact for _, _, fact in sightings)
    return sorted(fact for fact, count in counts.items() if count >= _ROUNDS_FOR_LASTING_FACT)


def failures(envelopes: Iterable[Envelope], results: Mapping[str, Json]) -> dict[str, str]:
    """By signature: an antipattern for each delegation that failed or had a low confidence."""
    antipatterns: dict[str, str] = {}
    for envelope in envelopes:
        result = results.get(envelope["worker_id"])
        if result is None:
            continue
        if error := result.get("error"):
            antipatterns |= _antipattern("Failed", [envelope], f" ({one_line(error, _QUOTED_CHARS)})")
        elif confidence_of(result) < _LOW_CONFIDENCE:
            antipatterns |= _antipattern("Low confidence", [envelope])
    return antipatterns


def redundancy(envelopes: Sequence[Envelope]) -> dict[str, str]:
    """The antipattern, under its signature, for a round that was refused because it repeats an earlier one."""
    return _antipattern("Delegated again to no effect", envelopes)


def _antipattern(what: str, envelopes: Sequence[Envelope], detail: str = "") -> dict[str, str]:
    asked = sorted(one_line(envelope["instructions"], _COMPARED_CHARS) for envelope in envelopes)
    signature = short_key([what, [text.lower() for text in asked]])
    quoted = "; ".join(f'"{text[:_QUOTED_CHARS]}"' for text in asked[:_MOST_QUOTED])
    return {signature: f"{what}: {quoted}{detail}"}


def priming(remembered: Mapping[str, Sequence[str]], tools_title: str = _TOOLS_TITLE) -> list[str]:
    """The lines that tell a run's first turn what earlier runs have kept, within a bound on their size.

    `remembered` has the notes of each kind, newest first. The kinds take turns, so that none crowds out the others.
    """
    ranked: list[tuple[int, str, str]] = []
    for kind, notes in remembered.items():
        ranked += [(rank, kind, note) for rank, note in enumerate(notes)]
    titles = {**_TITLES, "tool": tools_title}
    kept: dict[str, list[str]] = {kind: [] for kind in titles}
    room = _PRIMING_CHARS
    for _, kind, note in sorted(ranked):
        item = f"- {note}"
        if len(item) < room:
            kept[kind].append(item)
            room -= len(item) + 1
    lines = []
    for kind, items in kept.items():
        if items:
            lines += [titles[kind], *items]
    return lines
