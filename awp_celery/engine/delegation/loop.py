"""The manager's loop: a turn, then a round of workers, until it completes or meets a limit."""

from awp_celery.engine.coroutines import Slots
from awp_celery.engine.delegation import briefing
from awp_celery.engine.delegation.history import Iteration
from awp_celery.engine.events import Ending, Json, Outcome, StepSpec
from awp_celery.engine.flow import Flow
from awp_celery.spec.workflow import Workflow


class DelegationRun:
    def __init__(self, flow: Flow, workflow: Workflow) -> None:
        assert workflow.loop is not None
        self._flow = flow
        self._config = workflow.loop
        self._slots = Slots(flow, self._config.budget.max_parallel_workers or None)
        self._history: list[Iteration] = []
        self._notes: list[str] = []
        self._turns = 0
        self._started_workers: set[str] = set()
        self._answer: Json | None = None

    async def run(self) -> Ending:
        if self._answer is not None:  # a cancel overtook it, and this is the `retry`
            return self._finish(Ending("complete"), self._answer)
        self._flow.remove_state("delegation_loop")
        self._flow.outdate([f"turn-{self._turns + 1}"])
        # After a `retry`, first what is left of the last round.
        ending = await self._run_round(self._history[-1]) if self._history else None
        while ending is None:
            ending = self._limit_reached() or await self._take_turn()
        return ending

    def _limit_reached(self) -> Ending | None:
        if stop := self._flow.facts.stopping:
            return self._unfinished(stop)
        if self._turns >= self._flow.facts.budget["loops"]:
            return self._out_of_budget("max_loops reached")
        return None

    async def _take_turn(self) -> Ending | None:
        turn = self._turns + 1
        told = {"briefing": self._brief(turn)}
        spec = StepSpec(f"turn-{turn}", "manager", "manager", [turn], input=told, charges={"loops": 1})
        outcome = await self._flow.step(spec)
        if not outcome.ok:
            return self._manager_failed(outcome)
        self._turns, decision = turn, outcome.output
        self._notes = list(decision.get("dropped", ()))
        if decision["decision"] == "complete":
            self._answer = decision["final_result"]
            return self._finish(Ending("complete"), decision["final_result"])
        if decision["decision"] == "fail":
            return self._manager_gave_up(decision)
        self._history.append(Iteration(turn, self._within_round_size(decision["delegations"])))
        return await self._run_round(self._history[-1])

    def _brief(self, turn: int) -> str:
        facts = self._flow.facts
        used = {**facts.used, "loops": self._turns, "wall_ms": facts.elapsed_ms(facts.last.at_ms)}
        blocks = [
            briefing.budget_status(used, facts.budget),
            briefing.current_iteration(turn, facts.budget["loops"]),
            briefing.previous_results(self._history, self._config.history.full_results_window),
            briefing.section("Warnings", [f"- {note}" for note in self._notes]),
        ]
        return "\n\n".join(filter(None, blocks))

    def _within_round_size(self, envelopes: list[Json]) -> list[Json]:
        size = self._config.budget.max_workers_per_iteration or len(envelopes)
        for envelope in envelopes[size:]:
            self._notes.append(
                f"{envelope['worker_id']} was not run: a round takes at most {size} workers "
                "(max_workers_per_iteration). Delegate it again if it is still needed."
            )
        return envelopes[:size]

    async def _run_round(self, iteration: Iteration) -> Ending | None:
        flow, outcomes = self._flow, iteration.outcomes
        admitted = []
        for index, envelope in enumerate(iteration.envelopes):
            name = envelope["worker_id"]
            if name in outcomes and outcomes[name].whole:
                continue
            step_id = f"turn-{iteration.number}/{name}"
            spec = StepSpec(
                step_id, "worker", name, [iteration.number, index], input=envelope, charges={"workers": 1}
            )
            is_new = step_id not in self._started_workers
            if is_new and len(self._started_workers) >= flow.facts.budget["workers"]:
                outcomes[name] = flow.skip(spec, "budget_exhausted", "max_total_workers reached")
            else:
                self._started_workers.add(step_id)
                admitted.append(spec)
        members = flow.round(f"turn-{iteration.number}", len(admitted), self._slots)

        async def run_worker(spec: StepSpec) -> None:
            async with self._slots:
                outcomes[spec.name] = await flow.step(spec, members)

        await flow.gather(run_worker(spec) for spec in admitted)
        iteration.outcomes = {each["worker_id"]: outcomes[each["worker_id"]] for each in iteration.envelopes}
        for spec in admitted:
            if outcomes[spec.name].status in ("complete", "failed"):
                flow.keep_result(spec.name, spec.id, outcomes[spec.name])
        refused = next(
            (each for each in iteration.outcomes.values() if each.reason == "budget_exhausted"), None
        )
        return self._out_of_budget(refused.message) if refused and not flow.facts.stopping else None

    def _manager_failed(self, outcome: Outcome) -> Ending:
        if stop := self._flow.facts.stopping:
            return self._unfinished(stop)
        if outcome.reason == "budget_exhausted":
            return self._out_of_budget(outcome.message)
        message = f"The manager failed: {outcome.message}"
        return self._unfinished(Ending("partial" if self._did_work() else "failed", outcome.reason, message))

    def _manager_gave_up(self, decision: Json) -> Ending:
        given = {"error": decision["reason"], "partial_result": decision["partial_result"]}
        if self._did_work():
            return self._unfinished(Ending("partial", "manager_fail_graceful", decision["reason"]), given)
        return self._finish(Ending("failed", "fail", decision["reason"]), {**given, "confidence": 0.0})

    def _did_work(self) -> bool:
        return any(outcome.ok for iteration in self._history for outcome in iteration.outcomes.values())

    def _out_of_budget(self, message: str | None) -> Ending:
        return self._unfinished(Ending("partial", "budget_exhausted", message))

    def _unfinished(self, ending: Ending, more: Json | None = None) -> Ending:
        result = {
            "partial": True,
            "termination_reason": ending.message,
            "iterations_completed": self._turns,
            "history_summary": [iteration.summary() for iteration in self._history],
            "worker_results": [result for iteration in self._history for result in iteration.results()],
            "confidence": self._history[-1].confidence if self._history else 0.0,
        }
        failure = {"error": ending.message} if ending.status == "failed" else {}
        return self._finish(ending, {**result, **failure, **(more or {})})

    def _finish(self, ending: Ending, result: Json) -> Ending:
        terminal = {"_terminal_status": ending.status, "_terminal_reason": ending.reason or ending.status}
        self._flow.set_state("delegation_loop", {**result, **terminal})
        return ending
