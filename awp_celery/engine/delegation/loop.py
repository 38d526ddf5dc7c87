"""The manager's loop: a turn, then what it decided, until it completes or meets a limit."""

from awp_celery.definition.workflow import Workflow
from awp_celery.engine.delegation import endings
from awp_celery.engine.delegation.briefing import Briefing, compressed, is_over
from awp_celery.engine.delegation.completion import Completion
from awp_celery.engine.delegation.history import Iteration, Work
from awp_celery.engine.delegation.memory.shared_memory import SharedMemory
from awp_celery.engine.delegation.progress import Progress
from awp_celery.engine.delegation.review import Review
from awp_celery.engine.delegation.rounds import Crew
from awp_celery.engine.delegation.stopping import Guards
from awp_celery.engine.delegation.submanagers import promote
from awp_celery.engine.flow import Flow
from awp_celery.json_object import Json
from awp_celery.runlog import kinds
from awp_celery.runlog.events import Ending, Kind, Outcome, StepSpec
from awp_celery.runlog.reasons import Reason


class LoopProgram:
    """Each method that handles a move gives the run's ending, or None if the loop goes on."""

    def __init__(self, flow: Flow, workflow: Workflow) -> None:
        assert workflow.loop is not None
        self._flow = flow
        self._config = config = workflow.loop
        self._progress = Progress(config)
        self._guards = Guards(config, self._progress)
        self._crew = Crew(flow, config.budget)
        self._review = Review(flow, config, self._crew, self._progress)
        self._completion = Completion(flow, workflow)
        self._memory = SharedMemory(flow, workflow)
        # What has become of the latest answer: unchecked, accepted or rejected.
        self._answer_is: str | None = None
        self._given_up: Json = {}
        # The first of the turns that have just been lost. The next one does their work, and shares their side effects.
        self._lost_turn: str | None = None
        self._manager_has_code = bool(workflow.manager and workflow.manager.code)

    async def run(self) -> Ending:
        self._flow.remove_state("delegation_loop")
        self._guards, self._given_up = Guards(self._config, self._progress), {}
        ending = await self._resume()
        while ending is None:
            ending = self._limit_reached() or await self._take_turn()
        return await self._close(ending)

    async def _resume(self) -> Ending | None:
        """After a `retry`, first what was left unfinished."""
        if self._answer_is == "accepted":
            return Ending("complete")
        last = self._progress.last
        if self._answer_is != "unchecked" and (last is None or last.finished):
            return None
        self._flow.outdate([f"turn-{self._progress.turns + 1}"])
        if self._answer_is == "unchecked":
            return await self._check_answer()
        assert last is not None
        return await self._run_round(last)

    def _limit_reached(self) -> Ending | None:
        if self._flow.facts.stopping or self._crew.left(self._progress.turns)["loops"]:
            return self._flow.facts.stopping
        if self._guards.unusable_turns:
            problem = "its last answer was no usable decision, and max_loops is reached."
            return endings.manager_failed(self._progress, Reason.MANAGER_PARSE_FAILURE, problem)
        return Ending("partial", Reason.BUDGET_EXHAUSTED, "max_loops reached")

    async def _take_turn(self) -> Ending | None:
        turn = self._progress.turns + 1
        step_id = f"turn-{turn}"
        given = self._input_for(step_id, turn)
        spec = StepSpec(
            step_id,
            kinds.MANAGER.name,
            "manager",
            [turn],
            input=given,
            charges={"loops": 1},
            identity=self._lost_turn,
        )
        outcome = await self._flow.step(spec)
        if outcome.reason == Reason.INVALID_OUTPUT:
            self._lost_turn = self._lost_turn or step_id
        if not outcome.ok or outcome.blocks:
            return self._manager_failed(turn, outcome)
        decision, self._lost_turn = outcome.output, None
        self._progress.begin_turn(turn, decision)
        self._guards.unusable_turns = 0
        match decision["decision"]:
            case "delegate":
                return self._guards.converged(turn) or await self._delegate(turn, decision["delegations"])
            case "plan":
                return self._plan(turn, decision["subtasks"])
            case "diagnose":
                return self._diagnose(decision)
            case "complete":
                self._progress.answer, self._answer_is = decision["final_result"], "unchecked"
                return await self._check_answer()
        self._given_up = {"error": decision["reason"], "partial_result": decision["partial_result"]}
        return endings.gave_up(self._progress, decision["reason"])

    def _input_for(self, step_id: str, turn: int) -> Json:
        """The turn's briefing. After a `retry`, a manager's own code has to ask the same to be answered again."""
        briefing, earlier = self._brief(turn), self._flow.facts.steps.get(step_id)
        if not (earlier and self._manager_has_code):
            return briefing
        if earlier.reason == Reason.PROVIDER_ERROR and self._flow.goes_on(step_id):
            return dict(earlier.spec.input)
        self._flow.outdate([step_id])  # The new briefing may show higher caps.
        return briefing

    def _brief(self, turn: int) -> Json:
        config, facts, crew = self._config, self._flow.facts, self._crew
        briefing = Briefing(
            config, facts, self._progress, self._guards, crew.used(turn - 1), crew.share_left(turn - 1)
        )
        blocks = briefing.blocks(self._memory.blocks(turn), self._memory.has_digest)
        if not is_over(config, blocks, facts.spec.task, self._flow.state):
            return {"briefing": "\n\n".join(block.text for block in blocks if block.text)}
        self._record_gate(turn, "context_guard", "compressed", "The manager's prompt was over its budget.")
        return {
            "briefing": "\n\n".join(compressed(config, blocks, facts.spec.task)),
            "compressed": True,
        }

    def _manager_failed(self, turn: int, outcome: Outcome) -> Ending | None:
        if self._flow.facts.stopping or outcome.reason == Reason.BUDGET_EXHAUSTED:
            return self._crew.interruption([outcome])
        if outcome.reason != Reason.INVALID_OUTPUT:  # the step has had its retries
            return endings.manager_failed(self._progress, outcome.reason, outcome.message)
        self._progress.turns, self._progress.journal[turn] = turn, "no usable answer"
        self._progress.notes.append(f"Turn {turn} was lost. {outcome.message}")
        return self._guards.after_unusable_turn(outcome.message)

    def _plan(self, turn: int, subtasks: list[Json]) -> Ending | None:
        plan = self._progress.plan
        if not self._config.planning.enabled:
            return self._refuse(
                "plan_loop", "Planning is off in this workflow, so the plan was not kept. Delegate."
            )
        if not plan.is_locked:
            self._progress.notes += plan.take(subtasks)
            return None
        self._record_gate(turn, "plan_loop", "rejected", "The manager planned again without delegating.")
        if not plan.pending:
            return Ending(
                "partial", Reason.PLAN_LOOP_STALL, "The manager keeps planning, with no subtask left to do."
            )
        return self._refuse("plan_loop", "The new plan was refused. Work on the one you have.")

    def _diagnose(self, decision: Json) -> Ending | None:
        if refusal := self._progress.diagnosis.refusal:
            return self._refuse("diagnose_loop", f"The diagnosis was refused. {refusal}")
        self._progress.diagnosis.take(decision)
        return None

    async def _delegate(self, turn: int, asked: list[Json]) -> Ending | None:
        progress, guards = self._progress, self._guards
        envelopes = self._within_round_size([progress.plan.linked(each) for each in asked])
        if progress.diagnosis.demanded:
            return self._refuse("repeated_delegations", "Nothing was run: a diagnosis is due first.")
        if guards.is_redundant(envelopes):
            self._memory.note_redundant(envelopes)
            self._record_gate(turn, "redundancy", "rejected", "The round repeats an earlier one.")
            progress.diagnosis.demand()
            return self._refuse("repeated_delegations", "Nothing was run: that round repeats an earlier one.")
        for held in guards.held_back(envelopes):
            envelopes.remove(held)
            progress.notes.append(
                f"{held['worker_id']} was not run: mend the weak results first (min_score_to_delegate)."
            )
        if not envelopes:
            return None
        progress.history.append(Iteration(turn, self._equipped(turn, envelopes)))
        return await self._run_round(progress.history[-1])

    def _within_round_size(self, envelopes: list[Json]) -> list[Json]:
        size = self._config.budget.max_workers_per_iteration or len(envelopes)
        for envelope in envelopes[size:]:
            self._progress.notes.append(
                f"{envelope['worker_id']} was not run: a round takes at most {size} workers "
                "(max_workers_per_iteration). Delegate it again if it is still needed."
            )
        return envelopes[:size]

    def _equipped(self, turn: int, envelopes: list[Json]) -> list[Json]:
        if pitfalls := self._progress.pitfalls.known:
            envelopes = [{**each, "pitfalls": pitfalls} for each in envelopes]
        left = self._crew.left(turn)
        free = {"loops": left["loops"], "workers": max(0, left["workers"] - len(envelopes))}
        envelopes, notes = promote(self._flow, self._config, envelopes, free, self._memory.digest_sha)
        self._progress.notes += notes
        return envelopes

    async def _run_round(self, iteration: Iteration) -> Ending | None:
        progress, turn = self._progress, iteration.number
        ending = await self._crew.run_workers(iteration) or await self._review.run(iteration)
        scores = {} if ending else await self._completion.score_workers(turn, iteration.results)
        for name, work in iteration.works.items():
            if name in scores:
                work.result = {**work.result, "_evaluation": scores[name]}
            if work.outcome.status in ("complete", "failed"):
                self._keep_reviewed(work)
        if ending:
            return ending
        self._memory.after_round(turn, iteration.envelopes, iteration.results)
        progress.notes += progress.plan.note_round(iteration)
        progress.diagnosis.note_round(iteration)
        progress.conclude_turn(
            turn, f"{', '.join(iteration.works)} ran, with confidence {iteration.confidence}"
        )
        return self._guards.after_round(iteration)

    def _keep_reviewed(self, work: Work) -> None:
        flow = self._flow
        source = flow.facts.steps[work.chosen_step or work.step].outcome or work.outcome
        result = flow.privacy.unmasked(work.result, source.as_state(), work.name)
        if result != flow.state.get(work.name):
            flow.set_state(work.name, result, revision=work.step)

    async def _check_answer(self) -> Ending | None:
        progress = self._progress
        assert progress.answer is not None
        verdict = await self._completion.check(
            progress.turns, progress.answer, progress.plan.declared, progress.critique_mean
        )
        progress.evaluation = verdict.evaluation
        if (
            verdict.ending and verdict.ending.reason != Reason.EVAL_FAIL
        ):  # no verdict, so a `retry` asks again
            return verdict.ending
        if verdict.gate is None:
            self._answer_is = "accepted"
            return Ending("complete")
        self._answer_is, progress.rejection = "rejected", verdict.feedback
        progress.conclude_turn(progress.turns, f"rejected by the {verdict.gate} gate")
        return verdict.ending or self._guards.rejections.observe(verdict.gate, verdict.reason)

    def _refuse(self, cause: str, note: str) -> Ending | None:
        self._progress.notes.append(note)
        self._progress.conclude_turn(self._progress.turns, "refused")
        return self._guards.after_refusal(cause)

    def _record_gate(self, turn: int, gate: str, verdict: str, reason: str) -> None:
        data = {"iteration": turn, "gate": gate, "verdict": verdict, "reason": reason}
        self._flow.record(f"{gate}:{turn}", Kind.METRIC_GATE, data)

    async def _close(self, ending: Ending) -> Ending:
        flow = self._flow
        more = {**self._given_up, **await self._memory.finish()}
        accepted = (flow.facts.held_back or ending) if ending.status == "complete" else None
        ending = flow.facts.stopping or accepted or ending
        if ending.status in ("complete", "partial"):
            self._completion.finalize(self._progress.plan.declared)

        def show(shown: Ending) -> None:
            result = endings.result_for(shown, self._progress, more, answered=shown is accepted)
            flow.set_state("delegation_loop", result)

        show(ending)
        flow.if_overtaken = show
        return ending
