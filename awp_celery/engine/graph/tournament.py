"""Entrants answer side by side, and judges compare them in pairs until one is left."""

from dataclasses import replace
from typing import NamedTuple

from awp_celery.engine.graph.fan_in import mean_confidence
from awp_celery.engine.graph.work import NodeWork, Place
from awp_celery.json_object import Json
from awp_celery.runlog import kinds
from awp_celery.runlog.events import Outcome
from awp_celery.runlog.reasons import Reason


class _Entry(NamedTuple):
    id: str
    outcome: Outcome


async def tournament(work: NodeWork, place: Place) -> Outcome:
    names, flow = work.node.entrants, work.flow
    ids = [
        name if names.count(name) == 1 else f"{name}-{names[: index + 1].count(name)}"
        for index, name in enumerate(names)
    ]
    seating = work.seating(place, [f"{place.id}/{entrant}" for entrant in ids])
    places = [place.inner(f"/{entrant}", index, seating=seating) for index, entrant in enumerate(ids)]
    if not all(flow.is_reusable(own.id) for own in places):  # any earlier verdict was about other answers
        flow.outdate(f"{place.id}/match-{number}" for number in range(1, len(names)))
    outcomes = await flow.gather(
        work.step(own, kinds.NODE, {"agent": name, "read_only": True})
        for own, name in zip(places, names, strict=True)
    )
    if cut := next((outcome for outcome in outcomes if outcome.blocks), None):
        return Outcome("failed", cut.reason, f"An entrant was cut short: {cut.message}", blocks=True)
    if not any(outcome.ok for outcome in outcomes):
        return replace(
            outcomes[0], status="failed", message=f"No entrant succeeded. One says: {outcomes[0].message}"
        )
    left = [_Entry(*entry) for entry in zip(ids, outcomes, strict=True)]
    matches: list[Json] = []
    while len(left) > 1:
        pairs = list(zip(left[::2], left[1::2], strict=False))
        verdicts = await _judge(work, place, pairs, len(matches))
        if unjudged := next((verdict for verdict in verdicts if not verdict.ok), None):
            return replace(
                unjudged, status="failed", message=f"A match has no verdict: {unjudged.message}", warnings=[]
            )
        winners = [
            pair["AB".index(verdict.output["winner"])] for pair, verdict in zip(pairs, verdicts, strict=True)
        ]
        matches += [
            {"between": [pair[0].id, pair[1].id], "winner": winner.id, "reason": verdict.output.get("reason")}
            for pair, winner, verdict in zip(pairs, winners, verdicts, strict=True)
        ]
        left = winners + left[2 * len(pairs) :]  # an odd one out advances free
    (best,) = left
    if not best.outcome.ok:
        return Outcome(
            "failed",
            Reason.INVALID_OUTPUT,
            f"The judges chose {best.id}, which gave no answer.",
            {"matches": matches},
        )
    output = {"winner": best.id, "result": best.outcome.output, "matches": matches}
    # An entrant that a limit held back did not have a fair match.
    limit = next((each for each in outcomes if each.reason == Reason.BUDGET_EXHAUSTED), Outcome("complete"))
    return Outcome("complete", limit.reason, limit.message, output | mean_confidence([best.outcome.output]))


async def _judge(
    work: NodeWork, place: Place, pairs: list[tuple[_Entry, _Entry]], played: int
) -> list[Outcome]:
    numbers = range(played + 1, played + len(pairs) + 1)
    seating = work.seating(
        place.inner(f"/after-{played}", 0), [f"{place.id}/match-{each}" for each in numbers]
    )
    places = [
        place.inner(f"/match-{number}", len(work.node.entrants) + number, seating=seating)
        for number in numbers
    ]
    return await work.flow.gather(
        work.step(
            replace(own, shown={}), kinds.MATCH, {"A": first.outcome.output, "B": second.outcome.output}
        )
        for own, (first, second) in zip(places, pairs, strict=True)
    )
