"""Worker processes around a real server, and everything that can go wrong between them."""

import os
import subprocess
from collections import Counter
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from random import Random
from types import SimpleNamespace
from unittest import mock

from celery.app.task import Context

from awp_celery.definition.loading.parts import part_of
from awp_celery.definition.workflow import Workflow
from awp_celery.fleet.duties.heartbeat import Held
from awp_celery.fleet.duties.reaper import Reaper
from awp_celery.fleet.runner import Runner
from awp_celery.fleet.submit.submission import Submission, prepare_run
from awp_celery.runlog.events import Ending
from awp_celery.runlog.fold import Facts, fold
from awp_celery.settings import Settings
from awp_celery.steps.tool_calls.calls import ToolCalls
from awp_celery.store.journal import Reserved
from awp_celery.tools.registry import BUILT_IN
from tests.engine.driver import load
from tests.simulation.actors import Actor, pause
from tests.simulation.bank import PAY, Bank
from tests.simulation.broker import Broker
from tests.simulation.callers import Callers
from tests.simulation.outages import PATIENCE_SECONDS
from tests.simulation.people import People
from tests.simulation.provider import INPUT_PRICE, OUTPUT_PRICE, Provider
from tests.store.support import RUN, clocked_store, now_ms, pass_time, roll_back, snapshot

# Faults stop after this many moves in one opening. The run then has as many again, and more, to end in.
_STORMY_MOVES = 600
_MOST_MOVES = 30_000
_ENVIRONMENT = {"LLM_BASE_URL": "http://127.0.0.1:1/v1", "LLM_API_KEY": "unused", "LLM_MODEL": "simulated"}


@dataclass(frozen=True)
class Weather:
    """Chances in a thousand: for each move, message, script or model call."""

    crash: int = 0
    freeze: int = 0
    delay: int = 0
    cancel: int = 0
    failover: int = 0
    lost_reply: int = 0
    bad_message: int = 0
    bad_answer: int = 0
    prose: int = 0
    outage: int = 0
    no_credit: int = 0


@dataclass(frozen=True)
class Member:
    """One run of the tree."""

    id: str
    events: list
    facts: Facts
    workflow: Workflow


class Heartbeat:
    """Keeps the list of leases. The world does the beating."""

    def __init__(self):
        self.held = []

    @contextmanager
    def keeping(self, lease):
        self.held.append(held := Held(lease))
        try:
            yield held
        finally:
            self.held.remove(held)


class Process:
    """Does one thing at a time, so that no actor pauses while holding a lock that another needs."""

    def __init__(self, world):
        self.dead = False
        self.store = clocked_store(world.settings, world.publish, world.around_script)
        self.runner = Runner(world.settings, self.store)
        self.runner._heartbeat = self.heartbeat = Heartbeat()
        self.reaper = Reaper(self.runner, world.broker.has_backlog)
        # The thread that sends live text goes by the real clock, and its scripts would draw on the seeded chances.
        self.store.live.open = lambda call: None
        self.store.journal.begin_call = partial(world.watch_begin, self.store.journal.begin_call)
        self.store.journal.finish_call = partial(world.watch_finish, self.store.journal.finish_call)
        self.store.journal.put = partial(world.watch_finish, self.store.journal.put)
        self.store.leases.settle = partial(world.watch_settle, self.store.leases.settle)


class World(ExitStack):
    def __init__(self, server, scenario, weather, seed):
        super().__init__()
        self.server = server
        self.weather = weather
        self.random = Random(seed)
        self.settings = Settings(
            redis_url=server.url,
            prices={"simulated": (INPUT_PRICE, OUTPUT_PRICE)},
            default_output_tokens=500,
            model_outage_seconds=PATIENCE_SECONDS,
        )
        self.workflow = load(scenario.files)
        self.broker = Broker()
        self.provider = Provider(self, scenario)
        self.bank = Bank()
        self.store = clocked_store(self.settings, self.broker.publish)
        self.callers = Callers(self.store.log)
        self.people = People(self.store.log, self.random)
        self._early_signals = scenario.early_signals
        self.processes = []
        self.actors = []
        self.stormy = False
        self._replica = None
        # What the checks read.
        self.recorded_calls = set()
        self.repeated_calls = []
        self.unapproved_calls = []
        self.acknowledged = []
        self.seen = Counter()

    def __enter__(self):
        self.server.redis.flushall()
        self.enter_context(mock.patch.dict(os.environ, _ENVIRONMENT))
        self.enter_context(mock.patch("awp_celery.steps.model_calls.calls.call", self.provider.call))
        task = SimpleNamespace(request=Context())
        self.enter_context(mock.patch("awp_celery.fleet.celery_app.tasks.current_task", task))
        # Only the runner's own processes are played. The gates start real ones.
        processes = SimpleNamespace(**{**vars(subprocess), "Popen": self._run_apart})
        self.enter_context(mock.patch("awp_celery.fleet.last_tries.subprocess", processes))
        self.enter_context(mock.patch.object(ToolCalls, "_run", self._watching_tools(ToolCalls._run)))
        self.enter_context(mock.patch.dict(BUILT_IN, {PAY: self.bank.tool}))
        self.callback(self._shut_down)
        return self

    def events(self):
        return self.store.log.read(RUN).events

    def facts(self):
        return fold(RUN, self.events())

    def tree(self):
        members = []
        for name in sorted(self.server.redis.keys("awp:log:*")):
            run_id = name.decode().removeprefix("awp:log:")
            facts = fold(run_id, events := self.store.log.read(run_id).events)
            members.append(Member(run_id, events, facts, self.workflow_of(facts)))
        return members

    def workflow_of(self, facts):
        return part_of(self.workflow, facts.spec.part, self.settings.limits)

    def holds_lease(self, lease):
        return self.server.redis.hget(f"awp:step:{lease.run}|{lease.step}", "token") == lease.token.encode()

    def submit(self):
        self.store.bundles.put(self.workflow.bundle)
        asked = Submission("Simulate.", None, None, {})
        self.store.log.create(RUN, *prepare_run(self.workflow, RUN, asked, "queue", self.settings))
        self.broker.start(RUN)
        for name, number in self._early_signals:
            self.people.send(name, number)

    def retry(self, budget):
        self.provider.outages.top_up()
        assert self.store.log.reopen(RUN, budget) == "reopened"
        self.broker.start(RUN)

    def run_to_end(self):
        """Stragglers and old messages are left about, to meet a retry."""
        self._replica = None
        for move in range(_MOST_MOVES):
            self.stormy = move < _STORMY_MOVES
            self._misbehave()
            self._move()
            if self.server.redis.hexists(f"awp:run:{RUN}", "ended"):
                return

    def let_stragglers_finish(self):
        self.stormy = False
        while self.actors or self.broker.messages:
            self._move()

    def publish(self, messages):
        for message in messages:
            pause()
            copies = self.random.choice([0, 2]) if self.happens("bad_message") else 1
            self.broker.publish([message] * copies)

    def around_script(self, run_script):
        pause()
        if self.happens("lost_reply"):
            run_script()
            pause()
        reply = run_script()
        pause()
        return reply

    def watch_begin(self, begin, lease, call_id, *rest):
        self.callers.note(lease, is_held=self.holds_lease(lease))
        was_recorded = (lease.run, call_id) in self.recorded_calls
        admission = begin(lease, call_id, *rest)
        self.seen[type(admission).__name__] += 1
        if was_recorded and isinstance(admission, Reserved):
            self.repeated_calls.append(call_id)
        return admission

    def watch_finish(self, finish, lease, call_id, *rest):
        standing = finish(lease, call_id, *rest)
        self.recorded_calls.add((lease.run, call_id))
        return standing

    def watch_settle(self, settle, lease, outcome, reading=None):
        settle(lease, outcome, reading)
        self.acknowledged.append((lease, outcome))

    def _watching_tools(self, run_tool):
        def watched(calls, call, tool, arguments, *, again):
            self.seen[tool.name] += 1
            scope = call.scope
            # An attempt that was taken over may still make the call that it had begun. Nothing keeps its effect.
            if (scope.lease.run, call.id) in self.recorded_calls and self.holds_lease(scope.lease):
                self.repeated_calls.append(call.id)
            guarded = tool.name in (
                *scope.run.approval_tools,
                *scope.workflow.manifest.security.approval.tools,
            )
            if guarded and arguments["content"] not in self.people.approved:
                self.unapproved_calls.append(call.id)
            return run_tool(calls, call, tool, arguments, again=again)

        return watched

    def happens(self, fault):
        happens = self.stormy and self.random.randrange(1000) < getattr(self.weather, fault)
        self.seen[fault] += happens
        return happens

    def _misbehave(self):
        if self.actors and self.happens("crash"):
            self._kill(self.random.choice(self.actors))
        if self.actors and self.happens("freeze"):
            self.random.choice(self.actors).frozen_for = self.random.choice([4, 15, 30])
        if self.happens("delay"):
            self._tick()
        if self.happens("cancel"):
            self.store.log.cancel(RUN, Ending("cancelled", "cancelled", "The run was cancelled."))
        if self.happens("failover"):
            self._fall_behind_or_fail_over()

    def _fall_behind_or_fail_over(self):
        if self._replica:
            roll_back(self.server, self._replica)
            self.seen["rolled_back"] += 1
        self._replica = None if self._replica else snapshot(self.server)

    def _move(self):
        awake = [actor for actor in self.actors if not actor.frozen_for]
        if self.broker.messages and (not awake or (len(awake) < 5 and self.random.random() < 0.3)):
            position = self.random.randrange(len(self.broker.messages)) if self.happens("bad_message") else 0
            message = self.broker.messages.pop(position)
            self._start(lambda process: self.broker.deliver(message, process.runner))
        elif awake:
            actor = self.random.choice(awake)
            for _ in range(self.random.choice([1, 1, 2, 5])):
                if not actor.finished:
                    self._resume(actor)
        elif self.actors:
            self._tick()
        elif self.server.redis.zcount("awp:due", 0, now_ms(self.server)):
            self._start(lambda process: process.reaper.sweep())
        else:
            self._rest()

    def _rest(self):
        """Nothing can move. That is as it should be only if a step waits for a person or a timer."""
        steps = [step for run in self.tree() for step in run.facts.steps.values() if step.status == "waiting"]
        asleep = [step for step in steps if step.reason in ("signal", "approval", "timer", "question")]
        self.seen["idle"] += not asleep
        self.people.answer(asleep)
        if not self.broker.messages:
            self._tick()

    def _tick(self):
        """Three seconds pass: living processes renew their leases, and a reaper sets out."""
        pass_time(self.server, 3)
        for actor in self.actors:
            actor.frozen_for = max(0, actor.frozen_for - 3)
            if not actor.frozen_for and (held := actor.process.heartbeat.held):
                lost = self.store.leases.renew(each.lease for each in held)
                for each in held:
                    if each.lease.token in lost:
                        each.interrupt.fire()
        self._start(lambda process: process.reaper.sweep())

    def _start(self, work):
        busy = [actor.process for actor in self.actors]
        idle = [process for process in self.processes if process not in busy]
        if len(idle) < 2:
            idle.append(Process(self))
            self.processes.append(idle[-1])
        process = self.random.choice(idle)
        self.actors.append(Actor(partial(work, process), process))
        self._resume(self.actors[-1])

    def _resume(self, actor):
        try:
            actor.resume()
        finally:
            if actor.finished:
                self.actors.remove(actor)

    def _kill(self, actor):
        actor.process.dead = True
        self._resume(actor)
        self.processes.remove(actor.process)
        actor.process.store.close()

    def _run_apart(self, argv, **_):
        """A step's last try, in a process of its own."""
        run_id, step, token = argv[-3:]
        self.seen["last_try"] += 1
        if not self.happens("crash"):
            process = Process(self)
            self.callback(process.store.close)
            process.runner.run_step(run_id, step, workers_token=token)
        return nullcontext(SimpleNamespace(returncode=0, wait=lambda timeout: 0))

    def _shut_down(self):
        while self.actors:
            self._kill(self.actors[0])
        for store in (self.store, *(process.store for process in self.processes)):
            store.close()
