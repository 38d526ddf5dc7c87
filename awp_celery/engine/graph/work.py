"""What the parts of a node's work have in common: a place, and a way to run one step there."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AsyncExitStack
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from awp_celery.definition.models.orchestration import Node
from awp_celery.definition.workflow import Workflow
from awp_celery.engine.coroutines import Future, Slots
from awp_celery.engine.flow import Flow, Seating
from awp_celery.engine.graph.allowance import Allowance
from awp_celery.engine.kinship import STAND_IN, ItemLabels
from awp_celery.json_object import Json
from awp_celery.read_only import read_only
from awp_celery.runlog import kinds
from awp_celery.runlog.events import Ending, Outcome, StepEnd, StepSpec
from awp_celery.runlog.graph_inputs import DependenciesInput, NodeInput, PlaceInput
from awp_celery.runlog.kinds import Sees, StepKind
from awp_celery.runlog.reasons import Reason


@read_only
class Place:
    """Where a piece of work lies in the graph: it is the node itself, or one pass, item or match of it."""

    # The id of its step, and the key that sorts that step among the run's.
    id: str
    order: list[int]
    # State entries that only this part is shown.
    shown: Json = field(default_factory=dict)
    # The round that its step is part of, if any.
    seating: Seating | None = None
    # How many parts like it share the node's budget.
    among: int = 1
    # Its id as of the run's first list of items, if a `retry` has moved it. See `StepSpec.identity`.
    identity: str | None = None

    def inner(
        self, suffix: str, number: int, shown: Json | None = None, seating: Seating | None = None
    ) -> "Place":
        """The place of a part of this one, which is also shown what this one is."""
        identity = self.identity + suffix if self.identity else None
        shown = {**self.shown, **(shown or {})}
        return Place(self.id + suffix, [*self.order, number], shown, seating, self.among, identity)


def _never() -> bool:
    return False


class Done(NamedTuple):
    """An outcome, with the id of the step that gave it. That may be a stand-in's."""

    step: str
    outcome: Outcome


@dataclass(slots=True)
class Graph:
    """What all the nodes of one run share."""

    flow: Flow
    workflow: Workflow
    slots: Slots
    allowance: Allowance
    state_names: Mapping[str, str]
    # Once set, no further step starts. Those under way finish.
    halt: Ending | None = None
    ended: dict[str, Outcome] = field(default_factory=dict)
    # By node and place: the parts that succeeded, in whatever way. A `retry` takes them as they are.
    kept: dict[str, dict[str, Done]] = field(default_factory=dict)
    # By the place of a fan-out: which of its items is which.
    item_labels: dict[str, ItemLabels] = field(default_factory=dict)
    _awaited: dict[str, Future[None]] = field(default_factory=dict)

    def ending_of(self, name: str) -> Future[None]:
        """A future that is resolved once the node has ended and its result is in the state."""
        return self._awaited.setdefault(name, self.flow.future())

    def announce(self, name: str) -> None:
        self.ending_of(name).resolve(None)

    def forget(self, names: set[str]) -> None:
        """Treat these nodes as not yet run, for a `retry`."""
        self.halt = None
        for name in names:
            del self.ended[name]
            self._awaited.pop(name, None)

    def halt_if_spent(self, outcome: Outcome) -> None:
        # Format 1 wrote no `blocks`, and its logs must replay as they were decided.
        if outcome.met_cap or (outcome.status == "failed" and outcome.reason == Reason.BUDGET_EXHAUSTED):
            self.halt = self.halt or Ending("partial", outcome.reason, outcome.message)

    @property
    def halted(self) -> Ending | None:
        """Why no further step starts, if that is so."""
        return self.flow.facts.stopping or self.halt


class NodeWork:
    """Runs the steps of one node, within the graph's slots and its halt."""

    def __init__(self, graph: Graph, node: Node) -> None:
        self.graph = graph
        self.flow = graph.flow
        self.node = node
        self.kept = graph.kept.setdefault(node.id, {})

    def spec(self, place: Place, kind: StepKind[object], given: PlaceInput | None = None) -> StepSpec:
        node = self.node
        # A node counts as one agent run, however many parts it has.
        is_the_node_itself = place.id == node.id
        charges = {"workers": 1} if is_the_node_itself and node.is_agent_run else {}
        step_input = dict(given or {})
        if place.shown:
            step_input["state"] = place.shown
        return StepSpec(
            place.id, kind.name, place.id, place.order, node.id, step_input, charges, identity=place.identity
        )

    def seating(self, place: Place, parts: Sequence[str], *, eager: bool = False) -> Seating:
        """Count the seats for a round of the node's parts. Those that it has kept from before a `retry` take none."""
        to_run = [part for part in parts if part not in self.kept]
        slots = self.graph.slots
        # Other nodes' steps may be queueing for the slots that these free.
        return self.flow.seating(place.id, to_run, slots, eager=eager or slots.limit is not None)

    async def step(
        self,
        place: Place,
        kind: StepKind[object],
        given: PlaceInput | None = None,
        is_needless: Callable[[], bool] = _never,
    ) -> Outcome:
        """Run one step when a slot is free, or skip it if by then it is needless or the graph has halted."""
        graph = self.graph
        spec = self.spec(place, kind, given)
        # An earlier success stands, whatever has gone wrong beside it.
        if self.flow.is_reusable(place.id):
            return await self.flow.step(spec)
        async with AsyncExitStack() as held:
            if kind.takes_slot:
                await held.enter_async_context(graph.slots)
            if is_needless():
                return self.flow.skip(spec, Reason.SUPERSEDED, "Another item finished first.")
            if halt := graph.halted:
                return self.flow.skip(spec, halt.reason, halt.message)
            outcome = await self.flow.step(spec, place.seating)
        graph.halt_if_spent(outcome)
        return outcome

    async def once(self, place: Place, is_needless: Callable[[], bool] = _never) -> Done:
        """Do the node's own work one time at this place, or take it from before a `retry`."""
        done = self.kept.get(place.id) or await self._afresh(place, is_needless)
        if done.outcome.whole:
            self.kept[place.id] = done
        return done

    async def _afresh(self, place: Place, is_needless: Callable[[], bool]) -> Done:
        node = self.node
        if node.id in self.graph.workflow.inner:
            lent = self.graph.allowance.lend(node, place.id, place.among)
            return Done(place.id, await self.step(place, kinds.CHILD, lent, is_needless))
        if kind := kinds.BY_NODE_TYPE.get(node.type):
            given = None
            if kind.sees is Sees.DEPENDENCIES:
                given = DependenciesInput(results=self._results_of_dependencies())
            return Done(place.id, await self.step(place, kind, given, is_needless))
        return await self._run_agent(place, is_needless)

    async def _run_agent(self, place: Place, is_needless: Callable[[], bool]) -> Done:
        """Run the node's agent, and then its stand-in if it has one and the agent fails."""
        fan_out = self.node.fan_out
        given = NodeInput()
        if fan_out.enabled and fan_out.agent_template:
            given["agent"] = fan_out.agent_template
        outcome = await self.step(place, kinds.NODE, given, is_needless)
        stand_in = self.graph.workflow.fallback_for(self.node)
        if outcome.status != "failed" or not stand_in or self.graph.halted:
            return Done(place.id, outcome)

        stand_in_place = place.inner(STAND_IN, 0)
        second = await self.step(stand_in_place, kinds.NODE, NodeInput(agent=stand_in), is_needless)
        if second.ok:
            self.flow.warn(f"{stand_in} stood in for {place.id}, which failed: {outcome.message}")
            return Done(stand_in_place.id, second)
        if second.blocks:
            outcome = replace(outcome, blocks=True)
        return Done(place.id, outcome)

    def _results_of_dependencies(self) -> list[str]:
        """The state entries of those of the node's dependencies that succeeded."""
        graph = self.graph
        succeeded = [each.agent for each in self.node.depends_on if graph.ended[each.agent].ok]
        return [graph.state_names[node_id] for node_id in succeeded]


def combined(parts: list[Outcome], output: Json, what: str) -> Outcome:
    """The outcome of work made of parts. It is whole only if each of them is."""
    lacking = [part for part in parts if not part.whole]
    if not lacking:
        return Outcome("complete", output=output)
    # A cap or a provider's refusal is named first, since that is what the user has to mend.
    capped = [part for part in lacking if part.reason == Reason.BUDGET_EXHAUSTED]
    candidates = capped or lacking
    first = next((part for part in candidates if part.blocks), candidates[0])
    message = f"{len(lacking)} of {len(parts)} {what} did not succeed. One says: {first.message}"
    status: StepEnd = "complete" if any(part.ok for part in parts) else "failed"
    if first.reason == Reason.CANCELLED and status == "failed":
        status = "cancelled"
    aborts = any(part.aborts for part in lacking)
    blocks = any(part.blocks for part in lacking)
    return Outcome(status, first.reason, message, output, aborts=aborts, blocks=blocks)
