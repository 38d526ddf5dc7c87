"""Entrants answer side by side, and judges compare them in pairs until one is left."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypedDict

from awp_celery.engine.graph.fan_in import mean_confidence
from awp_celery.engine.graph.work import NodeWork, Place
from awp_celery.runlog import kinds
from awp_celery.runlog.events import Outcome
from awp_celery.runlog.graph_inputs import MatchInput, NodeInput
from awp_celery.runlog.reasons import Reason


class _Entry(NamedTuple):
    id: str
    outcome: Outcome


_Pair = tuple[_Entry, _Entry]


class _Match(TypedDict):
    """One of the `matches` in a tournament's result."""

    between: list[str]
    winner: str
    reason: Any


async def tournament(work: NodeWork, place: Place) -> Outcome:
    entries = await _run_entrants(work, place)
    outcomes = [entry.outcome for entry in entries]
    if cut := next((outcome for outcome in outcomes if outcome.blocks), None):
        return Outcome("failed", cut.reason, f"An entrant was cut short: {cut.message}", blocks=True)
    if not any(outcome.ok for outcome in outcomes):
        message = f"No entrant succeeded. One says: {outcomes[0].message}"
        return replace(outcomes[0], status="failed", message=message)

    remaining = entries
    matches: list[_Match] = []
    while len(remaining) > 1:
        pairs = list(zip(remaining[::2], remaining[1::2], strict=False))
        verdicts = await _judge(work, place, pairs, played=len(matches))
        if unjudged := next((verdict for verdict in verdicts if not verdict.ok), None):
            message = f"A match has no verdict: {unjudged.message}"
            return replace(unjudged, status="failed", message=message, warnings=[])
        winners = []
        for (first, second), verdict in zip(pairs, verdicts, strict=True):
            winner = first if verdict.output["winner"] == "A" else second
            winners.append(winner)
            reason = verdict.output.get("reason")
            matches.append(_Match(between=[first.id, second.id], winner=winner.id, reason=reason))
        odd_one_out = remaining[2 * len(pairs) :]
        remaining = winners + odd_one_out

    (best,) = remaining
    if not best.outcome.ok:
        message = f"The judges chose {best.id}, which gave no answer."
        return Outcome("failed", Reason.INVALID_OUTPUT, message, {"matches": matches})
    result = best.outcome.output
    output = {"winner": best.id, "result": result, "matches": matches, **mean_confidence([result])}
    # An entrant that a cap held back did not have a fair match, so the result is not whole.
    if capped := next((each for each in outcomes if each.reason == Reason.BUDGET_EXHAUSTED), None):
        return Outcome("complete", capped.reason, capped.message, output)
    return Outcome("complete", output=output)


def _entry_ids(agents: Sequence[str]) -> list[str]:
    """Each entrant goes by its agent's name, with a number if that agent enters more than once."""
    ids = []
    for index, agent in enumerate(agents):
        number = agents[: index + 1].count(agent)
        ids.append(agent if agents.count(agent) == 1 else f"{agent}-{number}")
    return ids


async def _run_entrants(work: NodeWork, place: Place) -> list[_Entry]:
    agents = work.node.entrants
    flow = work.flow
    ids = _entry_ids(agents)
    seating = work.seating(place, [f"{place.id}/{entry_id}" for entry_id in ids])
    places = [place.inner(f"/{entry_id}", index, seating=seating) for index, entry_id in enumerate(ids)]
    # If an entrant answers anew, any earlier verdict was about other answers.
    if not all(flow.is_reusable(each.id) for each in places):
        flow.outdate(f"{place.id}/match-{number}" for number in range(1, len(agents)))
    outcomes = await flow.gather(
        work.step(entrant_place, kinds.NODE, NodeInput(agent=agent, read_only=True))
        for entrant_place, agent in zip(places, agents, strict=True)
    )
    return [_Entry(entry_id, outcome) for entry_id, outcome in zip(ids, outcomes, strict=True)]


async def _judge(work: NodeWork, place: Place, pairs: list[_Pair], played: int) -> list[Outcome]:
    """Have the pairs judged as one round. Their matches are numbered on from those already `played`."""
    numbers = range(played + 1, played + len(pairs) + 1)
    round_place = place.inner(f"/after-{played}", 0)
    seating = work.seating(round_place, [f"{place.id}/match-{number}" for number in numbers])
    matches = []
    for number, (first, second) in zip(numbers, pairs, strict=True):
        match_place = place.inner(f"/match-{number}", len(work.node.entrants) + number, seating=seating)
        answers = MatchInput(A=first.outcome.output, B=second.outcome.output)
        matches.append(work.step(replace(match_place, shown={}), kinds.MATCH, answers))
    return await work.flow.gather(matches)
