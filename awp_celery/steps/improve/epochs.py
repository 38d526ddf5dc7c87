"""The step that notes an epoch in its suite's history, and makes the version that it kept active."""

import shlex

from awp_celery.runlog import kinds
from awp_celery.runlog.artifacts import Change
from awp_celery.runlog.events import Outcome
from awp_celery.runlog.optimization import EpochNoted
from awp_celery.steps.attempt import Attempt
from awp_celery.store.artifacts import SuiteId


def note_epoch(attempt: Attempt) -> Outcome:
    given = kinds.EPOCH.input_of(attempt.spec)
    suite = SuiteId(given["suite"], attempt.run.tenant)
    record = given["record"].copy()
    record["events"] = [_carried_out(attempt, suite, change) for change in record["events"]]
    attempt.store.note_epoch(suite, record)
    return Outcome("complete", output=EpochNoted(events=record["events"]))


def _carried_out(attempt: Attempt, suite: SuiteId, change: Change) -> Change:
    """Make a kept version active, but only in place of the one that it was measured against."""
    name, version = change["artifact"], change["to_version"]
    if change["type"] != "update" or version is None:
        return change
    if attempt.store.activate_prompt(
        attempt.call_id("activate"), suite, name, version, change["from_version"]
    ):
        return change
    command = ["awp-celery", "optimize-rollback", name, str(version), "--suite", suite.name]
    if suite.tenant:
        command += ["--tenant", suite.tenant]
    why_not = (
        f"Version {version} of {name} beat version {change['from_version']}, but another one is active and was not "
        f"measured, so that stays active. To use the new one: {shlex.join(command)}"
    )
    attempt.warnings.append(why_not)
    not_active = change.copy()
    not_active["type"] = "dropped"
    not_active["reason"] = f"{change['reason']} {why_not}"
    return not_active
