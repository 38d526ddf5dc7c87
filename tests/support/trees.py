"""Delegation loops with submanagers, and scripts for their managers."""

import re

from tests.support.folders import NO_RETRIES, OK, asker, complete, delegate, loop_files, turn_of


def tree(keys=None, **budget):
    return loop_files(
        budget=budget, execution=NO_RETRIES, validation={"llm": {"enabled": False}}, **keys or {}
    )


def lead(*names, **envelope):
    return delegate(*names, as_submanager=True, **envelope)


def manager_of(call):
    """The submanager's worker id, "root", or None if the call is not a manager's."""
    if asker(call) != "manager":
        return None
    found = re.search(r"## Original Task\s+Do the part named (\w+)", call.prompt)
    return found[1] if found else "root"


def led_by(worker=OK, **decisions):
    """A script: each manager gives its decision, or its list of them, and then completes."""

    def script(call):
        if not (name := manager_of(call)):
            return worker(call) if callable(worker) else worker
        own = decisions.get(name, [])
        own = own if isinstance(own, list) else [own]
        return own[turn_of(call) - 1] if turn_of(call) <= len(own) else complete()

    return script


def family(fleet, handle):
    """The status of a run and of each of its descendants, parents first."""
    status = handle.status()
    children = [child for step in status.steps for child in step.child_runs]
    return [status, *(each for child in children for each in family(fleet, fleet.client.get(child)))]
