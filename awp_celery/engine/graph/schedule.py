"""Runs a graph's nodes in order, by layers or as each becomes ready."""

from awp_celery.engine.coroutines import Future, Slots
from awp_celery.engine.events import Ending, Json, Outcome, StepSpec
from awp_celery.engine.flow import Flow, Round
from awp_celery.engine.graph import shape
from awp_celery.engine.graph.conditions import Skip, reason_to_skip
from awp_celery.engine.graph.repair import GraphEvaluation
from awp_celery.engine.start import MICRO
from awp_celery.spec.orchestration import Node
from awp_celery.spec.workflow import Workflow

# Skips that the workflow asked for. Any other one leaves work for `retry` to do.
_INTENDED_SKIPS = {"disabled", "condition_false", "dependency_skipped"}


class GraphRun:
    def __init__(self, flow: Flow, workflow: Workflow) -> None:
        self._flow = flow
        self._workflow = workflow
        self._execution = workflow.manifest.orchestration.execution
        self._layers = shape.layers(workflow.nodes)
        self._ordered = [node for layer in self._layers for node in layer]
        self._position = {name: index for index, name in enumerate(workflow.nodes)}
        self._state_names = shape.state_names(workflow)
        self._slots = Slots(flow, self._execution.max_parallel_agents or None)
        self._evaluation = GraphEvaluation(flow, workflow, self._slots)
        self._ended: dict[str, Outcome] = {}
        self._admitted: set[str] = set()
        # Once set, no further node starts. Those under way finish.
        self._halt: Ending | None = None

    async def run(self) -> Ending:
        self._forget_unfinished()
        if self._execution.mode == "sequential":
            for node in self._ordered:
                await self._run_layer([node])
        elif self._execution.scheduler == "levels":
            for layer in self._layers:
                await self._run_layer(layer)
        else:
            done: dict[str, Future[None]] = {}
            for node in self._ordered:
                done[node.id] = self._flow.spawn(self._run_when_ready(node, done))
            for future in done.values():
                await future
        ending = self._ending()
        if ending.status == "complete":
            ending = await self._evaluation.conclude(self._ended)
        if self._workflow.manifest.orchestration.run_budget:
            self._flow.set_state("_run_budget", self._budget_report())
        return ending

    def _forget_unfinished(self) -> None:
        self._halt = None
        unfinished = {
            name
            for name, outcome in self._ended.items()
            if not (outcome.whole or outcome.reason in _INTENDED_SKIPS)
        }
        outdated = shape.descendants(self._ordered, unfinished)
        forgotten = unfinished | outdated
        self._flow.outdate(outdated)
        self._flow.forget_results(forgotten)
        self._ended = {name: outcome for name, outcome in self._ended.items() if name not in forgotten}
        self._admitted = set(filter(self._flow.charged, self._admitted))

    async def _run_layer(self, layer: list[Node]) -> None:
        todo = [node for node in layer if node.id not in self._ended]
        admitted = [node for node in todo if self._admit(node)]
        if not admitted:
            return
        members = self._flow.round(f"layer:{admitted[0].id}", len(admitted), self._slots)

        async def run_member(node: Node) -> None:
            async with self._slots:
                await self._run_node(node, members)

        await self._flow.gather(run_member(node) for node in admitted)
        # Only now, so that the whole layer sees the state as it was at the layer's start.
        for node in admitted:
            self._keep_result(node)

    async def _run_when_ready(self, node: Node, done: dict[str, Future[None]]) -> None:
        if node.id in self._ended:
            return
        for parent in shape.parents(node):
            await done[parent]
        async with self._slots:
            if self._admit(node):
                await self._run_node(node, None)
                self._keep_result(node)

    def _admit(self, node: Node) -> bool:
        skip = self._halted() or reason_to_skip(
            self._workflow, node, self._ended, self._flow.state, self._flow.warn
        )
        cap = self._flow.facts.budget.get("workers")
        if not skip and node.id not in self._admitted and cap is not None and len(self._admitted) >= cap:
            skip = Skip("budget_exhausted", f"The run reached max_agent_runs ({cap}).")
        if skip:
            self._ended[node.id] = self._flow.skip(self._spec(node), skip.reason, skip.message)
            return False
        self._admitted.add(node.id)
        return True

    async def _run_node(self, node: Node, members: Round | None) -> None:
        spec = self._spec(node)
        if skip := self._halted():  # while it waited for a slot
            self._ended[node.id] = self._flow.skip(spec, skip.reason, skip.message)
            return
        outcome = await self._flow.step(spec, members)
        self._ended[node.id] = outcome
        if outcome.status != "failed":
            return
        if outcome.reason == "budget_exhausted":
            self._halt = self._halt or Ending("partial", "budget_exhausted", outcome.message)
        elif outcome.aborts or self._workflow.on_failure(node) == "abort":
            self._halt = Ending(
                "failed", "aborted", f"{node.id} failed and aborts the run: {outcome.message}"
            )

    def _spec(self, node: Node) -> StepSpec:
        return StepSpec(node.id, "node", node.id, [self._position[node.id]], node.id, charges={"workers": 1})

    def _keep_result(self, node: Node) -> None:
        outcome = self._ended[node.id]
        if outcome.status in ("complete", "failed"):
            self._flow.keep_result(self._state_names[node.id], node.id, outcome)

    def _halted(self) -> Skip | None:
        halt = self._flow.facts.stopping or self._halt
        return Skip(halt.reason, halt.message) if halt else None

    def _limit_met(self) -> Outcome | None:
        return next((each for each in self._ended.values() if each.reason == "budget_exhausted"), None)

    def _ending(self) -> Ending:
        outcomes = {name: self._ended[name] for name in self._workflow.nodes}
        # A node whose result was dropped by `on_invalid: skip` did not succeed either.
        failed = {
            name: each
            for name, each in outcomes.items()
            if each.status == "failed" or each.reason == "invalid_output"
        }
        if ending := self._flow.facts.stopping or self._halt:
            pass
        elif limit := self._limit_met():
            ending = Ending("partial", limit.reason, limit.message)
        elif failed:
            name, first = next(iter(failed.items()))
            others = f" (and {len(failed) - 1} more)" if len(failed) > 1 else ""
            ending = Ending("partial", first.reason, f"{name} failed{others}: {first.message}")
        else:
            return Ending("complete")
        if ending.status == "partial" and not any(outcome.ok for outcome in outcomes.values()):
            return Ending("failed", ending.reason, ending.message)
        return ending

    def _budget_report(self) -> Json:
        facts = self._flow.facts
        declared = self._workflow.manifest.orchestration.run_budget
        assert declared is not None
        report = {
            "wall_time_s": facts.elapsed_ms(facts.last.at_ms) / 1000,
            "agent_runs": facts.used["workers"],
            "tool_calls": facts.used["tool_calls"],
            "tokens_used": facts.used["tokens"],
            "cost_usd": facts.used["micro_usd"] / MICRO,
            "enabled_limits": list(declared.enabled_limits),
        }
        limit = self._limit_met() or (
            facts.stopping if facts.stopping and facts.stopping.reason == "timeout" else None
        )
        return {**report, "exceeded": limit.message} if limit else report
