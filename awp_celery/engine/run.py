"""The engine of one run: it takes in the run's events, and decides what to append next."""

import heapq
from dataclasses import replace
from typing import Protocol

from awp_celery.definition.workflow import Workflow
from awp_celery.engine.delegation.loop import LoopProgram
from awp_celery.engine.flow import Flow
from awp_celery.engine.graph.schedule import GraphProgram
from awp_celery.engine.graph.sharing import Sharing
from awp_celery.engine.improve.optimize import OptimizeProgram
from awp_celery.engine.improve.refine import RefineProgram
from awp_celery.engine.step_policy import queue_of
from awp_celery.json_object import Json
from awp_celery.lazy import cached_property
from awp_celery.runlog import kinds
from awp_celery.runlog.events import Decision, Draft, Ending, Event, Kind, Outcome, StepSpec, to_json
from awp_celery.runlog.fold import Facts, Step
from awp_celery.runlog.kinds import Sees
from awp_celery.runlog.reasons import Reason

# One script appends a decision, and Redis answers nobody else meanwhile. So a wide round goes in batches of this size.
MOST_DRAFTS = 128


class Program(Protocol):
    async def run(self) -> Ending:
        """Called once for each opening of the run."""


class RunEngine:
    """A run's facts, and its workflow's program, replayed as far as the log goes."""

    def __init__(self, facts: Facts, workflow: Workflow | Exception, *, replays: bool = True) -> None:
        """`workflow` is the error itself when the run's bundle cannot be loaded. The run then fails.

        Without `replays`, the program is not run, and the engine can only say what state a step was shown.
        """
        self.facts = facts
        self.workflow = workflow
        self._flow = Flow(facts, self._queue_of)
        # Is set if the program cannot be run, which ends the run.
        self._fault: Ending | None = None
        if isinstance(workflow, Exception):
            reason = Reason.REFUSED if facts.spec.refusal else Reason.INVALID_WORKFLOW
            self._fault = Ending("failed", reason, str(workflow))
        elif replays:
            self._flow.spawn(self._main(workflow))
            # A child run's program starts with its second event, which holds its caps.
            if facts.spec.parent is None:
                self._observe(facts.last)

    def apply(self, event: Event) -> None:
        self.facts.apply(event)
        self._observe(event)

    def decide(self, now_ms: int) -> Decision:
        """What to append to the log. This changes nothing, so a decision that loses its race is simply dropped.

        A long decision is cut short. What is left of it is decided again once its first drafts are folded.
        """
        decision = self._decide_all(now_ms)
        if len(decision.drafts) <= MOST_DRAFTS:
            return decision
        # Nothing is decided after a run's end, so that waits for the last batch.
        batch = [draft for draft in decision.drafts[:MOST_DRAFTS] if draft.kind != Kind.RUN_ENDED]
        return replace(decision, drafts=batch, has_more=True)

    def _decide_all(self, now_ms: int) -> Decision:
        facts = self.facts
        if facts.ending:
            return Decision([])
        if facts.stopping:
            return Decision(self._wind_down(facts.stopping))
        if self._fault:
            return Decision([Draft(Kind.RUN_STOPPING, to_json(self._fault))])
        drafts = self._drafts()
        if facts.status == "suspended" and not drafts:
            return Decision([], waits_for=facts.waits_for())
        limit_ms = facts.budget.get("wall_ms")
        if limit_ms is None or any(draft.kind == Kind.RUN_ENDED for draft in drafts):
            return Decision(drafts)
        left_ms = limit_ms - facts.elapsed_ms(now_ms)
        if left_ms > 0:
            return Decision(drafts, now_ms + left_ms)
        late = Ending("partial", Reason.TIMEOUT, f"The run reached its time limit of {limit_ms / 1000:g} s.")
        return Decision([Draft(Kind.RUN_STOPPING, to_json(late))])

    def state_shown_to(self, step: Step) -> Json:
        """What the step may see of the state, as that stood when the step was scheduled."""
        spec = step.spec
        hidden = self._flow.privacy.hidden
        match kinds.kind_of(spec).sees:
            case Sees.NOTHING:
                return {}
            case Sees.DEPENDENCIES:
                return dict(hidden(self.facts.state(step.state_seq, spec.input.get("results"))))
            case Sees.SHARED_WITH_NODE:
                return self._shared_with_node(step)
            case Sees.SHARED_WITH_ADDED_NODE:
                return dict(hidden(self._sharing.shown_to_added(self.facts, spec, step.state_seq)))
            case Sees.WHOLE_STATE:
                return dict(hidden(self.facts.state(step.state_seq)))
            case Sees.PRIVATE_STATE:
                return self.facts.state(step.state_seq)

    def _shared_with_node(self, step: Step) -> Json:
        node_id = step.spec.node
        assert node_id is not None
        given = kinds.NODE.input_of(step.spec)
        state = self._sharing.visible_state(self.facts, node_id, step.state_seq) | given.get("state", {})
        # A step that format 1 began must see what it saw then, or its recorded calls would be made again.
        if not step.began_in_format1:
            state = self._sharing.without_source_list(state, node_id)
        shown = dict(self._flow.privacy.hidden(state))
        # The node's own agent sees the private fields of its own earlier result. Another agent in its place does not.
        own_entry = self._sharing.own_entry(node_id)
        if own_entry in state and "agent" not in given:
            shown[own_entry] = state[own_entry]
        return shown

    @cached_property
    def _sharing(self) -> Sharing:
        assert not isinstance(self.workflow, Exception)
        return Sharing(self.workflow)

    def _queue_of(self, spec: StepSpec) -> str | None:
        assert not isinstance(self.workflow, Exception)
        return queue_of(self.workflow, spec) if self.facts.spec.routed else None

    def _wind_down(self, stop: Ending) -> list[Draft]:
        """The drafts of a run that is stopping: first its open steps are cancelled, and then it ends."""
        if self.facts.open_steps:
            cancelled = to_json(Outcome("cancelled", stop.reason, stop.message))
            # One more than a batch shows that there are more.
            open_steps = heapq.nsmallest(MOST_DRAFTS + 1, self.facts.open_steps)
            return [Draft(Kind.STEP_SETTLED, {"step": step, **cancelled}) for step in open_steps]
        if self._fault:
            return [] if self.facts.open_children else [Draft(Kind.RUN_ENDED, to_json(stop))]

        drafts = []
        for draft in self._drafts():
            # A cancel that was accepted shows, even if the last step settled just before it.
            if draft.kind == Kind.RUN_ENDED and stop.status == "cancelled":
                draft = replace(draft, data={"key": draft.data["key"], **to_json(stop)})
            drafts.append(draft)
        return drafts

    def _drafts(self) -> list[Draft]:
        """What the program has asked for. Its ending waits for the child runs, whose cost is part of the run's."""
        drafts = list(self._flow.outbox.values())
        if self.facts.open_children:
            return [draft for draft in drafts if draft.kind != Kind.RUN_ENDED]
        return drafts

    def _observe(self, event: Event) -> None:
        if self._fault:
            return
        try:
            self._flow.observe(event)
        except Exception as error:  # A fault of ours must end the run, not leave it due for ever.
            self._fault = Ending("failed", Reason.INTERNAL_ERROR, f"The engine raised {error!r}.")

    async def _main(self, workflow: Workflow) -> None:
        flow = self._flow
        program = _program_for(flow, workflow)
        while True:
            ending = await program.run()
            flow.record("end", Kind.RUN_ENDED, to_json(ending))
            await flow.reopening()


def _program_for(flow: Flow, workflow: Workflow) -> Program:
    terms = flow.facts.spec.improve
    if terms is None:
        return LoopProgram(flow, workflow) if workflow.loop else GraphProgram(flow, workflow)
    if terms["kind"] == "optimize":
        return OptimizeProgram(flow, terms)
    return RefineProgram(flow, terms)
