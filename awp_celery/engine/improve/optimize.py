"""The program of `optimize`: epochs of trials side by side, and between two epochs at most one proposal."""

from collections.abc import Sequence
from dataclasses import replace

from awp_celery.engine.caps import LENT
from awp_celery.engine.coroutines import Slots
from awp_celery.engine.flow import Flow
from awp_celery.engine.improve import noise
from awp_celery.engine.improve.optimize_rules import (
    Measurement,
    changeable,
    mean_loss,
    shown_tasks,
    verdict_on,
)
from awp_celery.engine.improve.trials import interruption, trial_step
from awp_celery.runlog import kinds
from awp_celery.runlog.artifacts import Change, EpochRecord, EpochTask, Pinned, Version, versions_of
from awp_celery.runlog.events import Ending, Outcome, StepSpec
from awp_celery.runlog.improvement import TrialResult
from awp_celery.runlog.optimization import (
    OPTIMIZATION,
    Candidate,
    Epoch,
    EpochInput,
    EpochNoted,
    Optimization,
    OptimizeTerms,
    Proposal,
    ProposeInput,
    TaskRun,
)

# A trial's clock runs while its steps are queued, so a large suite must not start all its trials at once.
_MOST_AT_ONCE = 32
_MOST_DROPPED_SHOWN = 3
_RAN_EVERY_EPOCH = "max_epochs"
_NOTHING_TO_CHANGE = "No artifact had a place in the prompts of the tasks that judge a change."


class OptimizeProgram:
    def __init__(self, flow: Flow, terms: OptimizeTerms) -> None:
        self._flow = flow
        self._terms = terms

    async def run(self) -> Ending:
        """Each opening starts from the first epoch, and the steps that have succeeded answer at once."""
        return await _Epochs(self._flow, self._terms).run()


class _Epochs:
    """The epochs of one opening, and what they have shown."""

    def __init__(self, flow: Flow, terms: OptimizeTerms) -> None:
        self._flow = flow
        self._terms = terms
        self._epochs: list[Epoch] = []
        self._best = flow.facts.spec.prompts
        self._best_epoch: int | None = None
        # Every measurement of the first prompts, and of the best ones. It is one list until a candidate is kept.
        self._of_baseline: list[Measurement] = []
        self._of_best = self._of_baseline
        self._candidate: Candidate | None = None
        self._dropped: list[Candidate] = []
        self._reports = 0

    async def run(self) -> Ending:
        self._report(None)
        cut = None
        for number in range(1, self._terms["epochs"] + 1):
            if cut := await self._run_epoch(number):
                break
        self._report(cut.reason if cut else _RAN_EVERY_EPOCH)
        if cut is None:
            return Ending("complete")
        return replace(cut, message=f"{(cut.message or 'It was stopped').rstrip('.')}. {self._best_so_far()}")

    async def _run_epoch(self, number: int) -> Ending | None:
        """Measure, judge, and propose for the next epoch. This gives an ending if any of that was cut short."""
        prompts = self._with_candidate()
        epoch = Epoch(
            epoch=number, mean_loss=None, artifacts=versions_of(prompts), tasks=[], events=[], proposal=None
        )
        specs = self._trials(number, prompts)
        outcomes = await self._side_by_side(specs)
        self._epochs.append(epoch)
        epoch["tasks"] = [self._row(spec, outcome) for spec, outcome in zip(specs, outcomes, strict=True)]
        if cut := interruption(self._flow, outcomes):
            return cut

        repeats = self._terms["repeats"]
        results: list[TrialResult] = [outcome.output for outcome in outcomes]
        measurement = [results[start : start + repeats] for start in range(0, len(results), repeats)]
        epoch["mean_loss"] = mean_loss(measurement)
        if cut := await self._conclude(epoch, prompts, measurement):
            return cut
        # No later epoch could test what is proposed after the last.
        if number == self._terms["epochs"]:
            return None
        self._report(None)
        return await self._propose(epoch) if self._terms["with_textgrad"] else None

    # Measuring.

    def _with_candidate(self) -> Pinned:
        candidate = self._candidate
        if candidate is None:
            return self._best
        return self._best | {
            candidate["artifact"]: Version(version=candidate["version"], text=candidate["text"])
        }

    def _trials(self, number: int, prompts: Pinned) -> list[StepSpec]:
        """The trials of an epoch. The `order` of each is its epoch, the position of its task, and its repeat."""
        repeats = self._terms["repeats"]
        specs = []
        for index, task in enumerate(self._terms["tasks"]):
            given = task["trial"].copy()
            given["prompts"] = prompts
            for repeat in range(1, repeats + 1):
                step_id = f"epoch-{number}.task-{index + 1}.{repeat}"
                name = f"epoch {number}: {task['name']}" + (f" ({repeat})" if repeats > 1 else "")
                specs.append(trial_step(step_id, [number, index, repeat], given, name))
        return specs

    async def _side_by_side(self, specs: Sequence[StepSpec]) -> list[Outcome]:
        slots = Slots(self._flow, _MOST_AT_ONCE)

        async def run_one(spec: StepSpec) -> Outcome:
            async with slots:
                return await self._flow.step(spec)

        outcomes: list[Outcome] = []
        while waiting := specs[len(outcomes) :]:
            outcomes += await self._flow.gather(map(run_one, waiting[: self._affordable(waiting)]))
        return outcomes

    def _affordable(self, specs: Sequence[StepSpec]) -> int:
        """How many of these trials can each be lent all its turns and delegates at once. It is at least one.

        A trial that was lent less could run dry while its siblings hold what they will never use.
        """
        facts = self._flow.facts
        left = {name: facts.budget[name] - facts.used[name] for name in LENT if name in facts.budget}
        for count, spec in enumerate(specs):
            if self._flow.is_reusable(spec.id):
                continue
            caps = kinds.TRIAL.input_of(spec)["caps"]
            left = {name: amount - caps.get(name, facts.budget[name]) for name, amount in left.items()}
            if any(amount < 0 for amount in left.values()):
                return max(1, count)
        return len(specs)

    def _row(self, spec: StepSpec, outcome: Outcome) -> TaskRun:
        _, index, repeat = spec.order
        tasks = self._terms["tasks"]
        step = self._flow.facts.steps.get(spec.id)
        row = TaskRun(
            name=tasks[index]["name"],
            repeat=repeat,
            held_out=index in noise.held_out(len(tasks)),
            run_id=step.children[-1] if step and step.children else None,
            status="unmeasured",
            reason=outcome.reason,
            loss=None,
            loss_parts=None,
        )
        if outcome.whole:
            result: TrialResult = outcome.output
            row["run_id"] = result["run_id"]
            row["status"] = result["status"]
            row["reason"] = result["reason"]
            row["loss"] = result["loss"]["total"]
            row["loss_parts"] = result["loss"]
        return row

    # Keeping and proposing.

    async def _conclude(self, epoch: Epoch, prompts: Pinned, measurement: Measurement) -> Ending | None:
        """Judge the epoch's candidate, if it had one, and have the suite's history say so."""
        candidate = self._candidate
        changes = [verdict_on(candidate, self._of_best[-1], measurement)] if candidate else []
        if candidate is None:
            self._of_best.append(measurement)
            self._best_epoch = self._best_epoch or epoch["epoch"]
        elif changes[0]["type"] == "update":
            self._best = prompts
            self._best_epoch = epoch["epoch"]
            self._of_best = [measurement]
        else:
            self._dropped.append(candidate)
        self._candidate = None

        given = EpochInput(suite=self._terms["suite"], record=self._record(epoch, changes))
        outcome = await self._flow.step(self._step_after(epoch, kinds.EPOCH.name, given, place=0))
        if cut := interruption(self._flow, [outcome]):
            return cut
        noted: EpochNoted = outcome.output
        epoch["events"] = noted["events"]
        return None

    def _record(self, epoch: Epoch, changes: list[Change]) -> EpochRecord:
        tasks = [
            EpochTask(name=row["name"], run_id=row["run_id"], status=row["status"], loss=row["loss"])
            for row in epoch["tasks"]
        ]
        return EpochRecord(
            run_id=self._flow.facts.run_id,
            epoch=epoch["epoch"],
            mean_loss=epoch["mean_loss"],
            artifacts=epoch["artifacts"],
            tasks=tasks,
            events=changes,
        )

    async def _propose(self, epoch: Epoch) -> Ending | None:
        latest = self._of_best[-1]
        names = changeable(latest)
        proposal = Proposal(status="declined", message=_NOTHING_TO_CHANGE)
        if names:
            models = [task["trial"]["models"].get("manager") for task in self._terms["tasks"]]
            given = ProposeInput(
                suite=self._terms["suite"],
                prompts={name: self._best[name] for name in names},
                tasks=shown_tasks(self._terms["tasks"], latest),
                # As in AWP, each change that fails makes the next one smaller.
                learning_rate=self._terms["learning_rate"] / 2 ** len(self._dropped),
                dropped=self._dropped[-_MOST_DROPPED_SHOWN:],
                model_of_tasks=next(filter(None, models), ""),
            )
            outcome = await self._flow.step(self._step_after(epoch, kinds.PROPOSE.name, given, place=1))
            if cut := interruption(self._flow, [outcome]):
                return cut
            proposal = outcome.output
        self._candidate = proposal.get("candidate")
        epoch["proposal"] = Proposal(status=proposal["status"], message=proposal["message"])
        if self._candidate is None:
            self._flow.warn(f"Epoch {epoch['epoch'] + 1} has no change to test. {proposal['message']}")
        self._report(None)
        return None

    def _step_after(self, epoch: Epoch, kind: str, given: EpochInput | ProposeInput, place: int) -> StepSpec:
        """A step that is listed after the epoch's trials, in this place among such steps."""
        number = epoch["epoch"]
        order = [number, len(self._terms["tasks"]), place]
        return StepSpec(f"epoch-{number}.{kind}", kind, f"epoch {number}: {kind}", order, input=given)

    # Telling.

    def _best_so_far(self) -> str:
        if not self._of_best:
            return "No epoch has been measured."
        changed = [f"{name} {version}" for name, version in versions_of(self._best).items() if version]
        prompts = ", ".join(changed) or "the built-in prompts"
        loss = mean_loss(*self._of_best)
        return f"The best so far is epoch {self._best_epoch} ({prompts}), with a mean loss of {loss:g}."

    def _report(self, stop_reason: str | None) -> None:
        standing = Optimization(
            run_id=self._flow.facts.run_id,
            suite=self._terms["suite"],
            max_epochs=self._terms["epochs"],
            repeats=self._terms["repeats"],
            baseline_loss=mean_loss(*self._of_baseline) if self._of_baseline else None,
            best_loss=mean_loss(*self._of_best) if self._of_best else None,
            best_epoch=self._best_epoch,
            best_artifacts=versions_of(self._best),
            stop_reason=stop_reason,
            epochs=[epoch.copy() for epoch in self._epochs],
        )
        self._reports += 1
        self._flow.set_state(OPTIMIZATION, standing, revision=str(self._reports))
