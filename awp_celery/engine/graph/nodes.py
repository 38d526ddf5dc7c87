"""Runs one node from start to end. Its work nests as loop(fan-out(the node's own work))."""

from dataclasses import replace
from functools import partial

from awp_celery.definition.models.orchestration import Node
from awp_celery.engine.graph.fan_out import fan_out
from awp_celery.engine.graph.looping import loop
from awp_celery.engine.graph.tournament import tournament
from awp_celery.engine.graph.work import Done, NodeWork, Place
from awp_celery.runlog import kinds
from awp_celery.runlog.events import UNTRUSTED, Outcome


def is_one_step(node: Node) -> bool:
    return not (node.loop.enabled or node.fan_out.enabled or node.type == "tournament")


async def run_node(work: NodeWork, place: Place) -> Done:
    if is_one_step(work.node):
        return await work.once(place)
    body = partial(_one_pass, work)
    if work.node.loop.enabled:
        outcome = await loop(work, place, body)
    else:
        outcome = await body(place)
    if work.node.untrusted and outcome.output:
        outcome = replace(outcome, output={**outcome.output, UNTRUSTED: True})
    concluded = work.flow.conclude(work.spec(place, kinds.NODE), outcome)
    return Done(place.id, concluded)


async def _one_pass(work: NodeWork, place: Place) -> Outcome:
    if work.node.type == "tournament":
        return await tournament(work, place)
    if work.node.fan_out.enabled:
        return await fan_out(work, place)
    return (await work.once(place)).outcome
