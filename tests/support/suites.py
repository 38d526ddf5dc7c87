"""Suite files, and a scripted team whose work depends on its prompts."""

import re
import threading
from collections import Counter
from itertools import count

import yaml

from tests.support.folders import asker, complete, delegate, turn_of

HELPS = "Give every figure its unit."
HARMS = "Answer in one word."
IDLE = "Take a deep breath."
_numbers = count(1)


def write_suite(folder, tasks, **keys):
    """`tasks` are names, or maps of a task's keys. Each suite gets a name of its own."""
    name = f"suite-{next(_numbers)}"
    entries = [{"name": each} if isinstance(each, str) else each for each in tasks]
    entries = [{"task": f"Explain {each['name']}.", **each} for each in entries]
    path = folder / f"{name}.suite.yaml"
    path.write_text(yaml.safe_dump({"name": name, "tasks": entries, **keys}))
    return path


def is_proposer(call):
    return call.system.startswith("You are the proposer")


def pitfalls(text):
    return {"artifact_name": "worker_pitfalls", "proposed_content": text, "rationale": "Units were missing."}


class Team:
    """The worker does as its prompt says, and the critic sees only the worker's result.

    The critic's scores for a task wobble by the amounts in `noise`, in turn. The proposer gives `proposals` in turn,
    and repeats the last.
    """

    def __init__(self, *proposals, noise=(0,)):
        self._proposals = list(proposals)
        self._noise = noise
        self._reviews = Counter()
        self._lock = threading.Lock()

    def __call__(self, call):
        if is_proposer(call):
            return self._proposals.pop(0) if len(self._proposals) > 1 else self._proposals[0]
        match asker(call):
            case "manager":
                return delegate("writer") if turn_of(call) == 1 else complete()
            case "critic":
                return self._review(call)
            case "validator":
                return {"valid": True}
        answer = "six hours" if HELPS in call.system else "yes" if HARMS in call.system else "six"
        return {"answer": f"<{answer}>", "confidence": 0.96}

    def _review(self, call):
        topic = re.search(r"Explain (\w+)", call.prompt)[1]
        answer = re.search(r"<([a-z ]+)>", call.prompt)[1]
        with self._lock:
            wobble = self._noise[self._reviews[topic] % len(self._noise)]
            self._reviews[topic] += 1
        score = {"six hours": 0.95, "six": 0.78, "yes": 0.65}[answer] + wobble
        defect = {"category": "incomplete", "severity": "warning", "description": f"No unit for {topic}."}
        return {"score": score, "defects": [] if answer == "six hours" else [defect]}
