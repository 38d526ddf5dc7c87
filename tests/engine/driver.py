"""Drives the engine with a list for a log. The test plays the workers."""

import json

from awp_celery.definition.files.bundle import Bundle
from awp_celery.definition.loading.load import load_workflow
from awp_celery.engine import start
from awp_celery.engine.caps import caps_of
from awp_celery.engine.run import RunEngine
from awp_celery.limits import Limits
from awp_celery.runlog.events import FORMAT, Ending, Event, Kind, Outcome, RunSpec, to_json
from awp_celery.runlog.fold import Facts
from tests.support.folders import OK, graph_files, loop_files


def load(files):
    return load_workflow(Bundle({path: text.encode() for path, text in files.items()}), Limits())


def graph(nodes, state=None, **keys):
    return Driver(load(graph_files(nodes, **keys)), state)


def loop(**budget):
    return Driver(load(loop_files(budget=budget, validation={"llm": {"enabled": False}})))


class Driver:
    plays_curator = True
    plays_gates = True
    # The release that it plays writes its events in this format.
    format = FORMAT

    def __init__(self, workflow, state=None, **spec_keys):
        self.workflow = workflow
        self.now_ms = 0
        self.wake_at_ms = None
        initial = start.initial_state(workflow, "the task", state or {}, "run-1", "2030-01-01")
        spec = RunSpec(
            workflow.name, "digest", "the task", "queue", initial, caps_of(workflow, 1), **spec_keys
        )
        self.log = [Event(1, 0, Kind.RUN_CREATED, to_json(spec))]
        self.run = self.replayed()
        self.advance()

    @property
    def facts(self):
        return self.run.facts

    @property
    def open(self):
        return sorted(self.facts.open_steps)

    @property
    def state(self):
        return self.facts.state()

    @property
    def ending(self):
        return self.facts.ending and (self.facts.ending.status, self.facts.ending.reason)

    @property
    def steps(self):
        return {name: step.reason or step.status for name, step in self.facts.steps.items()}

    def spec(self, step):
        return self.facts.steps[step].spec

    def shown(self, step):
        return self.run.state_shown_to(self.facts.steps[step])

    def replayed(self, workflow=None):
        """The run as a process that has only the log would see it."""
        run = RunEngine(Facts.created("run-1", self.log[0]), workflow or self.workflow)
        for event in self.log[1:]:
            run.apply(event)
        return run

    def append(self, kind, data):
        stored = json.loads(json.dumps(data))
        self.log.append(Event(len(self.log) + 1, self.now_ms * 1000, kind, stored, self.format))
        self.run.apply(self.log[-1])

    def advance(self):
        while (decision := self.run.decide(self.now_ms)).drafts:
            for draft in decision.drafts:
                self.append(draft.kind, draft.data)
        self.wake_at_ms = decision.wake_at_ms
        if self.plays_curator and "curate" in self.facts.open_steps:
            self.settle("curate", Outcome("complete", output={}))
        for step in self.open if self.plays_gates and self.workflow.loop else ():
            if step in self.facts.open_steps and self.spec(step).kind == "gates":
                self.settle(step, Outcome("complete", output={"records": []}))

    def start(self, step):
        self.append(Kind.STEP_STARTED, {"step": step, "worker": "test"})

    def settle(self, step, outcome, advance=True):
        assert step in self.facts.open_steps, f"{step} is not among {self.open}"
        self.start(step)
        self.append(Kind.STEP_SETTLED, {"step": step, **to_json(outcome)})
        if advance:
            self.advance()

    def complete(self, *steps, **fields):
        for step in steps:
            self.settle(step, Outcome("complete", output={**OK, **fields}))

    def fail(self, step, reason="provider_error"):
        self.settle(step, Outcome("failed", reason, f"{step} broke", resumes=False))

    def complete_all(self):
        while self.open:
            self.complete(*self.open)

    def cancel(self):
        self.append(Kind.RUN_STOPPING, to_json(Ending("cancelled", "cancelled", "The run was cancelled.")))
        self.advance()

    def reopen(self, advance=True, **budget):
        assert self.facts.ending
        self.run = self.replayed()
        self.append(Kind.RUN_REOPENED, {"budget": budget})
        if advance:
            self.advance()
