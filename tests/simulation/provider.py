"""Stands in for the HTTP call, and keeps its own bill."""

import json
import re
from collections import Counter

from awp_celery.llm.bounds import prompt_bound
from awp_celery.llm.types import ModelError, Reply, Usage
from tests.simulation.actors import pause
from tests.simulation.teams import team_calls

# Dollars per million tokens, which is micro-dollars per token.
INPUT_PRICE, OUTPUT_PRICE = 1, 4
_TROUBLES = ("garbage", "no_usage", "rate_limit", "server_error", "timeout", "no_credit")


class Provider:
    def __init__(self, scenario, random, trouble):
        self.bill = Counter()
        self._decisions = scenario.decisions
        self._random = random
        self._trouble = trouble
        # Few kinds in one run, so that the same one comes often enough to use up its retries.
        self._troubles = [random.choice(["garbage", "timeout"]), random.choice(_TROUBLES)]

    def call(self, route, request, *, max_output_tokens, **_):
        random = self._random
        trouble = random.choice(self._troubles) if random.random() < self._trouble else None
        if trouble in ("rate_limit", "server_error", "no_credit"):
            raise ModelError(
                trouble, "The provider says no.", retry_after=5 if trouble == "rate_limit" else None
            )
        # Near the most that the call may cost, which is where a cap is at risk.
        usage = Usage(
            prompt_bound(request) - 20, random.choice([max_output_tokens, min(max_output_tokens, 20)])
        )
        self.bill["tokens"] += usage.total
        self.bill["micro_usd"] += usage.input_tokens * INPUT_PRICE + usage.output_tokens * OUTPUT_PRICE
        for _ in range(random.choice([1, 10])):
            pause()
        if trouble == "timeout":
            raise ModelError("timeout", "No reply came.", maybe_billed=True)
        text = "Sorry, what?" if trouble == "garbage" else json.dumps(self._answer(request))
        message = {"role": "assistant", "content": text}
        if calls := self._tool_calls(request):
            listed = [
                {"id": name, "name": name, "arguments": json.dumps(given)} for name, given in calls.items()
            ]
            message = {"role": "assistant", "content": "", "tool_calls": listed}
        return Reply.from_message(message, "stop", None if trouble == "no_usage" else usage)

    def _answer(self, request):
        if turn := re.search(r"## Current Iteration\n(\d+)", request.messages[1]["content"]):
            return self._decisions[min(int(turn[1]), len(self._decisions)) - 1]
        pick = self._random.choice
        return {
            "answer": self._random.getrandbits(48),
            "confidence": pick([0.2, 0.9]),
            "label": pick("xy"),
            "winner": pick("AB"),
            "question": pick(["", "Why?"]),
        }

    def _tool_calls(self, request):
        if len(request.tools) != 2 or len(request.messages) != 2:
            return team_calls(request, self._random)
        number = self._random.getrandbits(40)  # so that no two calls have the same arguments
        return {
            "file.write": {"path": self._random.choice(["output/a", "b"]), "content": str(number)},
            "arithmetic.add": {"a": number, "b": 1},
        }
