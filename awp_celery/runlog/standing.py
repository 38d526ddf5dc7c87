"""Which critiques of a run still stand, because no later round has done their work again."""

from collections.abc import Iterable
from typing import NamedTuple

from awp_celery.runlog import kinds
from awp_celery.runlog.event_data import MetricCritique
from awp_celery.runlog.fold import Facts
from awp_celery.runlog.outlines import values_of


class Standing(NamedTuple):
    critique: MetricCritique
    # Those of the work's files that a later delegate has written again, and was criticised for.
    rewritten: frozenset[str]


def standing_critiques(facts: Facts) -> list[Standing]:
    """The critiques that no later one replaces, newest round first.

    A later round replaces a critique with one of the same delegate or subtask, or with some that cover all its files.
    """
    critiques = _from_critics(facts) if facts.created_in_format == 1 else facts.scores.critiques.values()
    by_turn: dict[int, list[MetricCritique]] = {}
    for critique in critiques:
        by_turn.setdefault(critique["iteration"], []).append(critique)

    standing = []
    later_names: set[str] = set()
    later_subtasks: set[str] = set()
    later_files: set[str] = set()
    for turn in sorted(by_turn, reverse=True):
        for critique in by_turn[turn]:
            files = frozenset(critique["files"])
            was_redone = critique["worker_id"] in later_names or critique.get("subtask") in later_subtasks
            was_overwritten = bool(files) and files <= later_files
            if not (was_redone or was_overwritten):
                standing.append(Standing(critique, files & later_files))
        for critique in by_turn[turn]:
            later_names.add(critique["worker_id"])
            later_files.update(critique["files"])
            if "subtask" in critique:
                later_subtasks.add(critique["subtask"])
    return standing


def _from_critics(facts: Facts) -> Iterable[MetricCritique]:
    """The critiques of a run of format 1, which has no `metric.critique`, as its critics gave them."""
    kept: dict[str, MetricCritique] = {}
    for step in facts.steps.values():
        if step.spec.kind != kinds.CRITIC.name or not (step.outcome and step.outcome.ok):
            continue
        given, answer = values_of([step.spec.input, step.outcome.output])
        turn = step.spec.order[0]
        work = f"turn-{turn}/{given['worker_id']}"
        # A repair that scored lower than the result before it was dropped.
        if work not in kept or answer["score"] >= kept[work]["score"]:
            kept[work] = MetricCritique(
                iteration=turn,
                worker_id=given["worker_id"],
                work=work,
                score=answer["score"],
                files=given.get("files", []),
                defects=answer.get("defects"),
            )
    return kept.values()
