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
    """Every draw comes from the world's one random source, so their order is part of what a seed means."""

    def __init__(self, world, scenario):
        random = world.random
        self.bill = Counter()
        self.purchases = Purchases(world)
        self.outages = Outages(world)
        self._world = world
        self._serials = count(1)
        self._decisions = scenario.decisions
        self._moves = scenario.moves
        self._random = random
        self._chance_of_trouble = world.weather.bad_answer / 1000
        # Few kinds in one run, so that the same one comes often enough to use up its retries.
        self._troubles = [random.choice(["garbage", "timeout"]), random.choice(_TROUBLES)]

    def call(self, route, request, *, max_output_tokens, **_):
        """Takes the place of `llm.call.call`."""
        random = self._random
        caller = self._world.callers.present
        self.purchases.note_request(caller, request)
        self.outages.refuse_if_down()
        trouble = None
        if random.random() < self._chance_of_trouble:
            trouble = random.choice(self._troubles)
        if trouble == "rate_limit":
            raise ModelError(trouble, "Too much is in flight.", retry_after=5, status=402)
        if trouble == "server_error":
            raise ModelError(trouble, "The provider says no.", status=500)
        usage = self._bill_for(request, max_output_tokens)
        for _ in range(random.choice([1, 10])):
            pause()
        if trouble == "timeout":
            raise ModelError("timeout", "No reply came.", maybe_billed=True)
        if trouble == "cut":
            raise cut_connection()
        message = self._message(caller, request, is_garbage=trouble == "garbage")
        reported = None if trouble == "no_usage" else usage
        return Reply.from_message(message, "stop", reported)

    def _bill_for(self, request, max_output_tokens):
        """Bill near the most that the call may cost, which is where a cap is at risk."""
        output_tokens = self._random.choice([max_output_tokens, min(max_output_tokens, 20)])
        usage = Usage(prompt_bound(request) - 20, output_tokens)
        self.bill["tokens"] += usage.total
        self.bill["micro_usd"] += usage.input_tokens * INPUT_PRICE + usage.output_tokens * OUTPUT_PRICE
        return usage

    def _message(self, caller, request, *, is_garbage):
        """The assistant's turn. It holds a serial number, by which each reply that was bought can be followed."""
        serial = f"reply#{next(self._serials)}#"
        is_bad = is_garbage or self._world.happens("prose")
        text = f"Sorry, what? {serial}"
        if not is_bad and (answer := self._answer(request)):
            text = json.dumps({**answer, "_serial" if self._moves else "serial": serial})
        message = {"role": "assistant", "content": text}
        if calls := self._tool_calls(caller, request):
            listed = [
                {"id": name, "name": name, "arguments": json.dumps(given)} for name, given in calls.items()
            ]
            message = {"role": "assistant", "content": serial, "tool_calls": listed}
        self.purchases.note_reply(caller, request, serial, is_bad=is_bad and not calls)
        return message

    def _answer(self, request):
        """A manager gets the scenario's decision for its iteration. Any other agent gets a random result."""
        if found := re.search(r"## Current Iteration\n(\d+)", request.messages[1]["content"]):
            iteration = min(int(found[1]), len(self._decisions))
            return self._decisions[iteration - 1]
        if self._moves:
            move = self._last_move()
            return (
                move.critique
                if request.messages[0]["content"].startswith("You are the critic")
                else move.result
            )
        pick = self._random.choice
        return {
            "answer": self._random.getrandbits(48),
            "confidence": pick([0.2, 0.9]),
            "label": pick("xy"),
            "winner": pick("AB"),
            "question": pick(["", "Why?"]),
        }

    def _last_move(self):
        return self._moves[self._world.facts().used["loops"] - 1]

    def _tool_calls(self, caller, request):
        """The arguments of each tool that this turn calls, by the tool's name."""
        if self._moves:
            may_write = len(request.messages) == 2 and any(
                tool.name == "file.write" for tool in request.tools
            )
            files = self._last_move().files if may_write else {}
            writes = [{"path": path, "content": content} for path, content in files.items()]
            return {"file.write": writes[0]} if writes else {}
        if any(tool.name == PAY for tool in request.tools):
            return self._payment(caller, request)
        is_first_turn_with_two_tools = len(request.tools) == 2 and len(request.messages) == 2
        if not is_first_turn_with_two_tools:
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
