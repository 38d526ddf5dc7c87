"""What is worth keeping from a run, and how the next run is told of it."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

from awp_celery.engine.delegation.memory.digests import confidence_of, one_line, sha_of
from awp_celery.json_object import Json

NOTHING_CURATED = {"tools_added": 0, "tools_versioned": 0, "facts_added": 0, "antipatterns_added": 0}
_LOW_CONFIDENCE = 0.3
_DIGESTS_NEEDED = 2
_QUOTED_CHARS = 100
_PRIMING_CHARS = 3000
_TITLES = {"fact": "Facts", "antipattern": "What went wrong", "tool": "Tools that were generated"}


def lasting_facts(digests: Iterable[Json]) -> list[str]:
    # A round that a `retry` finished has two digests, which count as one.
    seen = {(each["run_id"], each["iteration"], fact) for each in digests for fact in each["key_facts"]}
    counts = Counter(fact for _, _, fact in seen)
    return sorted(fact for fact, count in counts.items() if count >= _DIGESTS_NEEDED)


def failures(envelopes: Iterable[Json], results: Mapping[str, Json]) -> dict[str, str]:
    """Antipatterns by signature."""
    found: dict[str, str] = {}
    for envelope in envelopes:
        if (result := results.get(envelope["worker_id"])) is None:
            continue
        if error := result.get("error"):
            found |= _antipattern("Failed", [envelope], f" ({one_line(error, _QUOTED_CHARS)})")
        elif confidence_of(result) < _LOW_CONFIDENCE:
            found |= _antipattern("Low confidence", [envelope])
    return found


def redundancy(envelopes: Sequence[Json]) -> dict[str, str]:
    return _antipattern("Delegated again to no effect", envelopes)


def priming(remembered: Mapping[str, Sequence[str]]) -> list[str]:
    """Each kind's lines are newest first. The kinds take turns, so that none crowds out the others."""
    kept: dict[str, list[str]] = {kind: [] for kind in _TITLES}
    room = _PRIMING_CHARS
    ranked = [(rank, kind, line) for kind, lines in remembered.items() for rank, line in enumerate(lines)]
    for _, kind, line in sorted(ranked):
        if len(item := f"- {line}") < room:
            kept[kind].append(item)
            room -= len(item) + 1
    return [line for kind, items in kept.items() if items for line in (f"{_TITLES[kind]}:", *items)]


def _antipattern(what: str, envelopes: Sequence[Json], detail: str = "") -> dict[str, str]:
    asked = sorted(one_line(envelope["instructions"], 500) for envelope in envelopes)
    quoted = "; ".join(f'"{each[:_QUOTED_CHARS]}"' for each in asked[:3])
    return {sha_of([what, [each.lower() for each in asked]])[:16]: f"{what}: {quoted}{detail}"}
