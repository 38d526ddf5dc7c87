"""Tells the provider which step is calling, as a real model would tell from its prompt."""

import re
import threading
from dataclasses import dataclass

from awp_celery.runlog.fold import fold
from awp_celery.store.leases import Lease


@dataclass(frozen=True)
class Caller:
    lease: Lease
    # The run and the step at each depth, from the root down to this one.
    path: tuple
    # Names the step by that path, so it is the same in a child run that was started anew.
    place: str

    @property
    def work(self):
        """A stand-in or a repair does the work of its original."""
        return re.sub(r"(~fallback|/repair-\d+)$", "", self.place)


class Callers:
    def __init__(self, log):
        self._log = log
        self._of_this_actor = threading.local()
        # By run: the path and the place of the step that started it.
        self._origins = {}

    @property
    def present(self):
        return self._of_this_actor.caller

    def note(self, lease, *, is_held):
        """This actor's step is about to make a call."""
        # A failover may have taken the run of a lost lease away, and then the call is refused.
        path, prefix = self._origin_of(lease.run) if is_held else ((), "")
        self._of_this_actor.caller = Caller(lease, (*path, (lease.run, lease.step)), prefix + lease.step)

    def _origin_of(self, run_id):
        if run_id not in self._origins:
            self._origins[run_id] = self._find_origin(run_id)
        return self._origins[run_id]

    def _find_origin(self, run_id):
        parent_id = fold(run_id, self._log.read(run_id).events).spec.parent
        if parent_id is None:
            return (), ""
        parent = fold(parent_id, self._log.read(parent_id).events)
        step = next(each for each in parent.steps.values() if run_id in each.children)
        path, prefix = self._origin_of(parent_id)
        # An agent may spawn several others, and each of them has work of its own.
        is_spawned = step.spec.kind in ("node", "added")
        name = run_id if is_spawned else prefix + step.spec.id
        return (*path, (parent_id, step.spec.id)), f"{name} > "
