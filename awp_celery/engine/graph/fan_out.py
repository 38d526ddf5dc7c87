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
from awp_celery.runlog.graph_inputs import ReduceInput
from awp_celery.runlog.reasons import Reason

_NOTHING: Json = {"items": [], "confidence": 0.0, "_fan_out_count": 0}


async def fan_out(work: NodeWork, place: Place) -> Outcome:
    config = work.node.fan_out
    flow = work.flow
    state = flow.privacy.hidden({**flow.state, **place.shown})
    source = look_up(state, config.source_field)
    if not isinstance(source, list | dict):
        found = "missing" if source is MISSING else "not a list"
        return _refused(f"Its source `{config.source_field}` is {found}.")
    items = list(source.values()) if isinstance(source, dict) else source
    most_items = flow.facts.spec.most_items
    if len(items) > most_items:
        return _refused(f"Its {len(items):,} items are over the limit limits.nodes ({most_items:,}).")
    if not items:
        agent = work.graph.workflow.agents.get(work.node.id)
        if agent and not agent.file.output.needs_confidence:
            return Outcome("complete", output={"items": [], "_fan_out_count": 0})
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


def _refused(message: str) -> Outcome:
    return Outcome("failed", Reason.INVALID_INPUT, message, _NOTHING)


def _marked_if_untrusted(work: NodeWork, place: Place) -> Place:
    """The place, with its items marked as untrusted if their list is part of an untrusted result."""
    config = work.node.fan_out
    source_entry = config.source_field.removeprefix("state.").partition(".")[0]
    origin = {**work.flow.state, **place.shown}.get(source_entry)
    if isinstance(origin, dict) and origin.get(UNTRUSTED):
        return replace(place, shown={**place.shown, UNTRUSTED: [config.variable]})
    return place


async def _run_items(work: NodeWork, place: Place, items: list[Any]) -> tuple[list[Outcome], int | None]:
    """Give the items' outcomes in input order, and under the strategy `first`, the index of the first to succeed."""
    config = work.node.fan_out
    flow = work.flow
    place = _marked_if_untrusted(work, place)
    is_race = config.aggregation == "first"
    declared_limit = config.max_parallel if "max_parallel" in config.model_fields_set else None
    slots = Slots(flow, declared_limit)
    at_once = min(len(items), slots.limit or len(items))
    # A stand-in starts only when the run hears that its item has failed.
    has_stand_in = bool(work.graph.workflow.fallback_for(work.node))
    step_ids = [f"{place.id}[{index}]" for index in range(len(items))]
    seating = work.seating(place, step_ids, eager=is_race or has_stand_in or len(items) > at_once)
    labels = work.graph.item_labels.setdefault(place.id, ItemLabels()).of(items)
    running: dict[int, str] = {}
    winner: int | None = None

    async def run_item(index: int) -> Outcome:
        nonlocal winner
        shown = {config.variable: items[index], "_fan_out_index": index}
        item_place = replace(place.inner(f"[{index}]", index, shown, seating), among=at_once)
        if labels[index] != index:
            item_place = replace(item_place, identity=f"{place.id}[{labels[index]}]")
        async with slots:
            running[index] = item_place.id
            _, outcome = await work.once(item_place, is_needless=lambda: winner is not None)
            del running[index]
            if is_race and winner is None and outcome.ok and not outcome.blocks:
                winner = index
                for step in running.values():
                    flow.cancel([step, step + STAND_IN], Reason.SUPERSEDED, "Another item finished first.")
        return outcome

    outcomes = await flow.gather(run_item(index) for index in range(len(items)))
    return outcomes, winner


async def _join(work: NodeWork, place: Place, outcome: Outcome, results: list[Json]) -> Outcome:
    """Add to the node's outcome what its `aggregation` makes of the items that succeeded."""
    config = work.node.fan_out
    if config.aggregation == "concat":
        joined = fan_in.concat(results)
    elif config.aggregation == "majority":
        try:
            joined = fan_in.majority(results, config.field)
        except fan_in.NoMajority as error:
            return replace(outcome, status="failed", reason=Reason.NO_MAJORITY, message=str(error))
    elif config.aggregation == "reduce":
        reducer_place = place.inner("/reduce", len(outcome.output["items"]))
        work.flow.outdate([reducer_place.id])  # A `retry` may have added items.
        shared = work.flow.privacy.hidden(results, work.graph.state_names[work.node.id])
        values = [fan_in.content(result, config.field) for result in shared]
        reduced = await work.step(reducer_place, kinds.REDUCE, ReduceInput(values=values))
        if not reduced.ok:
            return replace(reduced, status="failed", output=outcome.output)
        joined = reduced.output
    else:
        return _targeted(work, outcome, outcome.output["items"])
    return _targeted(work, replace(outcome, output={**joined, **outcome.output}), joined)


def _targeted(work: NodeWork, outcome: Outcome, joined: Any) -> Outcome:
    """The outcome, which also writes the joined value to the state if the node has a `target_field`."""
    target = work.node.fan_out.target_field
    if not target:
        return outcome
    return replace(outcome, extra_state={target.removeprefix("state."): joined})
