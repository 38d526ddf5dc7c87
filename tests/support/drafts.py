"""A loop that writes a report, and a model whose critic gives each draft of it a set score."""

import re

from awp_celery.testing import Answer
from tests.support.folders import NO_RETRIES, OK, asker, complete, delegate, loop_files, turn_of

TASK = "Write output/report.md"
REPORT = "output/report.md"


def reviewed(budget=None, **keys):
    critique = {"enabled": True, "max_repair_attempts": 0}
    return loop_files(budget=budget or {"max_loops": 20}, critique=critique, execution=NO_RETRIES, **keys)


def draft(number):
    return f"This is version {number} of the report, which says that tides follow the moon.\n"


def number_of(call):
    """The iteration that a call belongs to, for which the seed is 0. A manager is told only at first."""
    found = re.search(r"This is iteration (\d+)|Write draft (\d+)|writer(\d+)", call.text)
    return int(next(filter(None, found.groups()))) if found else 0


def drafting(*scores):
    """A script. Draft n gets the nth score, and a defect unless that is 1."""

    def script(call):
        number = number_of(call)
        if asker(call) == "manager":
            envelope = {"instructions": f"Write draft {number}.", "tools_allowed": ["file.*"]}
            return delegate(f"writer{number}", **envelope) if turn_of(call) == 1 else complete()
        if asker(call) == "critic":
            defect = {
                "category": "incomplete",
                "severity": "warning",
                "description": f"Flaw {number} is open.",
            }
            return {"score": scores[number], "defects": [] if scores[number] == 1 else [defect]}
        if call.tool_results:
            return OK
        write = ("file.write", {"path": REPORT, "content": draft(number)})
        return Answer(tool_calls=[("file.read", {"path": REPORT}), write] if number else [write])

    return script


def seed_of(fleet, *scores, files=None, **options):
    """A run that has ended, with the model ready for its iterations and no call on record."""
    fleet.model.script = drafting(*scores)
    handle = fleet.submit(files or reviewed(), TASK, **options)
    assert handle.result(60).status == "complete"
    fleet.model.calls.clear()
    return handle


def standing_of(handle):
    return handle.result(60).state["refinement"]
