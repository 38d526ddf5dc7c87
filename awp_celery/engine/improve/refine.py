"""The program of a refinement: one iteration after another, each from the best files so far."""

from dataclasses import replace

from awp_celery.engine.flow import Flow
from awp_celery.engine.improve.refine_rules import Stop, stop_after
from awp_celery.engine.improve.trials import interruption, trial_step
from awp_celery.runlog.event_data import FilesPromoted
from awp_celery.runlog.events import Ending, Kind
from awp_celery.runlog.feedback import is_empty
from awp_celery.runlog.files import FileRef, read_changes
from awp_celery.runlog.improvement import (
    REFINEMENT,
    HeadStart,
    Iteration,
    Refinement,
    RefineTerms,
    TrialInput,
    TrialResult,
)


class RefineProgram:
    """The run's own files are always those of the best run so far, so its result has them however it ends."""

    def __init__(self, flow: Flow, terms: RefineTerms) -> None:
        self._flow = flow
        self._terms = terms
        self._done: list[TrialResult] = []
        self._rows: list[Iteration] = []
        self._best = terms["seed"]
        self._best_number = 0
        self._shown_files: dict[str, FileRef | None] = {}

    async def run(self) -> Ending:
        """Take the refinement to an end. After a `retry`, it goes on with the iteration that was cut short."""
        self._show_best_files()
        while (stop := self._stop()) is None:
            self._report(None)
            if cut := await self._iterate():
                self._report(cut.reason)
                best = f"The best so far is {self._best['run_id']}, with a loss of {self._best['loss']['total']:g}."
                cause = (cut.message or "").rstrip(".")
                return replace(cut, message=f"{cause}. {best}")
        self._report(stop.value)
        return Ending("complete")

    def _stop(self) -> Stop | None:
        terms = self._terms
        if not self._done:
            return Stop.EMPTY_GRADIENT if is_empty(self._best["feedback"]) else None
        if stop := stop_after(self._done, terms["seed"], len(terms["plan"])):
            return stop
        return Stop.EMPTY_GRADIENT_MIDLOOP if is_empty(self._best["feedback"]) else None

    async def _iterate(self) -> Ending | None:
        """Run the next iteration. This gives an ending if it was cut short."""
        terms = self._terms
        number = len(self._done) + 1
        head_start = HeadStart(
            iteration=number,
            of=len(terms["plan"]),
            files=self._best["files"],
            feedback=self._best["feedback"],
        )
        given = TrialInput(
            part=terms["part"],
            models=terms["plan"][number - 1]["models"],
            caps=terms["caps"],
            yardstick=terms["yardstick"],
            weights=terms["weights"],
            head_start=head_start,
        )
        outcome = await self._flow.step(trial_step(f"iteration-{number}", [number], given))
        if cut := interruption(self._flow, [outcome]):
            return cut
        self._take(number, outcome.output)
        return None

    def _take(self, number: int, result: TrialResult) -> None:
        # The same files can get another score from a critic, or none if nobody is asked to look at them.
        has_changed = read_changes(result["files"]) != read_changes(self._best["files"])
        self._done.append(result)
        self._rows.append(self._row(number, result, has_changed=has_changed))
        if has_changed and result["files"] and result["loss"]["total"] < self._best["loss"]["total"]:
            self._best, self._best_number = result, number
            self._show_best_files()

    def _row(self, number: int, result: TrialResult, *, has_changed: bool) -> Iteration:
        planned = self._terms["plan"][number - 1]
        return Iteration(
            k=number,
            run_id=result["run_id"],
            status=result["status"],
            reason=result["reason"],
            loss=result["loss"]["total"],
            loss_parts=result["loss"],
            changed_files=has_changed,
            tokens=result["tokens"],
            tier=planned["tier"],
            model_manager=planned["models"].get("manager"),
            model_worker=planned["models"].get("worker"),
        )

    def _show_best_files(self) -> None:
        best = read_changes({**self._best["files"], **self._best["final_files"]})
        if best == self._shown_files:
            return
        removals = dict.fromkeys(self._shown_files)
        self._flow.record(
            f"best:{self._best_number}", Kind.FILES_PROMOTED, FilesPromoted(files=removals | best)
        )
        self._shown_files = best

    def _report(self, stop_reason: str | None) -> None:
        seed = self._terms["seed"]
        standing = Refinement(
            run_id=self._flow.facts.run_id,
            seed_run_id=seed["run_id"],
            seed_loss=seed["loss"]["total"],
            best_run_id=self._best["run_id"],
            best_loss=self._best["loss"]["total"],
            best_iter=self._best_number,
            max_iterations=len(self._terms["plan"]),
            stop_reason=stop_reason,
            iterations=list(self._rows),
        )
        self._flow.set_state(REFINEMENT, standing, revision=f"{len(self._rows)}:{stop_reason}")
