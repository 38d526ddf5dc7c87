"""Makes and describes digests. A digest sums up a manager's rounds so far, and is named by its content."""

import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from statistics import fmean

from awp_celery.json_object import Json
from awp_celery.runlog.digests import SHORT_SHA, Digest, sha_of
from awp_celery.runlog.values import as_text

_KEY_CHARS = 16
# The fields in which a result may have its summary, in the order in which they are tried.
SUMMARY_FIELDS = ("findings", "result", "summary", "analysis", "answer", "output")
_QUESTION_FIELDS = ("open_questions", "questions", "blockers", "unknowns")
# A result with at least the first confidence gives a fact, and one below the second an open question.
_SURE = 0.8
_UNSURE = 0.7
_LINE_CHARS = 240
_MOST_KEPT = 10
_SHA = re.compile("[0-9a-f]{64}")

# Gives the digest with a SHA, or None if there is none that may be shown.
Fetch = Callable[[str], Digest | None]


@dataclass(frozen=True, slots=True)
class Findings:
    """What one round adds to the digest."""

    turn: int
    confidence: float
    facts: list[str]
    questions: list[str]
    # The SHAs of its submanagers' digests.
    children: list[str]


def short_key(value: object) -> str:
    """The start of a value's SHA, for a key that must change when the value does."""
    return sha_of(value)[:_KEY_CHARS]


# Reading a delegate's result.


def one_line(value: object, chars: int = _LINE_CHARS) -> str:
    """The start of any value as text, with single spaces for all of its white space."""
    start = as_text(value).strip()[: 4 * chars]  # A long text is not split in full.
    return " ".join(start.split())[:chars]


def confidence_of(result: Json) -> float:
    value = result.get("confidence")
    return float(value) if isinstance(value, int | float) else 0.0


def own_part(result: Json) -> Json:
    """What the delegate itself answered. In a submanager's result, that lies one level down."""
    inner = result.get("delegation_loop")
    return inner if isinstance(inner, dict) else result


def summary_of(result: Json) -> str:
    """The result's summary as one line, which is empty if it has none."""
    own = own_part(result)
    for name in SUMMARY_FIELDS:
        if own.get(name):
            return one_line(own[name])
    return ""


def _questions_in(result: Json) -> Iterator[str]:
    for name in _QUESTION_FIELDS:
        asked = result.get(name)
        questions = asked if isinstance(asked, list) else [asked]
        yield from (one_line(question) for question in questions if question)


# Making a digest.


def findings(turn: int, results: Mapping[str, Json]) -> Findings:
    """What the results of one round, by the delegate's name, have shown and left open."""
    facts: list[str] = []
    questions: list[str] = []
    children: list[str] = []
    for name, result in results.items():
        confidence = confidence_of(result)
        summary = summary_of(result)
        if confidence >= _SURE and summary:
            facts.append(summary)
        questions += _questions_in(own_part(result))
        if confidence < _UNSURE:
            said = one_line(result.get("error") or summary)
            questions.append(one_line(f"{name} reached confidence {confidence:g}. {said}"))
        child_sha = result.get("_digest_sha")
        if isinstance(child_sha, str) and _SHA.fullmatch(child_sha):
            children.append(child_sha)
    mean = round(fmean(map(confidence_of, results.values())), 4) if results else 0.0
    return Findings(turn, mean, facts, questions, children)


def digest_of(run_id: str, goal: str, rounds: Sequence[Findings]) -> Digest:
    """The digest after these rounds.

    Facts and children are carried on. Questions are the last round's only, since a later round may answer them.
    """
    facts: list[str] = []
    children: set[str] = set()
    for found in rounds:
        facts += found.facts
        children.update(found.children)
    return Digest(
        goal=one_line(goal),
        key_facts=_latest(facts),
        open_questions=_latest(rounds[-1].questions),
        confidence_trend=[found.confidence for found in rounds[-_MOST_KEPT:]],
        child_digest_hashes=sorted(children),
        iteration=rounds[-1].turn,
        run_id=run_id,
    )


def _latest(lines: Sequence[str]) -> list[str]:
    """The newest distinct lines. They are sorted, so that the order of a round's results does not change the SHA."""
    newest_first = dict.fromkeys(line for line in reversed(lines) if line)
    return sorted(list(newest_first)[:_MOST_KEPT])


# Showing digests to a manager.


def describe(digest: Digest) -> list[str]:
    """The lines that show a manager its own digest."""
    trend = ", ".join(f"{confidence:g}" for confidence in digest["confidence_trend"])
    return [
        f"{sha_of(digest)[:SHORT_SHA]} iter={digest['iteration']}, confidence by round: {trend}",
        *(f"- Fact: {fact}" for fact in digest["key_facts"]),
        *(f"- Open: {question}" for question in digest["open_questions"]),
    ]


def child_slots(shas: Iterable[str]) -> list[str]:
    """A line that keeps the place of each submanager's digest, which the engine knows by its SHA alone."""
    return [f"- digest {sha}" for sha in shas]


def fill_child_slots(block: str, shas: Collection[str], fetch: Fetch, depth: int) -> str:
    """The block with an outline of each of these digests in its slot, down to `depth` levels.

    A slot that was cut out of a long briefing stays out.
    """
    sha_by_slot = dict(zip(child_slots(shas), shas, strict=True))
    lines: list[str] = []
    for line in block.split("\n"):
        if line in sha_by_slot:
            lines += _outline(sha_by_slot[line], fetch, depth, indent="")
        else:
            lines.append(line)
    return "\n".join(lines)


def shas_in(text: str) -> list[str]:
    """Every whole SHA in a text, for a briefing that was stored without the list of its digests."""
    return _SHA.findall(text)


def _outline(sha: str, fetch: Fetch, depth: int, indent: str) -> Iterator[str]:
    start = f"{indent}- {sha[:SHORT_SHA]}"
    digest = fetch(sha)
    if digest is None:
        yield f"{start} is not a digest of this run"
        return
    counts = f"facts={len(digest['key_facts'])} questions={len(digest['open_questions'])}"
    yield f"{start} iter={digest['iteration']} {counts}: {digest['goal']}"
    if depth > 1:
        for child in digest["child_digest_hashes"]:
            yield from _outline(child, fetch, depth - 1, f"{indent}  ")
