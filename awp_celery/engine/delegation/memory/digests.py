"""A digest: what a manager's rounds have shown so far, made without a model and named by its content."""

import hashlib
import json
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import Any

from awp_celery.json_object import Json
from awp_celery.runlog.values import as_text

SHORT_SHA = 12
SUMMARY_FIELDS = ("findings", "result", "summary", "analysis", "answer", "output")
_QUESTION_FIELDS = ("open_questions", "questions", "blockers", "unknowns")
_SURE, _UNSURE = 0.8, 0.7
_LINE_CHARS = 240
_KEPT = 10
_SHA = re.compile("[0-9a-f]{64}")
_CHILD_LINE = re.compile(f"^- digest ({_SHA.pattern})$", re.MULTILINE)


@dataclass(frozen=True, slots=True)
class Findings:
    """What one round adds."""

    turn: int
    confidence: float
    facts: list[str]
    questions: list[str]
    children: list[str]


def one_line(value: Any, chars: int = _LINE_CHARS) -> str:
    return " ".join(as_text(value).strip()[: 4 * chars].split())[:chars]


def confidence_of(result: Json) -> float:
    value = result.get("confidence")
    return float(value) if isinstance(value, int | float) else 0.0


def own_part(result: Json) -> Json:
    """A submanager's answer lies one level down."""
    inner = result.get("delegation_loop")
    return inner if isinstance(inner, dict) else result


def summary_of(result: Json) -> str:
    own = own_part(result)
    return next((one_line(own[name]) for name in SUMMARY_FIELDS if own.get(name)), "")


def findings(turn: int, results: Mapping[str, Json]) -> Findings:
    facts, children = [], []
    questions: list[str] = []
    for name, result in results.items():
        confidence, summary = confidence_of(result), summary_of(result)
        if confidence >= _SURE and summary:
            facts.append(summary)
        questions += _questions(own_part(result))
        if confidence < _UNSURE:
            said = one_line(result.get("error") or summary)
            questions.append(one_line(f"{name} reached confidence {confidence:g}. {said}"))
        if isinstance(sha := result.get("_digest_sha"), str) and _SHA.fullmatch(sha):
            children.append(sha)
    mean = round(fmean(map(confidence_of, results.values())), 4) if results else 0.0
    return Findings(turn, mean, facts, questions, children)


def digest_of(run_id: str, goal: str, rounds: Sequence[Findings]) -> Json:
    """Facts and children are carried on. Questions are the last round's, since a later one may answer them."""
    return {
        "goal": one_line(goal),
        "key_facts": _latest(fact for each in rounds for fact in each.facts),
        "open_questions": _latest(rounds[-1].questions),
        "confidence_trend": [each.confidence for each in rounds[-_KEPT:]],
        "child_digest_hashes": sorted({sha for each in rounds for sha in each.children}),
        "iteration": rounds[-1].turn,
        "run_id": run_id,
    }


def sha_of(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True, separators=(",", ":")).encode()).hexdigest()


def describe(digest: Json) -> list[str]:
    trend = ", ".join(f"{confidence:g}" for confidence in digest["confidence_trend"])
    return [
        f"{sha_of(digest)[:SHORT_SHA]} iter={digest['iteration']}, confidence by round: {trend}",
        *(f"- Fact: {fact}" for fact in digest["key_facts"]),
        *(f"- Open: {question}" for question in digest["open_questions"]),
    ]


def name_children(digest: Json) -> list[str]:
    """The engine knows a child's digest by name alone. The manager's step fills these lines in."""
    return [f"- digest {sha}" for sha in digest["child_digest_hashes"]]


def fill_in_children(text: str, fetch: Callable[[str], Json | None], depth: int) -> str:
    return _CHILD_LINE.sub(lambda line: "\n".join(_outline(line[1], fetch, depth, "")), text)


def _outline(sha: str, fetch: Callable[[str], Json | None], depth: int, indent: str) -> Iterator[str]:
    start = f"{indent}- {sha[:SHORT_SHA]}"
    if (digest := fetch(sha)) is None:
        yield f"{start} is not a digest of this run"
        return
    counts = f"facts={len(digest['key_facts'])} questions={len(digest['open_questions'])}"
    yield f"{start} iter={digest['iteration']} {counts}: {digest['goal']}"
    for child in digest["child_digest_hashes"] if depth > 1 else ():
        yield from _outline(child, fetch, depth - 1, f"{indent}  ")


def _questions(result: Json) -> Iterator[str]:
    for name in _QUESTION_FIELDS:
        asked = result.get(name)
        yield from (one_line(each) for each in (asked if isinstance(asked, list) else [asked]) if each)


def _latest(lines: Iterable[str]) -> list[str]:
    newest_first = dict.fromkeys(reversed([line for line in lines if line]))
    return sorted([*newest_first][:_KEPT])
