"""Runs a node pass after pass, each seeing the one before."""

from collections.abc import Awaitable, Callable
from dataclasses import replace
from typing import Any, TypedDict

from awp_celery.definition.expressions import ExpressionError, evaluate
from awp_celery.engine.graph.work import Done, NodeWork, Place
from awp_celery.json_object import Json
from awp_celery.runlog import kinds
from awp_celery.runlog.events import Outcome
from awp_celery.runlog.graph_inputs import WaitInput
from awp_celery.runlog.reasons import Reason


class _Exchange(TypedDict):
    """An entry of the `dialogue` that a node's later passes are shown: its question, and a person's answer."""

    asked: Any
    answered: Any


async def loop(work: NodeWork, place: Place, body: Callable[[Place], Awaitable[Outcome]]) -> Outcome:
    """Run `body` for each pass, until a pass falls short or the loop's condition or count ends it."""
    config = work.node.loop
    own_entry = work.graph.state_names[work.node.id]
    history: list[Any] = []
    dialogue: list[_Exchange] = []
    shown: Json = {}
    for number in range(1, config.max_iterations + 1):
        outcome = await _pass(work, place.inner(f"#{number}", number, shown), body)
        history.append(outcome.as_state())
        if not outcome.whole or number == config.max_iterations:
            break
        shown = {**shown, **outcome.extra_state, own_entry: outcome.output}
        if question := _question_in(work, outcome):
            answer = await _ask(work, place, number, question)
            if not answer.ok:
                outcome = replace(answer, output=outcome.output)
                break
            dialogue = [*dialogue, {"asked": question, "answered": answer.output}]
            shown["dialogue"] = dialogue
        elif not _goes_on(work, {**work.flow.state, **place.shown, **shown}):
            break

    # A node whose later pass was skipped by a halt did run, and has passes to show.
    if outcome.status == "skipped" and work.graph.halted and work.kept:
        outcome = replace(outcome, status="cancelled" if outcome.reason == Reason.CANCELLED else "failed")
    output = {**(outcome.output or {}), "_loop_iterations": len(history), "_loop_history": history}
    return replace(outcome, output=output, warnings=[])


def _question_in(work: NodeWork, outcome: Outcome) -> Any:
    """What a pass of an interactive loop asks of a person, if anything."""
    config = work.node.loop
    if config.mode != "interactive":
        return None
    return outcome.output.get(config.prompt_field or "question")


async def _ask(work: NodeWork, place: Place, pass_number: int, question: Any) -> Outcome:
    """Wait for the signal that answers a pass's question."""
    waiting_place = replace(place.inner(f"#{pass_number}/input", pass_number), shown={})
    signal = work.node.loop.input_channel or work.node.id
    return await work.step(waiting_place, kinds.WAIT, WaitInput(signal=signal, question=question))


async def _pass(work: NodeWork, place: Place, body: Callable[[Place], Awaitable[Outcome]]) -> Outcome:
    """Run one pass, or take it from before a `retry`. Later passes have seen a pass that succeeded, so it stands."""
    outcome = work.kept[place.id].outcome if place.id in work.kept else await body(place)
    if outcome.whole:
        work.kept[place.id] = Done(place.id, outcome)
    return outcome


def _goes_on(work: NodeWork, state: Json) -> bool:
    """Whether another pass follows. Despite its name, `until_condition` holds for as long as the loop is to go on."""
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
