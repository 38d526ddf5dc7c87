"""The provider's own record of what each step has bought, from which it tells a call that is bought twice.

A call is known by its step's place in the tree and by the turns before it, never by an id of the runtime's. The
first two messages are left out, so a step that begins again with a reworded prompt makes the same call.
"""

import json
from collections import defaultdict
from dataclasses import dataclass

from awp_celery.runlog.fold import fold
from tests.store.support import RUN, now_ms


@dataclass(frozen=True)
class Purchase:
    # It is in the reply, and in nothing else that the runtime could store.
    serial: str
    at_ms: int
    is_bad: bool


class Purchases:
    def __init__(self, world):
        self._world = world
        self._by_call = defaultdict(list)
        self._by_step = defaultdict(list)
        self.repeated = []

    def note_request(self, caller, request):
        world = self._world
        earlier = self._latest_recorded(self._by_call[self._call_of(caller, request)])
        # An attempt that was taken over may still send the call that it had begun.
        if earlier is None or not world.holds_lease(caller.lease):
            return
        if self._follows_own_bad_answer(caller, earlier):
            world.seen["bought again after a bad answer"] += 1
        elif any(self._input_changed(run_id, step_id, earlier) for run_id, step_id in caller.path):
            world.seen["bought again for a new input"] += 1
        else:
            self.repeated.append(f"{caller.place} had {earlier.serial}")

    def note_reply(self, caller, request, serial, *, is_bad):
        purchase = Purchase(serial, now_ms(self._world.server), is_bad)
        self._by_call[self._call_of(caller, request)].append(purchase)
        self._by_step[caller.place].append(purchase)

    def _call_of(self, caller, request):
        # One turn of a loop may ask two managers, the workflow's and the built-in one.
        role = request.messages[0]["content"].partition("\n")[0]
        return caller.place, role, json.dumps(request.messages[2:])

    def _latest_recorded(self, purchases):
        if not purchases:
            return None
        redis = self._world.server.redis
        hashes = [*redis.keys("awp:journal:*"), f"awp:blobs:{RUN}"]
        stored = b"".join(value for name in hashes for value in redis.hvals(name))
        return next((each for each in reversed(purchases) if each.serial.encode() in stored), None)

    def _follows_own_bad_answer(self, caller, earlier):
        """The step's last reply was of no use, and an attempt has failed on it."""
        last = self._latest_recorded(self._by_step[caller.place])
        refused = any(
            event.data.get("step") == caller.lease.step and event.data.get("reason") == "invalid_output"
            for event in self._events(caller.lease.run)
            if event.at_ms > earlier.at_ms
        )
        return last.is_bad and refused

    def _input_changed(self, run_id, step_id, earlier):
        """Whether a `retry` has since redone a step that this one depends on."""
        facts = fold(run_id, self._events(run_id))
        spec = facts.steps[step_id].spec
        redone = [step.spec for step in facts.steps.values() if step.scheduled.at_ms > earlier.at_ms]
        if spec.kind == "manager":
            return any(each.order[0] < spec.order[0] for each in redone)
        if spec.kind == "match" and any(each.node == spec.node and each.kind == "node" for each in redone):
            return True
        if spec.kind == "added":
            parents = spec.input["added"]["depends_on"]
        elif node := self._world.workflow_of(facts).nodes.get(spec.node):
            parents = [each.agent for each in node.depends_on]
        else:
            parents = []
        return any((each.node or each.id) in parents for each in redone)

    def _events(self, run_id):
        return self._world.store.log.read(run_id).events
