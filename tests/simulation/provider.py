"""Stands in for the HTTP call, and keeps its own bill and its own record of what was bought."""

import json
import re
from collections import Counter
from itertools import count

from awp_celery.llm.bounds import prompt_bound
from awp_celery.llm.types import ModelError, Reply, Usage
from tests.simulation.actors import pause
from tests.simulation.bank import PAY
from tests.simulation.outages import Outages, cut_connection
from tests.simulation.purchases import Purchases
from tests.simulation.teams import team_calls

# Dollars per million tokens, which is micro-dollars per token.
INPUT_PRICE, OUTPUT_PRICE = 1, 4
_TROUBLES = ("garbage", "no_usage", "rate_limit", "server_error", "timeout", "cut")


class Provider:
    def __init__(self, world, scenario):
        random = world.random
        self.bill = Counter()
        self.purchases = Purchases(world)
        self.outages = Outages(world)
        self._world = world
        self._serials = count(1)
        self._decisions = scenario.decisions
        self._random = random
        self._trouble = world.weather.bad_answer / 1000
        # Few kinds in one run, so that the same one comes often enough to use up its retries.
        self._troubles = [random.choice(["garbage", "timeout"]), random.choice(_TROUBLES)]

    def call(self, route, request, *, max_output_tokens, **_):
        random, caller = self._random, self._world.callers.present
        self.purchases.note_request(caller, request)
        self.outages.refuse_if_down()
        trouble = random.choice(self._troubles) if random.random() < self._trouble else None
        if trouble == "rate_limit":
            raise ModelError(trouble, "Too much is in flight.", retry_after=5, status=402)
        if trouble == "server_error":
            raise ModelError(trouble, "The provider says no.", status=500)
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
        if trouble == "cut":
            raise cut_connection()

        serial = f"reply#{next(self._serials)}#"
        is_bad = trouble == "garbage" or self._world.happens("prose")
        text = f"Sorry, what? {serial}" if is_bad else json.dumps({**self._answer(request), "serial": serial})
        message = {"role": "assistant", "content": text}
        if calls := self._tool_calls(caller, request):
            listed = [
                {"id": name, "name": name, "arguments": json.dumps(given)} for name, given in calls.items()
            ]
            message = {"role": "assistant", "content": serial, "tool_calls": listed}
        self.purchases.note_reply(caller, request, serial, is_bad=is_bad and not calls)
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

    def _tool_calls(self, caller, request):
        if any(tool.name == PAY for tool in request.tools):
            return self._payment(caller, request)
        if len(request.tools) != 2 or len(request.messages) != 2:
            return team_calls(request, self._random)
        number = self._random.getrandbits(40)  # so that no two calls have the same arguments
        return {
            "file.write": {"path": self._random.choice(["output/a", "b"]), "content": str(number)},
            "arithmetic.add": {"a": number, "b": 1},
        }

    def _payment(self, caller, request):
        payments_made = sum(message["role"] == "tool" for message in request.messages)
        order = self._world.bank.next_order(caller.work, payments_made)
        return {PAY: {"order": order}} if order and request.tool_choice != "none" else {}
