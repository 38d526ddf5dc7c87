"""A fleet on a chosen pool with short leases, and agents and scripts that fail on cue."""

import re
import threading
from collections import Counter
from contextlib import suppress
from pathlib import Path

import psutil

from tests.support.fleet import Fleet
from tests.support.folders import NO_RETRIES, OK, asker, graph_files, loop_files

POOLS = ("threads", "prefork")
LEASE_SECONDS = 1.5
REPAIR_SECONDS = 0.5
SHORT = {
    "AWP_LEASE_SECONDS": str(LEASE_SECONDS),
    "AWP_REPAIR_SECONDS": str(REPAIR_SECONDS),
    "AWP_KILL_GRACE_SECONDS": "0.5",
    "AWP_MODEL_RETRY_SECONDS": "0.02",
}


class PoolFleet(Fleet):
    def __init__(self, folder, pool, **settings):
        super().__init__(folder, PYTHONPATH=str(Path(__file__).parents[2]), **settings)
        self.pool = pool

    def __exit__(self, *error):
        for worker in self.workers:
            worker.kill()
        # A step's last try outlives its worker, and would wait for our Redis for ever.
        for process in psutil.process_iter(["environ", "cmdline"]):
            ours = (process.info["environ"] or {}).get("AWP_SCRATCH_DIR", "").startswith(f"{self.folder}/")
            if ours and "awp_celery.fleet.last_try" in process.info["cmdline"]:
                with suppress(psutil.NoSuchProcess):
                    process.kill()
        super().__exit__(*error)

    def start(self, slots=4, **options):
        """One more worker, ready, and shown to run the pool that was asked for."""
        return self.start_many(1, slots, **options)[0]

    def start_many(self, number, slots=4, **options):
        workers = self.add_workers(number, "-P", self.pool, "-c", str(slots), **options)
        for worker in workers:
            assert pool_of(worker) == self.pool
            if self.pool == "prefork":
                assert len(psutil.Process(worker.pid).children()) >= slots
        return workers

    def holder(self, started):
        """The living worker that a `step.started` event names."""
        process = psutil.Process(int(started.data["worker"].rpartition(":")[2]))
        return next(worker for worker in self.workers if worker.pid in (process.pid, process.ppid()))

    def sync_every_write(self):
        """The setting under which Redis keeps all that it has acknowledged."""
        self.server.kill()
        self.server._options = ("--appendfsync", "always")
        self.server.start()

    def askers(self):
        return Counter(asker(call) for call in self.model.calls)

    def assert_ledger_equals_bill(self, result):
        tokens = self.balances(result.run_id)["tokens"]
        assert (tokens.reserved, result.usage.estimated_tokens) == (0, 0)
        assert tokens.committed == result.usage.tokens == self.model.billed_tokens


def pool_of(worker):
    shown = re.search(r"concurrency: \d+ \((\w+)\)", worker.log)[1]
    return {"thread": "threads"}.get(shown, shown)


def graph(nodes, execution=None, **keys):
    return graph_files(nodes, execution={**NO_RETRIES, **(execution or {})}, **keys)


def loop(execution=None, **keys):
    return loop_files(
        execution={**NO_RETRIES, **(execution or {})},
        validation={"llm": {"enabled": False}},
        termination={"enabled": False},
        **keys,
    )


def capped(tokens):
    return {"max_total_tokens": tokens, "enabled_limits": ["max_total_tokens"]}


def agent(*lines):
    """An agent.py whose `run` is these lines."""
    head = "import os, signal, subprocess, sys, time\nfrom awp.runtime.llm import LLMClient\n\n"
    return (
        head
        + "class Agent:\n    def run(self, task, state):\n"
        + "".join(f"        {line}\n" for line in lines)
    )


def talker(name, turns):
    """An agent.py that holds one conversation, and returns all that it heard."""
    return agent(
        f"messages = [{{'role': 'system', 'content': 'You are the agent {name}.'}}]",
        f"for turn in range(1, {turns + 1}):",
        "    messages.append({'role': 'user', 'content': f'{task}: turn {turn}'})",
        "    messages.append({'role': 'assistant', 'content': LLMClient().chat_text(messages, max_tokens=900)})",
        f"return {{'{name}': {{'heard': [each['content'] for each in messages[2::2]], 'confidence': 1}}}}",
    )


def turn(call):
    """Which call of its conversation this is, from 1."""
    return sum(message["role"] == "user" for message in call.messages)


def kinds(handle):
    return Counter(event.kind for event in handle.events())


class Gate:
    """A script that holds the calls `when` picks until it is opened."""

    def __init__(self, when=lambda call: True, answer=OK):
        self._when = when
        self._answer = answer
        self._opened = threading.Event()
        self._arrived = threading.Condition()
        self.held = []

    def __call__(self, call):
        if not self._opened.is_set() and self._when(call):
            with self._arrived:
                self.held.append(call)
                self._arrived.notify_all()
            self._opened.wait(120)
        return self._answer(call) if callable(self._answer) else self._answer

    def wait_for(self, number=1):
        with self._arrived:
            assert self._arrived.wait_for(lambda: len(self.held) >= number, 60), f"{len(self.held)} are held"

    def open(self):
        self._opened.set()
