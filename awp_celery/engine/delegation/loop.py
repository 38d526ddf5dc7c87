"""The manager's loop: a turn, then what it decided, until it completes or meets a limit."""

from collections.abc import Sequence
from typing import Literal

from awp_celery.definition.workflow import Workflow
from awp_celery.engine.delegation import briefing, endings
from awp_celery.engine.delegation.completion import Completion
from awp_celery.engine.delegation.history import Round, Work
from awp_celery.engine.delegation.memory.shared_memory import SharedMemory
from awp_celery.engine.delegation.metrics import record_gate
from awp_celery.engine.delegation.progress import Progress
from awp_celery.engine.delegation.review import Review
from awp_celery.engine.delegation.rounds import Crew
from awp_celery.engine.delegation.stopping import IdleCause, StopRules
from awp_celery.engine.delegation.submanagers import promote
from awp_celery.engine.flow import Flow
from awp_celery.runlog import kinds
from awp_celery.runlog.events import Ending, Outcome, StepSpec
from awp_celery.runlog.gates import GateVerdict, MetricGate
from awp_celery.runlog.loop_inputs import Envelope, ManagerInput
from awp_celery.runlog.loop_outputs import DiagnoseDecision, ManagerDecision, Subtask
from awp_celery.runlog.reasons import Reason

# One loop to delegate, and one to answer again.
_LOOPS_TO_ACT_ON_NOTES = 2
_AFTER_NOTES = (
    "Your answer passed the gates, and those notes do not block it. "
    "If one matters to the task, delegate the fix. If not, give the same answer again, in full."
)


class LoopProgram:
    """The program of a run whose engine is the delegation loop.

    Each method that handles a move gives the run's ending, or None if the loop goes on.
    """

    def __init__(self, flow: Flow, workflow: Workflow) -> None:
        config = workflow.loop
        assert config is not None
        self._flow = flow
        self._config = config
        self._progress = Progress(
            config, flow.facts.spec.inputs, in_format1=flow.facts.created_in_format == 1
        )
        self._stop_rules = StopRules(config, flow.facts, self._progress)
        self._crew = Crew(flow, config.budget)
        self._review = Review(flow, config, self._crew, self._progress)
        self._completion = Completion(flow, workflow)
        self._memory = SharedMemory(flow, workflow)
        # What has become of the manager's latest answer, if it has given one.
        # One that is "noted" has passed, and stands unless the manager acts on the gates' notes.
        self._answer_is: Literal["unchecked", "accepted", "noted", "rejected"] | None = None
        # An answer that has passed goes back to the manager at most once in a run.
        self._was_sent_notes = False
        self._given_up: endings.GivenUp = {}
        # The first of the turns that have just been lost. The next one does their work, and shares their side effects.
        self._lost_turn: str | None = None
        self._manager_has_code = bool(workflow.manager and workflow.manager.code)

    async def run(self) -> Ending:
        """Take the loop to an end. This is called once for the submit, and again for each `retry`."""
        self._flow.remove_state("delegation_loop")
        self._stop_rules = StopRules(self._config, self._flow.facts, self._progress)
        self._given_up = {}
        ending = await self._resume()
        while ending is None:
            ending = self._limit_reached() or await self._take_turn()
        if self._answer_is == "noted" and not (self._given_up or self._flow.facts.stopping):
            self._answer_is = "accepted"
            ending = Ending("complete")
        return await self._close(ending)

    async def _resume(self) -> Ending | None:
        """Finish the check or the round that was cut short before a `retry`, if there is one."""
        if self._answer_is == "accepted":
            return Ending("complete")
        next_turn = _step_id_of(self._progress.turns + 1)
        if self._answer_is == "unchecked":
            self._flow.outdate([next_turn])
            return await self._check_answer()
        last_round = self._progress.last_round
        if last_round is None or last_round.finished:
            return None
        self._flow.outdate([next_turn])
        return await self._run_round(last_round)

    def _limit_reached(self) -> Ending | None:
        if stop := self._flow.facts.stopping:
            return stop
        if self._crew.left(self._progress.turns)["loops"]:
            return None
        if self._stop_rules.unusable_turns:
            problem = "its last answer was no usable decision, and max_loops is reached."
            if self._stop_rules.last_problem:
                problem += f" {self._stop_rules.last_problem}"
            return endings.manager_failed(self._progress, Reason.MANAGER_PARSE_FAILURE, problem)
        return Ending("partial", Reason.BUDGET_EXHAUSTED, "max_loops reached")

    # The manager's turn.

    async def _take_turn(self) -> Ending | None:
        turn = self._progress.turns + 1
        step_id = _step_id_of(turn)
        spec = StepSpec(
            step_id,
            kinds.MANAGER.name,
            "manager",
            [turn],
            input=self._input_for(step_id, turn),
            charges={"loops": 1},
            identity=self._lost_turn,
        )
        outcome = await self._flow.step(spec)
        if outcome.reason == Reason.INVALID_OUTPUT:
            self._lost_turn = self._lost_turn or step_id
        if not outcome.ok or outcome.blocks:
            return self._manager_failed(turn, outcome)
        decision: ManagerDecision = outcome.output
        self._lost_turn = None
        self._progress.begin_turn(turn, decision)
        self._stop_rules.unusable_turns = 0
        return await self._act_on(turn, decision)

    def _input_for(self, step_id: str, turn: int) -> ManagerInput:
        """The turn's briefing.

        After a `retry`, a manager's own code is answered from its journal only if it asks the same again. So a turn
        that a provider cut short keeps its earlier briefing, and any other turn of such a manager starts afresh.
        """
        fresh = self._brief(turn)
        earlier = self._flow.facts.steps.get(step_id)
        if not (earlier and self._manager_has_code):
            return fresh
        if earlier.reason == Reason.PROVIDER_ERROR and self._flow.goes_on(step_id):
            return kinds.MANAGER.input_of(earlier.spec).copy()
        self._flow.outdate([step_id])  # The new briefing may show higher caps.
        return fresh

    def _brief(self, turn: int) -> ManagerInput:
        facts = self._flow.facts
        used = self._crew.used(turn - 1)
        share_left = self._crew.share_left(turn - 1)
        situation = briefing.Briefing(self._config, facts, self._progress, self._stop_rules, used, share_left)
        blocks = situation.blocks(self._memory.blocks(turn), self._memory.has_digest)
        too_long = briefing.is_too_long(self._config, blocks, facts.spec.task, self._flow.state)
        if too_long:
            self._record_gate(
                turn, "context_guard", "compressed", "The manager's prompt was over its budget."
            )
            blocks = briefing.shortened(self._config, blocks, facts.spec.task)
        return briefing.as_input(blocks, self._memory.child_digests, compressed=too_long)

    def _manager_failed(self, turn: int, outcome: Outcome) -> Ending | None:
        if self._flow.facts.stopping or outcome.reason == Reason.BUDGET_EXHAUSTED:
            return self._crew.interruption([outcome])
        if outcome.reason != Reason.INVALID_OUTPUT:  # The step has had its retries.
            return endings.manager_failed(self._progress, outcome.reason, outcome.message)
        self._progress.lose_turn(turn, outcome.message)
        return self._stop_rules.after_unusable_turn(outcome.message)

    async def _act_on(self, turn: int, decision: ManagerDecision) -> Ending | None:
        match decision["decision"]:
            case "delegate":
                return self._stop_rules.converged(turn) or await self._delegate(turn, decision["delegations"])
            case "plan":
                return self._plan(turn, decision["subtasks"])
            case "diagnose":
                return self._diagnose(decision)
            case "complete":
                self._progress.answer = decision["final_result"]
                self._answer_is = "unchecked"
                return await self._check_answer()
            case "fail":
                self._given_up = {"error": decision["reason"], "partial_result": decision["partial_result"]}
                return endings.gave_up(self._progress, decision["reason"])

    # The decisions `plan` and `diagnose`.

    def _plan(self, turn: int, subtasks: Sequence[Subtask]) -> Ending | None:
        plan = self._progress.plan
        if not self._config.planning.enabled:
            note = "Planning is off in this workflow, so the plan was not kept. Delegate."
            return self._refuse(IdleCause.PLAN_LOOP, note)
        if not plan.is_locked:
            self._progress.notes += plan.take(subtasks)
            return None
        self._record_gate(turn, "plan_loop", "rejected", "The manager planned again without delegating.")
        if not plan.open_count:
            message = "The manager keeps planning, with no subtask left to do."
            return Ending("partial", Reason.PLAN_LOOP_STALL, message)
        return self._refuse(IdleCause.PLAN_LOOP, "The new plan was refused. Work on the one you have.")

    def _diagnose(self, decision: DiagnoseDecision) -> Ending | None:
        if refusal := self._progress.diagnosis.refusal:
            return self._refuse(IdleCause.DIAGNOSE_LOOP, f"The diagnosis was refused. {refusal}")
        self._progress.diagnosis.take(decision["hypotheses"])
        return None

    # The decision `delegate`.

    async def _delegate(self, turn: int, asked: Sequence[Envelope]) -> Ending | None:
        progress = self._progress
        envelopes = self._within_round_size([progress.plan.linked(envelope) for envelope in asked])
        if progress.diagnosis.demanded:
            return self._refuse(IdleCause.REPEATED_DELEGATIONS, "Nothing was run: a diagnosis is due first.")
        if self._stop_rules.is_redundant(envelopes):
            self._memory.note_redundant(envelopes)
            self._record_gate(turn, "redundancy", "rejected", "The round repeats an earlier one.")
            progress.diagnosis.demand()
            note = "Nothing was run: that round repeats an earlier one."
            return self._refuse(IdleCause.REPEATED_DELEGATIONS, note)
        for held in self._stop_rules.held_back(envelopes):
            envelopes.remove(held)
            progress.notes.append(
                f"{held['worker_id']} was not run: mend the weak results first (min_score_to_delegate)."
            )
        if not envelopes:
            return None
        new_round = Round(turn, self._equipped(turn, envelopes))
        progress.history.append(new_round)
        if self._answer_is == "noted":  # The round may change the files that were passed.
            self._answer_is = None
        return await self._run_round(new_round)

    def _within_round_size(self, envelopes: list[Envelope]) -> list[Envelope]:
        size = self._config.budget.max_workers_per_iteration or len(envelopes)
        for envelope in envelopes[size:]:
            self._progress.notes.append(
                f"{envelope['worker_id']} was not run: a round takes at most {size} workers "
                "(max_workers_per_iteration). Delegate it again if it is still needed."
            )
        return envelopes[:size]

    def _equipped(self, turn: int, envelopes: list[Envelope]) -> list[Envelope]:
        """The envelopes with what the loop adds to them: the known pitfalls, and each submanager's terms."""
        if pitfalls := self._progress.pitfalls.known:
            envelopes = [{**envelope, "pitfalls": pitfalls} for envelope in envelopes]
        left = self._crew.left(turn)
        free = {"loops": left["loops"], "workers": max(0, left["workers"] - len(envelopes))}
        envelopes, notes = promote(self._flow.facts, self._config, envelopes, free, self._memory.digest_sha)
        self._progress.notes += notes
        return envelopes

    async def _run_round(self, this_round: Round) -> Ending | None:
        """Run the round's delegates, review their results, and put those in the state."""
        ending = await self._crew.run_delegates(this_round) or await self._review.run(this_round)
        if ending is None:
            scores = await self._completion.score_delegates(this_round.turn, this_round.results)
            for name, score in scores.items():
                work = this_round.works[name]
                work.result = {**work.result, "_evaluation": score}
        for work in this_round.works.values():
            if work.outcome.status in ("complete", "failed"):
                self._keep_reviewed(work)
        return ending or self._learn_from(this_round)

    def _keep_reviewed(self, work: Work) -> None:
        """Write the reviewed result to the state, with its private fields, if it differs from what is there."""
        flow = self._flow
        source = flow.facts.steps[work.chosen_step or work.step].outcome or work.outcome
        result = flow.privacy.unmasked(work.result, source.as_state(), work.name)
        work.unmasked_result = result
        if result != flow.state.get(work.name):
            flow.set_state(work.name, result, revision=work.step)

    def _learn_from(self, finished: Round) -> Ending | None:
        progress = self._progress
        self._memory.after_round(finished.turn, finished.envelopes, finished.results)
        progress.notes += progress.plan.note_round(finished)
        progress.diagnosis.note_round(finished)
        names = ", ".join(finished.works)
        progress.conclude_turn(finished.turn, f"{names} ran, with confidence {finished.confidence}")
        return self._stop_rules.after_round(finished)

    # The decision `complete`.

    async def _check_answer(self) -> Ending | None:
        progress = self._progress
        assert progress.answer is not None
        verdict = await self._completion.check(
            progress.turns, progress.answer, progress.plan.declared, progress.critique_mean
        )
        progress.evaluation = verdict.evaluation
        if verdict.ending and verdict.ending.reason != Reason.EVAL_FAIL:
            # The check was cut short. The answer stays unchecked, so that a `retry` checks it again.
            return verdict.ending
        if verdict.gate is None:
            return self._passed(verdict.notes)
        progress.notes += verdict.notes
        self._answer_is = "rejected"
        progress.rejection = verdict.feedback
        progress.conclude_turn(progress.turns, f"rejected by the {verdict.gate} gate")
        return verdict.ending or self._stop_rules.rejections.observe(verdict.gate, verdict.reason)

    def _passed(self, notes: Sequence[str]) -> Ending | None:
        """Accept the answer, or first tell the manager of the gates' new notes if it has the budget to act on them."""
        progress = self._progress
        left = self._crew.left(progress.turns)
        can_act = left["loops"] >= _LOOPS_TO_ACT_ON_NOTES and left["workers"] > 0
        if notes and can_act and not self._was_sent_notes:
            self._answer_is = "noted"
            self._was_sent_notes = True
            self._stop_rules.rejections.note_advice()
            progress.notes += [*notes, _AFTER_NOTES]
            progress.conclude_turn(progress.turns, "passed, with notes")
            return None
        for note in notes:
            self._flow.warn(f"The answer was accepted with a note: {note}")
        self._answer_is = "accepted"
        return Ending("complete")

    # Refusals, and the end.

    def _refuse(self, cause: IdleCause, note: str) -> Ending | None:
        """Do nothing with the manager's decision, and tell it why in its next turn."""
        self._progress.notes.append(note)
        self._progress.conclude_turn(self._progress.turns, "refused")
        return self._stop_rules.after_refusal(cause)

    def _record_gate(self, turn: int, gate: str, verdict: GateVerdict, reason: str) -> None:
        data = MetricGate(iteration=turn, gate=gate, verdict=verdict, reason=reason)
        record_gate(self._flow, self._config, f"{gate}:{turn}", data)

    async def _close(self, ending: Ending) -> Ending:
        """Curate, fill output/FINAL/ and write the loop's result. Gives the ending that stands after all that."""
        flow = self._flow
        remembered = await self._memory.finish()
        more = {**self._given_up, **remembered}
        # The ending under which the result is the manager's answer. A quota that was met makes it `partial`.
        accepted = None
        if ending.status == "complete":
            accepted = flow.facts.held_back or ending
        ending = flow.facts.stopping or accepted or ending
        if ending.status in ("complete", "partial"):
            self._completion.promote_deliverables(self._progress.plan.declared)

        def show(shown: Ending) -> None:
            result = endings.result_for(shown, self._progress, more, answered=shown is accepted)
            flow.set_state("delegation_loop", result)

        show(ending)
        flow.if_overtaken = show
        return ending


def _step_id_of(turn: int) -> str:
    return f"turn-{turn}"
