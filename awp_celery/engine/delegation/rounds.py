"""Runs a loop's steps as rounds, and counts what the loop has spent."""

from collections.abc import Iterable, Mapping, Sequence

from awp_celery.definition.models.delegation import LoopBudget
from awp_celery.engine.coroutines import Slots
from awp_celery.engine.delegation.history import Round, Work
from awp_celery.engine.delegation.submanagers import result_of
from awp_celery.engine.flow import Flow
from awp_celery.runlog import kinds
from awp_celery.runlog.events import Ending, Outcome, StepSpec
from awp_celery.runlog.fold import Step
from awp_celery.runlog.loop_inputs import Envelope
from awp_celery.runlog.reasons import Reason

NO_DELEGATES_LEFT = "max_total_workers reached"


class Crew:
    """The delegates of one loop, and the slots that they share with its critics, repairs and validators."""

    def __init__(self, flow: Flow, budget: LoopBudget) -> None:
        self._flow = flow
        self._slots = Slots(flow, budget.max_parallel_workers or None)
        # The ids of the steps that count towards `max_total_workers`.
        self._hired: set[str] = set()
        # By delegate's name: the step that first failed under it. One that is delegated again shares its side effects.
        self._failed_as: dict[str, str] = {}

    def used(self, turns: int) -> dict[str, int]:
        """By resource: what the run and its ended children have used, once the manager has had `turns` turns."""
        facts = self._flow.facts
        return {
            **facts.used,
            "loops": turns + facts.used_by_children["loops"],
            "workers": len(self._hired) + facts.used_by_children["workers"],
            "wall_ms": facts.elapsed_ms(facts.last.at_ms),
        }

    def left(self, turns: int) -> dict[str, int]:
        """By resource: what is left under its cap."""
        used = self.used(turns)
        return {name: max(0, cap - used.get(name, 0)) for name, cap in self._flow.facts.budget.items()}

    def share_left(self, turns: int) -> float:
        """The share of the budget that is left, taken from whichever resource is most used."""
        caps = self._flow.facts.budget
        shares = [left / caps[name] for name, left in self.left(turns).items() if caps[name]]
        return min(shares, default=1.0)

    def hire(self, step_id: str) -> bool:
        """Count the step towards `max_total_workers`, unless it is counted already. Gives False if there is no room."""
        if step_id not in self._hired and not self.left(turns=0)["workers"]:
            return False
        self._hired.add(step_id)
        return True

    async def run(self, name: str, specs: Sequence[StepSpec]) -> list[Outcome]:
        """Run the steps as one round, within `max_parallel_workers`."""
        return await self._flow.round(name, specs, self._slots)

    async def run_delegates(self, this_round: Round) -> Ending | None:
        """Run those of the round's delegates that have no whole result yet, and fill in its `works`.

        This gives an ending if the round was interrupted.
        """
        due = self._due_steps(this_round)
        outcomes = await self._outcomes_of(f"turn-{this_round.turn}", due)
        for envelope in this_round.envelopes:
            name = envelope["worker_id"]
            if spec := due.get(name):
                result = result_of(self._flow.facts, spec.id, outcomes[name])
                masked = self._flow.privacy.masked(result, name)
                work = Work(envelope, spec.id, spec.order, outcomes[name], masked)
                work.files = self._flow.facts.files.left_by(spec.id)
                this_round.works[name] = work
        outcomes_so_far = (work.outcome for work in this_round.works.values())
        return self.interruption(outcomes_so_far) or self._trial_without_answers()

    def _trial_without_answers(self) -> Ending | None:
        """The ending of a trial's run if a provider has failed every delegate, as when it lacks their model.

        Such a run is no measurement. It ends before its manager reacts, so that a `retry` does only this round again.
        """
        facts = self._flow.facts
        if facts.spec.trial is None:
            return None
        delegates = [step for step in facts.steps.values() if kinds.kind_of(step.spec).is_delegate]
        if not delegates or not all(map(_was_failed_by_a_provider, delegates)):
            return None
        return Ending("partial", Reason.PROVIDER_ERROR, f"No worker got an answer: {delegates[-1].message}")

    def interruption(self, outcomes: Iterable[Outcome]) -> Ending | None:
        """The ending if the run is stopping, or if a cap or a provider cut one of these steps short."""
        if stop := self._flow.facts.stopping:
            return stop
        for outcome in outcomes:
            if outcome.blocks or outcome.reason == Reason.BUDGET_EXHAUSTED:
                return Ending("partial", outcome.reason, outcome.message)
        return None

    def _due_steps(self, this_round: Round) -> dict[str, StepSpec]:
        due = {}
        for index, envelope in enumerate(this_round.envelopes):
            name = envelope["worker_id"]
            earlier = this_round.works.get(name)
            if earlier and earlier.outcome.whole:
                continue
            due[name] = StepSpec(
                f"turn-{this_round.turn}/{name}",
                kinds.DELEGATE.name,
                name,
                [this_round.turn, index],
                input=without_context(envelope),
                charges={"workers": 1},
                identity=self._failed_as.get(name),
            )
        return due

    async def _outcomes_of(self, round_name: str, due: Mapping[str, StepSpec]) -> dict[str, Outcome]:
        """Run the delegates that `max_total_workers` has room for, skip the others, and keep the results."""
        outcomes = {}
        admitted = []
        for name, spec in due.items():
            if self.hire(spec.id):
                admitted.append(spec)
            else:
                outcomes[name] = self._flow.skip(spec, Reason.BUDGET_EXHAUSTED, NO_DELEGATES_LEFT)
        for spec, outcome in zip(admitted, await self.run(round_name, admitted), strict=True):
            outcomes[spec.name] = outcome
            if outcome.ok:
                self._failed_as.pop(spec.name, None)
            else:
                self._failed_as.setdefault(spec.name, spec.id)
            if outcome.status in ("complete", "failed"):
                self._flow.keep_result(spec.name, spec.id, outcome)
        return outcomes


def _was_failed_by_a_provider(step: Step) -> bool:
    # A prompt that is too long is the run's own doing, and a `retry` would send the same one.
    return step.reason == Reason.PROVIDER_ERROR and step.call_error != "context_too_long"


def without_context(envelope: Envelope) -> Envelope:
    """The envelope as a step is given it, which is without the fields that only the engine reads."""
    given = envelope.copy()
    given.pop("context", None)
    given.pop("input_context", None)
    return given
