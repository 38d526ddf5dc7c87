"""Runs a node pass after pass, each seeing the one before."""

from collections.abc import Awaitable, Callable
from dataclasses import replace

from awp_celery.definition.expressions import ExpressionError, evaluate
from awp_celery.engine.graph.work import Done, NodeWork, Place
from awp_celery.json_object import Json
from awp_celery.runlog import kinds
from awp_celery.runlog.events import Outcome
from awp_celery.runlog.reasons import Reason


async def loop(work: NodeWork, place: Place, body: Callable[[Place], Awaitable[Outcome]]) -> Outcome:
    config = work.node.loop
    history: list[Json] = []
    dialogue: list[Json] = []
    shown: Json = {}
    for number in range(1, config.max_iterations + 1):
        outcome = await _pass(work, place.inner(f"#{number}", number, shown), body)
        history.append(outcome.as_state())
        if not outcome.whole or number == config.max_iterations:
            break
        shown = {**shown, **outcome.extra_state, work.graph.state_names[work.node.id]: outcome.output}
        question = (
            outcome.output.get(config.prompt_field or "question") if config.mode == "interactive" else None
        )
        if question:
            asking = {"signal": config.input_channel or work.node.id, "question": question}
            answer = await work.step(
                replace(place.inner(f"#{number}/input", number), shown={}), kinds.WAIT, asking
            )
            if not answer.ok:
                outcome = replace(answer, output=outcome.output)
                break
            dialogue = [*dialogue, {"asked": question, "answered": answer.output}]
            shown["dialogue"] = dialogue
        elif not _goes_on(work, {**work.flow.state, **place.shown, **shown}):
            break
    if outcome.status == "skipped" and work.graph.halted and work.kept:  # it did run, and has passes to show
        outcome = replace(outcome, status="cancelled" if outcome.reason == Reason.CANCELLED else "failed")
    counted = {"_loop_iterations": len(history), "_loop_history": history}
    return replace(outcome, output={**(outcome.output or {}), **counted}, warnings=[])


async def _pass(work: NodeWork, place: Place, body: Callable[[Place], Awaitable[Outcome]]) -> Outcome:
    """Later passes have seen a pass that succeeded, so it stands even if some part of it failed."""
    outcome = work.kept[place.id].outcome if place.id in work.kept else await body(place)
    if outcome.whole:
        work.kept[place.id] = Done(place.id, outcome)
    return outcome


def _goes_on(work: NodeWork, state: Json) -> bool:
    """Despite its name, `until_condition` holds for as long as the loop is to go on."""
    config = work.node.loop
    if not config.until_condition:
        return config.mode != "interactive"
    try:
        return bool(evaluate(config.until_condition, {"state": state}))
    except ExpressionError as error:
        work.flow.warn(
            f"The loop of {work.node.id} ends because `{config.until_condition}` cannot be evaluated: {error}"
        )
        return False
