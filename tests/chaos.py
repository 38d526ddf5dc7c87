"""Runs mixed workflows while killing workers and Redis at random: python -m tests.chaos

Every reply carries a number of its own. It counts as recorded if that number is in the run's journal, or
in a later prompt. The bill and the count of calls are the scripted model's.
"""

import argparse
import json
import random
import re
import sys
import tempfile
import time
from collections import Counter, defaultdict
from itertools import count
from pathlib import Path

from awp_celery import StoreUnavailable, UnknownRun
from awp_celery.results import ENDED
from awp_celery.store.keys import key
from awp_celery.testing import Answer, Disconnect, Failure
from tests.faults.support import SHORT, PoolFleet, capped, graph, loop, talker, turn
from tests.fixtures.dump import dump
from tests.support.folders import asker, complete, delegate, turn_of
from tests.support.trees import family

WORKERS = (("threads", 40), ("threads", 40), ("prefork", 6))
OPEN_RUNS = 30
LEASE_SECONDS = 2
STALL_SECONDS = 120
TIGHT_CAP = 3000

DIAMOND = {"top": [], "left": ["top"], "middle": ["top"], "right": ["top"], "bottom": ["left", "right"]}
SPENDERS = {f"spender_{number}": [] for number in range(8)}
FAN_OUT = {
    "each": {"fan_out": {"enabled": True, "source_field": "things", "max_parallel": 4}},
    "join": ["each"],
}
THINGS = {"state": {"initial": {"things": [f"item-{number}" for number in range(6)]}}}
PAUSE = {
    "before": [],
    "pause": {"type": "wait", "agent": "", "duration": 1, "depends_on": ["before"]},
    "after": ["pause"],
}
NESTING = {
    "before": [],
    "inner": {"agent": "", "subworkflow": "inner", "depends_on": ["before"]},
    "after": ["inner"],
}
INNER = {f"inner/{path}": text for path, text in graph(DIAMOND).items()}
# By kind: the files, and the reason that some step must end with.
WORKFLOWS = {
    "levels": (graph(DIAMOND), None),
    "ready_queue": (graph(DIAMOND, {"scheduler": "ready_queue"}), None),
    "delegation": (loop(), None),
    "own_code": (graph({"talker": [], "after": ["talker"]}, code={"talker": talker("talker", 4)}), None),
    "fan_out": (graph(FAN_OUT, manifest=THINGS), None),
    "timer": (graph(PAUSE), None),
    "subworkflow": (graph(NESTING, files=INNER), None),
    "refused": (graph({"refused": [], "sibling": [], "after": ["sibling"]}), "provider_error"),
    "capped": (graph(SPENDERS, run_budget=capped(TIGHT_CAP)), "budget_exhausted"),
    "capped_loop": (loop(budget={"max_total_tokens": TIGHT_CAP}), "budget_exhausted"),
}
# What bad luck may add: a call that meets an error at every try, or a step that loses three workers.
BAD_LUCK = {"provider_error", "worker_lost"}


def run_of(call):
    return re.search(r"chaos-\d+-[a-z_]+", call.text)[0]


def item_of(call):
    found = re.search(r"### Context: fan_out_item\n```\n(item-\d+)", call.prompt)
    return found and found[1]


def marks(text):
    return set(re.findall(r"reply#\d+#", text))


class Provider:
    """The model's script. It is slow, and now and then fails or garbles."""

    def __init__(self, seed):
        self._random = random.Random(seed)
        self._numbers = count(1)
        self.replies = {}

    def __call__(self, call):
        who, luck = asker(call), self._random.random()
        if who == "refused":
            return Failure(400)
        if luck < 0.06:
            return (Failure(500), Failure(429, retry_after=0.2), Disconnect())[int(luck / 0.02)]
        mark = self.replies[call] = f"reply#{next(self._numbers)}#"
        content = {"answer": mark, "confidence": 0.9}
        if who == "manager":
            number = turn_of(call)
            names = [f"part_{number}_{index}" for index in range(3)]
            content = {"reasoning": mark, **(delegate(*names) if number < 3 else complete())}
        if luck > 0.6 and turn(call) == 1:  # it is asked again, so more steps die with a call on record
            content = f"Not JSON: {mark}"
        length = min(500, call.max_tokens) if "capped" in run_of(call) and who != "manager" else None
        return Answer(content, delay=self._random.uniform(0.02, 0.6), output_tokens=length)


class Chaos:
    def __init__(self, fleet, seed):
        self._fleet = fleet
        self._random = random.Random(seed)
        self._workers = [self._start(place) for place in range(len(WORKERS))]
        self.kills = Counter()

    def drive(self, run_ids, folders):
        """Keeps runs open and strikes at random, until all have ended or none has for a long time."""
        waiting, opened = run_ids[::-1], []
        progress_at = strike_at = time.monotonic()
        while (waiting or opened) and time.monotonic() - progress_at < STALL_SECONDS:
            try:
                while waiting and len(opened) < OPEN_RUNS:
                    self._fleet.client.submit(folders[kind_of(waiting[-1])], waiting[-1], run_id=waiting[-1])
                    opened.append(waiting.pop())
                ended = {run.run_id for run in self._fleet.client.runs(len(run_ids)) if run.status in ENDED}
            except StoreUnavailable:
                ended = set()
            if ended.intersection(opened):
                opened, progress_at = [each for each in opened if each not in ended], time.monotonic()
            if time.monotonic() >= strike_at:
                self._strike()
                strike_at = time.monotonic() + self._random.uniform(1, 3)
            time.sleep(0.1)

    def workers_that_exited(self):
        return self.kills["exited"] + sum(worker.process.exit_code() is not None for worker in self._workers)

    def _strike(self):
        if self._random.random() < 0.2:
            self.kills["Redis"] += 1
            self._fleet.server.kill()
            time.sleep(self._random.uniform(0, 2 * LEASE_SECONDS))
            self._fleet.server.start()
        else:
            place = self._random.randrange(len(WORKERS))
            self.kills["workers" if self._workers[place].process.exit_code() is None else "exited"] += 1
            self._workers[place].kill()
            self._workers[place] = self._start(place)

    def _start(self, place):
        pool, slots = WORKERS[place]
        return self._fleet.add_worker("-P", pool, "-c", str(slots))


def kind_of(run_id):
    return run_id.rpartition("-")[2]


def judge(fleet, run_id, calls, replies):
    """This run's share of each figure."""
    try:
        handle = fleet.client.get(run_id)
    except UnknownRun:
        return Counter(lost=1)
    result, account = handle.status(), fleet.balances(run_id).get("tokens")
    if not result.ended:
        return Counter(lost=1)
    tree = [run.run_id for run in family(fleet, handle)]
    events = [event for each in tree for event in fleet.client.get(each).events()]
    figures = Counter({result.status: 1})

    reasons = {event.data.get("reason") for event in events if event.kind == "step.settled"} - {None}
    expected = WORKFLOWS[kind_of(run_id)][1]
    unexplained = reasons - BAD_LUCK - {expected, "child_unfinished" if reasons & BAD_LUCK else None}
    figures["wrong"] = bool(unexplained or (not reasons and (expected or result.status != "complete")))
    figures["worker_lost"] = "worker_lost" in reasons

    journal = json.dumps([dump(fleet.server.redis, key("journal", each)) for each in tree])
    recorded = marks(journal).union(*(marks(call.text) for call in calls))
    earlier = defaultdict(list)
    for call in calls:
        same = earlier[asker(call), asker(call) == "manager" and turn_of(call), item_of(call), turn(call)]
        if recorded.intersection(same):
            figures["repeated"] += 1
        elif same and same[-1]:
            figures["resent"] += 1
        same.append(replies.get(call))
    cut_off = sum(event.data.get("error") == "interrupted" for event in events)
    figures["unbooked"] = max(0, figures["resent"] - cut_off)

    billed = sum(call.tokens for call in calls)
    if account:
        figures["over_cap"] = max(0, billed - (account.total or billed))
    balanced = account and not account.reserved and account.committed == result.usage.tokens
    figures["unbalanced"] = bool(billed) and not (balanced and account.committed >= billed)
    return figures


BREACHES = {
    "lost": "runs lost",
    "wrong": "runs with an unexplained result",
    "repeated": "recorded calls repeated",
    "unbooked": "calls sent again with no interruption on record",
    "over_cap": "tokens over cap",
    "unbalanced": "ledgers below the bill, or left reserved",
    "exited": "workers that exited by themselves",
}


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.chaos", description=__doc__.partition(":")[0])
    parser.add_argument("--runs", type=int, default=500)
    parser.add_argument("--seed", type=int, default=1, help="fixes the mix and the strikes, not their timing")
    parser.add_argument("--logs", type=Path, help="a new folder in which to keep logs and Redis's data")
    options = parser.parse_args()
    kinds = random.Random(options.seed).choices(list(WORKFLOWS), k=options.runs)
    run_ids = [f"chaos-{number}-{kind}" for number, kind in enumerate(kinds)]
    settings = {**SHORT, "AWP_LEASE_SECONDS": str(LEASE_SECONDS), "AWP_REPAIR_SECONDS": "1"}
    began = time.monotonic()

    with (
        tempfile.TemporaryDirectory() as scratch,
        PoolFleet((options.logs or Path(scratch)).resolve(), None, **settings) as fleet,
    ):
        fleet.sync_every_write()
        fleet.model.script = provider = Provider(options.seed)
        chaos = Chaos(fleet, options.seed)
        chaos.drive(run_ids, {kind: fleet.write(files) for kind, (files, _) in WORKFLOWS.items()})
        calls = defaultdict(list)
        for call in fleet.model.calls:
            calls[run_of(call)].append(call)
        total = Counter(exited=chaos.workers_that_exited())
        for run_id in run_ids:
            figures = judge(fleet, run_id, calls[run_id], provider.replies)
            total.update(figures)
            if breached := [text for name, text in BREACHES.items() if figures[name]]:
                print(f"{run_id}: {', '.join(breached)}", file=sys.stderr)

    endings = ", ".join(f"{total[status]} {status}" for status in ENDED if total[status])
    print(f"{options.runs} runs in {time.monotonic() - began:.0f} s, seed {options.seed}: {endings}")
    print(
        f"{len(fleet.model.calls)} calls; killed {chaos.kills['workers']} workers, Redis {chaos.kills['Redis']} times"
    )
    allowed = {
        "resent": "calls in flight sent again",
        "worker_lost": "runs with a step that lost three workers",
    }
    for name, text in {**BREACHES, **allowed}.items():
        print(f"{total[name]:>7}  {text}{' (allowed)' if name in allowed else ''}")
    return int(any(total[name] for name in BREACHES))


if __name__ == "__main__":
    sys.exit(main())
