"""What an engine's coroutines can ask for.

A request becomes a draft event under a key of its own, and stays in the outbox until an event with that key is
folded. So any process that replays the log holds exactly the drafts that nobody has written yet.
"""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from awp_celery.engine.coroutines import Future, Scheduler, Slots
from awp_celery.json_object import Json
from awp_celery.read_only import replace
from awp_celery.runlog.event_data import RunWarning, StateSet, StepScheduled
from awp_celery.runlog.events import Draft, Ending, Event, Kind, Outcome, Seat, StepSpec, to_json
from awp_celery.runlog.fold import Facts, Step
from awp_celery.runlog.privacy import Privacy
from awp_celery.runlog.reasons import Reason

# Steps that were cut short rather than wrong. Run again, they go on from their journal.
_RESUMABLE = {
    Reason.BUDGET_EXHAUSTED,
    Reason.REPAIR_BUDGET_EXHAUSTED,
    Reason.WORKER_LOST,
    Reason.CHILD_UNFINISHED,
    Reason.PROVIDER_ERROR,
    Reason.CIRCUIT_OPEN,
    Reason.NO_PRICE,
    Reason.LOAD_ERROR,
}


@dataclass(slots=True)
class Seating:
    """The seats of a round, which is a set of steps that start together and are collected together."""

    name: str
    size: int
    # Whether the run must hear of each step as it settles, and not only of the last, as when others wait for its slot.
    is_eager: bool
    seated: int = 0


class Flow(Scheduler):
    def __init__(self, facts: Facts, queue_of: Callable[[StepSpec], str | None]) -> None:
        super().__init__()
        self._queue_of = queue_of
        self.facts = facts
        # The state as the program has it, which is ahead of the log by what is in the outbox.
        self.state: Json = dict(facts.spec.state)
        # By key, the events that the program has asked for and the log does not hold yet.
        self.outbox: dict[str, Draft] = {}
        # The opening that the program has reached. It counts each `retry`.
        self.opening = 0
        # Called with a cancel that comes after the program's ending, but before that is in the log.
        self.if_overtaken: Callable[[Ending], None] | None = None
        self._awaited: dict[str, Future[Outcome]] = {}
        self._unwritten: dict[str, Future[None]] = {}
        self._listeners: dict[str, Callable[[Event], None]] = {}
        self._reopened: Future[None] | None = None
        # By state name: the steps that wrote it, oldest first, and their values.
        self._results: dict[str, dict[str, Any]] = {}
        # By step: the opening before which its result and its journal are out of date.
        self._valid_from: dict[str, int] = {}

    def listen(self, kind: Kind, listener: Callable[[Event], None]) -> None:
        self._listeners[kind] = listener

    @property
    def privacy(self) -> Privacy:
        return Privacy(self.facts.private)

    def record(self, key: str, kind: Kind, data: Mapping[str, object]) -> None:
        """Ask for an event, unless the log holds one with this key from the present opening."""
        key = self._scoped(key)
        if key not in self.facts.decided:
            self.outbox[key] = Draft(kind, {"key": key, **data})

    async def recorded(self, key: str, kind: Kind, data: Mapping[str, object]) -> None:
        """Ask for an event and wait until it is in the log, for a caller that goes on to read the facts it changes."""
        self.record(key, kind, data)
        scoped = self._scoped(key)
        if scoped in self.outbox and not self.facts.ending:
            await self._unwritten.setdefault(scoped, self.future())

    def warn(self, message: str) -> None:
        self.record(f"warning:{message}", Kind.RUN_WARNING, RunWarning(message=message))

    def set_state(self, name: str, value: Any, revision: str = "") -> None:
        """Set a state entry. It is recorded once in an opening, and again for each `revision` with a name of its
        own.
        """
        self.state[name] = value
        key = f"revised:{revision}:{name}" if revision else f"state:{name}"
        self.record(key, Kind.STATE_SET, StateSet(name=name, value=value))

    def remove_state(self, name: str) -> None:
        if name in self.state:
            del self.state[name]
            self.record(f"removed:{name}", Kind.STATE_SET, StateSet(name=name))

    def keep_result(self, name: str, step_id: str, outcome: Outcome) -> None:
        """Put a step's result in the state. The event points at the step, so the result is stored once."""
        for extra_name, value in outcome.extra_state.items():
            self._keep(step_id, value, StateSet(name=extra_name, from_step=step_id, extra=True))
        self._keep(step_id, outcome.as_state(), StateSet(name=name, from_step=step_id))

    def _keep(self, step_id: str, value: Any, write: StateSet) -> None:
        name = write["name"]
        self.state[name] = value
        self._results.setdefault(name, {})[step_id] = value
        self.record(f"result:{step_id}:{name}", Kind.STATE_SET, write)

    def forget_results(self, step_ids: Collection[str]) -> None:
        """Take these steps' results out of the state, and bring back whatever they overwrote."""
        given = self.facts.spec.state
        for name, written in self._results.items():
            latest_writer = next(reversed(written), None)
            kept = {step: value for step, value in written.items() if step not in step_ids}
            self._results[name] = kept
            if latest_writer not in step_ids:
                continue
            if kept:
                self.set_state(name, next(reversed(kept.values())))
            elif name in given:
                self.set_state(name, given[name])
            else:
                self.remove_state(name)

    def outdate(self, step_ids: Iterable[str]) -> None:
        """Have these steps start afresh when they are next asked for, since what they are shown is about to change.

        A node's id stands for all of its steps.
        """
        self._valid_from.update(dict.fromkeys(step_ids, self.opening))

    def charged(self, step_id: str) -> bool:
        """Whether the step's charges, such as its agent run, are in the log."""
        return step_id in self.facts.steps and self.facts.steps[step_id].charged

    async def round(self, name: str, specs: Sequence[StepSpec], slots: Slots) -> list[Outcome]:
        """Run the steps as one round, as many at a time as `slots` allows. The outcomes are in the steps' order."""
        seating = self.seating(name, [spec.id for spec in specs], slots)

        async def run_one(spec: StepSpec) -> Outcome:
            async with slots:
                return await self.step(spec, seating)

        return await self.gather(run_one(spec) for spec in specs)

    def seating(self, name: str, step_ids: Iterable[str], slots: Slots, *, eager: bool = False) -> Seating:
        """Count the seats of a round, for a caller that runs its steps one by one through `step`."""
        # A step whose success is reused takes no seat, and a chord with an empty seat would never fire.
        size = sum(not self.is_reusable(step_id) for step_id in step_ids)
        some_must_wait = slots.limit is not None and size > slots.limit
        return Seating(self._scoped(name), size, is_eager=eager or some_must_wait)

    def skip(self, spec: StepSpec, reason: str | None, message: str | None) -> Outcome:
        """Record that a step is not run, and give the outcome that says so."""
        outcome = Outcome("skipped", reason, message)
        generation = self._next_generation(spec.id)
        unrun = StepSpec(spec.id, spec.kind, spec.name, spec.order, spec.node, generation=generation)
        data = StepScheduled(spec=to_json(unrun), outcome=to_json(outcome))
        self.record(f"skip:{spec.id}", Kind.STEP_SKIPPED, data)
        return outcome

    def conclude(self, spec: StepSpec, outcome: Outcome) -> Outcome:
        """Record an outcome that needs no task of its own."""
        spec = replace(spec, charges=self._charges_due(spec))
        data = StepScheduled(spec=to_json(spec), outcome=to_json(outcome))
        self.record(f"conclude:{spec.id}", Kind.STEP_CONCLUDED, data)
        return outcome

    def cancel(self, step_ids: Iterable[str], reason: str, message: str) -> None:
        """Settle those of these steps that are still awaited. One may yet settle by itself first."""
        cancelled = to_json(Outcome("cancelled", reason, message))
        for step_id in step_ids:
            if step_id in self._awaited:
                self.record(f"cancel:{step_id}", Kind.STEP_SETTLED, {"step": step_id, **cancelled})

    def is_reusable(self, step_id: str) -> bool:
        """Whether the step has already succeeded, on inputs that still hold."""
        known = self.facts.steps.get(step_id)
        return bool(known and known.outcome and known.outcome.whole and self._is_current(known))

    def goes_on(self, step_id: str) -> bool:
        """Whether a step that has run before would go on from its journal."""
        return self._next_generation(step_id) == self.facts.steps[step_id].generation

    async def step(self, spec: StepSpec, seating: Seating | None = None) -> Outcome:
        """Run a step to its end, or reuse its success. Its charges are made once, however often it runs."""
        known = self.facts.steps.get(spec.id)
        if known and known.outcome:
            settled_here = known.opening >= self.opening
            if settled_here or self.is_reusable(spec.id):
                return known.outcome
        if not known or known.outcome:
            if stop := self.facts.stopping:
                return self.skip(spec, stop.reason, stop.message)
            self._schedule(spec, seating)
        settled: Future[Outcome] = self.future()
        self._awaited[spec.id] = settled
        return await settled

    async def reopening(self) -> None:
        """Wait for the next `retry` of the run."""
        if self.facts.opening == self.opening:
            self._reopened = self.future()
            await self._reopened
        self.opening += 1
        self.if_overtaken = None

    def observe(self, event: Event) -> None:
        """Resume whatever waited for this event, which the facts already include."""
        if "key" in event.data:
            self.outbox.pop(event.data["key"], None)
            if written := self._unwritten.pop(event.data["key"], None):
                written.resolve(None)
        if event.kind == Kind.STEP_SETTLED:
            self.outbox.pop(self._scoped(f"cancel:{event.data['step']}"), None)
            outcome = self.facts.steps[event.data["step"]].outcome
            if outcome and (settled := self._awaited.pop(event.data["step"], None)):
                settled.resolve(outcome)
        elif event.kind == Kind.RUN_STOPPING:
            self._withdraw_unscheduled_steps()
            if self.if_overtaken and self.facts.stopping and self.facts.stopping.status == "cancelled":
                self.if_overtaken(self.facts.stopping)
        elif event.kind == Kind.RUN_ENDED:
            # A process that could not run the program ended the run in its place. Results are still owed.
            while self._unwritten:
                self._unwritten.popitem()[1].resolve(None)
            self.run_ready()
            self.outbox = {key: draft for key, draft in self.outbox.items() if draft.kind == Kind.STATE_SET}
        elif event.kind == Kind.RUN_REOPENED and self._reopened:
            self._reopened.resolve(None)
        elif listener := self._listeners.get(event.kind):
            listener(event)
        self.run_ready()

    def _schedule(self, spec: StepSpec, seating: Seating | None) -> None:
        seat = None
        advances = True
        # A round of one needs no chord.
        if seating and seating.size > 1:
            seat = Seat(round=seating.name, index=seating.seated, size=seating.size)
            seating.seated += 1
            advances = seating.is_eager
        spec = replace(
            spec,
            charges=self._charges_due(spec),
            generation=self._next_generation(spec.id),
            seat=seat,
            advances=advances,
            queue=self._queue_of(spec),
        )
        self.record(f"step:{spec.id}", Kind.STEP_SCHEDULED, StepScheduled(spec=to_json(spec)))

    def _charges_due(self, spec: StepSpec) -> dict[str, int]:
        return {} if self.charged(spec.id) else spec.charges

    def _next_generation(self, step_id: str) -> int:
        """The generation in which the step runs next. It stays the same if the step is to go on from its journal."""
        earlier = self.facts.steps.get(step_id)
        if earlier is None:
            return 0
        if earlier.outcome and earlier.outcome.resumes is not None:
            resumes = earlier.outcome.resumes
        else:
            was_skipped = earlier.scheduled.kind == Kind.STEP_SKIPPED
            resumes = was_skipped or earlier.status == "cancelled" or earlier.reason in _RESUMABLE
        if resumes and self._is_current(earlier):
            return earlier.generation
        return earlier.generation + 1

    def _is_current(self, step: Step) -> bool:
        """Whether neither the step nor its node has been outdated since the step was scheduled."""
        of_step = self._valid_from.get(step.spec.id, 0)
        of_node = self._valid_from.get(step.spec.node or "", 0)
        return step.opening >= max(of_step, of_node)

    def _withdraw_unscheduled_steps(self) -> None:
        """Turn the steps that are still in the outbox into skips, since the run is stopping."""
        stop = self.facts.stopping
        assert stop is not None
        for key, draft in list(self.outbox.items()):
            if draft.kind == Kind.STEP_SCHEDULED:
                del self.outbox[key]
                spec = StepSpec(**draft.data["spec"])
                self.outbox.pop(self._scoped(f"cancel:{spec.id}"), None)
                self._awaited.pop(spec.id).resolve(self.skip(spec, stop.reason, stop.message))

    def _scoped(self, key: str) -> str:
        return f"{self.opening}:{key}"
