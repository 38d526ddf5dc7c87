"""Runs a loop's steps as rounds, and counts what the loop has spent."""

from collections.abc import Iterable, Sequence

from awp_celery.definition.models.delegation import LoopBudget
from awp_celery.engine.coroutines import Slots
from awp_celery.engine.delegation.history import Iteration, Work
from awp_celery.engine.delegation.submanagers import result_of
from awp_celery.engine.flow import Flow
from awp_celery.runlog import kinds
from awp_celery.runlog.events import Ending, Outcome, StepSpec, without
from awp_celery.runlog.reasons import Reason

NO_WORKERS = "max_total_workers reached"


class Crew:
    def __init__(self, flow: Flow, budget: LoopBudget) -> None:
        self._flow = flow
        self._slots = Slots(flow, budget.max_parallel_workers or None)
        self._hired: set[str] = set()
        # By worker id: the step that first failed under it. One that is delegated again shares its side effects.
        self._failed_as: dict[str, str] = {}

    def used(self, turns: int) -> dict[str, int]:
        facts = self._flow.facts
        own = {"loops": turns, "workers": len(self._hired)}
        counted = {name: count + facts.used_by_children[name] for name, count in own.items()}
        return {**facts.used, **counted, "wall_ms": facts.elapsed_ms(facts.last.at_ms)}

    def left(self, turns: int) -> dict[str, int]:
        used = self.used(turns)
        return {name: max(0, cap - used.get(name, 0)) for name, cap in self._flow.facts.budget.items()}

    def share_left(self, turns: int) -> float:
        """That of the most used resource."""
        caps = self._flow.facts.budget
        return min((left / caps[name] for name, left in self.left(turns).items() if caps[name]), default=1.0)

    def hire(self, step_id: str) -> bool:
        """Take one of `max_total_workers` for this step, unless it has one."""
        if step_id not in self._hired and not self.left(0)["workers"]:
            return False
        self._hired.add(step_id)
        return True

    async def run(self, name: str, specs: Sequence[StepSpec]) -> list[Outcome]:
        return await self._flow.round(name, specs, self._slots)

    async def run_workers(self, iteration: Iteration) -> Ending | None:
        """Those of the round that have no whole result yet."""
        flow, turn, works = self._flow, iteration.number, iteration.works
        due = {
            name: StepSpec(
                f"turn-{turn}/{name}",
                kinds.DELEGATE.name,
                name,
                [turn, index],
                input=without(envelope, "context", "input_context"),
                charges={"workers": 1},
                identity=self._failed_as.get(name),
            )
            for index, envelope in enumerate(iteration.envelopes)
            if (name := envelope["worker_id"]) not in works or not works[name].outcome.whole
        }
        outcomes = {
            name: flow.skip(spec, Reason.BUDGET_EXHAUSTED, NO_WORKERS)
            for name, spec in due.items()
            if not self.hire(spec.id)
        }
        admitted = [spec for name, spec in due.items() if name not in outcomes]
        for spec, outcome in zip(admitted, await self.run(f"turn-{turn}", admitted), strict=True):
            outcomes[spec.name] = outcome
            if outcome.ok:
                self._failed_as.pop(spec.name, None)
            else:
                self._failed_as.setdefault(spec.name, spec.id)
            if outcome.status in ("complete", "failed"):
                flow.keep_result(spec.name, spec.id, outcome)
        for name, spec in due.items():
            result = flow.privacy.masked(result_of(flow.facts, spec.id, outcomes[name]), name)
            works[name] = Work(
                iteration.envelopes[spec.order[1]], spec.id, spec.order, outcomes[name], result
            )
        return self.interruption(work.outcome for work in works.values())

    def interruption(self, outcomes: Iterable[Outcome]) -> Ending | None:
        """The ending that a stop calls for, or a cap or a provider that cut one of these steps short."""
        cut = next((each for each in outcomes if each.blocks or each.reason == Reason.BUDGET_EXHAUSTED), None)
        ending = Ending("partial", cut.reason, cut.message) if cut else None
        return self._flow.facts.stopping or ending
