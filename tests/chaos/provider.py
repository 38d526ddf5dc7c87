"""The model's script. It is slow, has outages, runs out of credit, and now and then fails or garbles."""

import random
import threading
import time
from collections import Counter, defaultdict
from dataclasses import dataclass
from itertools import count

from awp_celery.testing import Answer, Disconnect, Failure
from tests.chaos.bank import PAY, order_for
from tests.chaos.calls import caller_of, replies_before, run_of
from tests.support.folders import asker, complete, delegate, turn_of

LONGEST_OUTAGE_SECONDS = 30
_SECONDS_BETWEEN_OUTAGES = (30, 90)
_OUTAGES = (Failure(503), Failure(429, retry_after=2), Disconnect(), Failure(529), Failure(429), Failure(502))
_PASSING_ERRORS = (Failure(500), Failure(429, retry_after=0.2), Disconnect())
_NO_CREDIT = Failure(429, "You exceeded your current quota.", code="insufficient_quota")

# Shares of the calls, the callers and the runs.
_PASSING_ERROR_CHANCE = 0.06
_GARBLED_FIRST_REPLY_CHANCE = 0.3
_STUBBORN_CHANCE = 0.1
_NO_CREDIT_CHANCE = 0.1
# An attempt fails at its third answer in prose, and a step has two attempts. So some of these need a `retry`.
_STUBBORN_ANSWERS = (3, 4, 6, 7)


@dataclass(frozen=True)
class Reply:
    mark: str
    is_prose: bool


class Provider:
    def __init__(self, seed):
        self._seed = seed
        self._random = random.Random(seed)
        self._lock = threading.Lock()
        self._numbers = count(1)
        self._outage = None
        self._outage_ends_at = 0
        self._next_outage_at = time.monotonic() + 10
        self._calls_of_run = Counter()
        self._topped_up = set()
        self._prose_given = defaultdict(int)
        # What the judge and the report read.
        self.replies = {}
        self.outage_seconds = []
        self.out_of_credit = set()

    def top_up(self, run_id):
        """Each run has an account of its own."""
        self._topped_up.add(run_id)

    def __call__(self, call):
        with self._lock:
            return self._error_for(call) or self._answer(call)

    def _error_for(self, call):
        if outage := self._present_outage():
            return outage
        if asker(call) == "refused":
            return Failure(400)
        if not self._has_credit(run_of(call)):
            return _NO_CREDIT
        if self._random.random() < _PASSING_ERROR_CHANCE:
            return self._random.choice(_PASSING_ERRORS)
        return None

    def _present_outage(self):
        now = time.monotonic()
        if now >= self._next_outage_at:
            number = len(self.outage_seconds)
            # The first is the longest, so that a short pass has one of full length too.
            seconds = self._random.uniform(1, LONGEST_OUTAGE_SECONDS) if number else LONGEST_OUTAGE_SECONDS
            self.outage_seconds.append(seconds)
            self._outage = _OUTAGES[number % len(_OUTAGES)]
            self._outage_ends_at = now + seconds
            self._next_outage_at = self._outage_ends_at + self._random.uniform(*_SECONDS_BETWEEN_OUTAGES)
        return self._outage if now < self._outage_ends_at else None

    def _has_credit(self, run_id):
        self._calls_of_run[run_id] += 1
        fate = self._fate_of(run_id)
        if run_id in self._topped_up or fate.random() >= _NO_CREDIT_CHANCE:
            return True
        if self._calls_of_run[run_id] <= fate.randint(1, 5):
            return True
        self.out_of_credit.add(run_id)
        return False

    def _answer(self, call):
        mark, delay = f"reply#{next(self._numbers)}#", self._random.uniform(0.02, 0.6)
        # It pays in every new conversation, whatever it is told of earlier ones. Only the runtime can stop it.
        if PAY.replace(".", "_") in call.tools and not call.tool_results:
            self.replies[call] = Reply(mark, is_prose=False)
            return Answer(mark, tool_calls=[(PAY, {"order": _order_of(call)})], delay=delay)

        is_prose = self._answers_in_prose(call)
        self.replies[call] = Reply(mark, is_prose)
        if is_prose:
            content = f"Not JSON: {mark}"
        elif asker(call) == "manager":
            content = {"reasoning": mark, **_decision(call)}
        else:
            content = {"answer": mark, "confidence": 0.9}
        spends_freely = "capped" in run_of(call) and asker(call) != "manager"
        length = min(500, call.max_tokens) if spends_freely else None
        return Answer(content, delay=delay, output_tokens=length)

    def _answers_in_prose(self, call):
        caller = (run_of(call), caller_of(call))
        fate = self._fate_of(*caller)
        # A stand-in is only asked if its original fails for good, so that one is stubborn more often.
        chance = 0.7 if asker(call) == "payer" else _STUBBORN_CHANCE
        is_stubborn = asker(call) != "manager" and fate.random() < chance
        if is_stubborn and self._prose_given[caller] < fate.choice(_STUBBORN_ANSWERS):
            self._prose_given[caller] += 1
            return True
        # It is asked again, so more steps die with a call on record.
        return not replies_before(call) and self._random.random() < _GARBLED_FIRST_REPLY_CHANCE

    def _fate_of(self, *names):
        """Random numbers that are the same at every call of this run or caller."""
        return random.Random(repr((self._seed, *names)))


def _order_of(call):
    """A stand-in has its original's order to pay."""
    payer = "payer" if asker(call) == "stand_in" else caller_of(call)
    return order_for(run_of(call), payer)


def _decision(call):
    number = turn_of(call)
    if number >= 3:
        return complete()
    decision = delegate(*(f"part_{number}_{index}" for index in range(3)))
    if "capped" not in run_of(call):
        decision["delegations"][0]["tools_allowed"] = [PAY]
    return decision
