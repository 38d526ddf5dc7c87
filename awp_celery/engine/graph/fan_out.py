"""Runs a node once for each item of a list in the state."""

from dataclasses import replace
from typing import Any

from awp_celery.definition.paths import MISSING, look_up
from awp_celery.engine.coroutines import Slots
from awp_celery.engine.graph import fan_in
from awp_celery.engine.graph.work import NodeWork, Place, combined
from awp_celery.engine.kinship import STAND_IN, ItemLabels
from awp_celery.json_object import Json
from awp_celery.runlog import kinds
from awp_celery.runlog.events import UNTRUSTED, Outcome
from awp_celery.runlog.reasons import Reason

_NOTHING: Json = {"items": [], "confidence": 0.0, "_fan_out_count": 0}


async def fan_out(work: NodeWork, place: Place) -> Outcome:
    config, flow = work.node.fan_out, work.flow
    source = look_up(flow.privacy.hidden({**flow.state, **place.shown}), config.source_field)
    if not isinstance(source, list | dict):
        found = "missing" if source is MISSING else "not a list"
        return Outcome(
            "failed", Reason.INVALID_INPUT, f"Its source `{config.source_field}` is {found}.", _NOTHING
        )
    items = list(source.values()) if isinstance(source, dict) else source
    if len(items) > flow.facts.spec.most_items:
        message = (
            f"Its {len(items):,} items are over the limit limits.nodes ({flow.facts.spec.most_items:,})."
        )
        return Outcome("failed", Reason.INVALID_INPUT, message, _NOTHING)
    if not items:
        return Outcome("complete", output={**_NOTHING, "error": f"`{config.source_field}` is empty."})
    outcomes, winner = await _run_items(work, place, items)
    results = [outcome.as_state() for outcome in outcomes]
    output = {"items": results, **fan_in.mean_confidence(results), "_fan_out_count": len(items)}
    if winner is not None:
        won = outcomes[winner]
        outcome = Outcome("complete", won.reason, won.message, {**output, **won.output})
        return _targeted(work, outcome, won.output)
    outcome = combined(outcomes, output, "items")
    # A reducer may be the workflow's own code, which is not to act on half of the items.
    if not outcome.ok or (outcome.blocks and config.aggregation == "reduce"):
        return outcome
    return await _join(work, place, outcome, [each.output for each in outcomes if each.ok])


async def _run_items(work: NodeWork, place: Place, items: list[Any]) -> tuple[list[Outcome], int | None]:
    """Outcomes in input order, and under the strategy `first`, the index of the first to succeed."""
    config, flow = work.node.fan_out, work.flow
    origin = {**flow.state, **place.shown}.get(config.source_field.removeprefix("state.").partition(".")[0])
    if isinstance(origin, dict) and origin.get(UNTRUSTED):
        place = replace(place, shown={**place.shown, UNTRUSTED: [config.variable]})
    racing = config.aggregation == "first"
    slots = Slots(flow, config.max_parallel if "max_parallel" in config.model_fields_set else None)
    at_once = min(len(items), slots.limit or len(items))
    # A stand-in starts only when the run hears of the item.
    eager = racing or len(items) > at_once or bool(work.graph.workflow.fallback_for(work.node))
    seating = work.seating(place, [f"{place.id}[{index}]" for index in range(len(items))], eager=eager)
    labels = work.graph.item_labels.setdefault(place.id, ItemLabels()).of(items)
    running: dict[int, str] = {}
    winners: list[int] = []

    async def run_item(index: int) -> Outcome:
        own = place.inner(
            f"[{index}]", index, {config.variable: items[index], "_fan_out_index": index}, seating
        )
        if labels[index] != index:
            own = replace(own, identity=f"{place.id}[{labels[index]}]")
        async with slots:
            running[index] = own.id
            _, outcome = await work.once(replace(own, among=at_once), lambda: bool(winners))
            del running[index]
            if racing and outcome.ok and not outcome.blocks and not winners:
                winners.append(index)
                for step in running.values():
                    flow.cancel([step, step + STAND_IN], Reason.SUPERSEDED, "Another item finished first.")
        return outcome

    outcomes = await flow.gather(run_item(index) for index in range(len(items)))
    return outcomes, winners[0] if winners else None


async def _join(work: NodeWork, place: Place, outcome: Outcome, results: list[Json]) -> Outcome:
    config = work.node.fan_out
    if config.aggregation == "concat":
        joined = fan_in.concat(results)
    elif config.aggregation == "majority":
        try:
            joined = fan_in.majority(results, config.field)
        except fan_in.NoMajority as error:
            return replace(outcome, status="failed", reason=Reason.NO_MAJORITY, message=str(error))
    elif config.aggregation == "reduce":
        own = place.inner("/reduce", len(outcome.output["items"]))
        work.flow.outdate([own.id])  # a `retry` may have added items
        shared = work.flow.privacy.hidden(results, work.graph.state_names[work.node.id])
        reduced = await work.step(
            own, kinds.REDUCE, {"values": [fan_in.content(each, config.field) for each in shared]}
        )
        if not reduced.ok:
            return replace(reduced, status="failed", output=outcome.output)
        joined = reduced.output
    else:
        return _targeted(work, outcome, outcome.output["items"])
    return _targeted(work, replace(outcome, output={**joined, **outcome.output}), joined)


def _targeted(work: NodeWork, outcome: Outcome, joined: Any) -> Outcome:
    target = work.node.fan_out.target_field
    return replace(outcome, extra_state={target.removeprefix("state."): joined}) if target else outcome
