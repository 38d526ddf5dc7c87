"""Pins a new run to a suite's prompts, and lets a person read a suite's history or go back in it."""

import difflib
from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime
from typing import TypedDict

from awp_celery.definition.syntax.problems import suggest
from awp_celery.definition.workflow import Workflow
from awp_celery.errors import InvalidInput
from awp_celery.fleet.submit.submission import check_name
from awp_celery.results import instant
from awp_celery.runlog import artifacts
from awp_celery.runlog.artifacts import ARTIFACTS, NAMES, EpochRecord, Pinned
from awp_celery.runlog.events import RunSpec
from awp_celery.store.artifacts import Artifacts, SuiteId

_MOST_SUITES_NAMED = 20
_SHOWN_NAME_CHARS = 100


class Epoch(EpochRecord):
    at: datetime


class VersionReport(TypedDict):
    version: int
    active: bool
    text: str
    # Version 0 is built in, and has none of these four. The diff is a unified one, from the parent's text.
    parent: int | None
    run_id: str | None
    created: datetime | None
    diff: str | None


class SuiteReport(TypedDict):
    suite: str
    tenant: str | None
    # The active version of each artifact.
    active: dict[str, int]
    # Oldest first.
    epochs: list[Epoch]
    # By artifact, from version 0 upwards.
    versions: dict[str, list[VersionReport]]


def with_prompts(run_spec: RunSpec, workflow: Workflow, stored: Artifacts, suite: str | None) -> RunSpec:
    """The run spec, pinned to the versions that are active now. Raises InvalidInput if its tenant has no such suite."""
    if suite is None:
        return run_spec
    return pinned_to(run_spec, workflow, suite, _active(stored, SuiteId(suite, run_spec.tenant)))


def pinned_to(run_spec: RunSpec, workflow: Workflow, suite: str, pinned: Pinned) -> RunSpec:
    """The run spec with these prompts, and with a warning if they can change nothing in this workflow."""
    changed = [name for name, each in pinned.items() if each["version"]]
    placed = set(_with_a_place(workflow))
    warnings = list(run_spec.warnings)
    no_effect = f"The prompts of the suite {suite} have no effect"
    if not placed:
        warnings.append(f"{no_effect}: they are for delegation loops, and {workflow.name} has none.")
    elif not changed:
        warnings.append(f"{no_effect}: its active versions are all the built-in ones.")
    elif placed.isdisjoint(changed):
        warnings.append(f"{no_effect}: no prompt of {workflow.name} has a place for {' or '.join(changed)}.")
    return replace(run_spec, prompts_suite=suite, prompts=pinned, warnings=warnings)


def _with_a_place(workflow: Workflow, *, is_root: bool = True) -> Iterator[str]:
    """The artifacts that some prompt of the workflow, or of one within it, may come to show."""
    if loop := workflow.loop:
        yield from (artifacts.WORKER_PITFALLS, artifacts.PLANNING_PREAMBLE, artifacts.TOOLS_LEAD_IN)
        if loop.critique.enabled:
            yield artifacts.CRITIQUE_RUBRIC
        if loop.auto_curation_enabled and is_root:
            yield from (artifacts.EARLIER_RUNS_HINT, artifacts.PATTERN_LIBRARY)
    for inner in workflow.inner.values():
        yield from _with_a_place(inner, is_root=False)


def inspect(
    stored: Artifacts, suite: str | None, artifact: str | None, tenant: str | None
) -> list[SuiteReport]:
    """A report on one suite, or on each that the tenant has. With `artifact`, only its versions are listed."""
    _check_tenant(tenant)
    if artifact is not None:
        _check_artifact(artifact)
    suites = stored.suites(tenant) if suite is None else [suite]
    names = NAMES if artifact is None else (artifact,)
    return [_report(stored, SuiteId(each, tenant), names) for each in suites]


def roll_back(stored: Artifacts, suite: SuiteId, artifact: str, version: int) -> int:
    """Make this version the active one, and give the number of the one that was."""
    _check_tenant(suite.tenant)
    _check_artifact(artifact)
    was_active = _active(stored, suite)[artifact]["version"]
    latest = len(stored.versions(suite, artifact))
    if type(version) is not int or not 0 <= version <= latest:
        raise InvalidInput(
            f"{artifact} has no version {version!r} in the suite {suite.name}.",
            remedy=f"Version 0 is the built-in text, and the latest is {latest}.",
        )
    stored.roll_back(suite, artifact, version)
    return was_active


def _report(stored: Artifacts, suite: SuiteId, names: tuple[str, ...]) -> SuiteReport:
    active = artifacts.versions_of(_active(stored, suite))
    return SuiteReport(
        suite=suite.name,
        tenant=suite.tenant,
        active=active,
        epochs=[{**record, "at": instant(noted_ms)} for noted_ms, record in stored.epochs(suite)],
        versions={name: _versions(stored, suite, name, active[name]) for name in names},
    )


def _versions(stored: Artifacts, suite: SuiteId, name: str, active: int) -> list[VersionReport]:
    built_in = ARTIFACTS[name].built_in
    reports = [
        VersionReport(
            version=0, active=active == 0, text=built_in, parent=None, run_id=None, created=None, diff=None
        )
    ]
    for each in stored.versions(suite, name):
        lines = difflib.unified_diff(
            reports[each.parent]["text"].splitlines(),
            each.text.splitlines(),
            f"{name} v{each.parent}",
            f"{name} v{each.version}",
            lineterm="",
        )
        reports.append(
            VersionReport(
                version=each.version,
                active=each.version == active,
                text=each.text,
                parent=each.parent,
                run_id=each.run_id,
                created=instant(each.created_ms),
                diff="\n".join(lines),
            )
        )
    return reports


def _active(stored: Artifacts, suite: SuiteId) -> Pinned:
    """The suite's active versions. The refusal of an unknown one says nothing of what other tenants have."""
    is_a_name = isinstance(suite.name, str) and suite.name.isprintable()
    if is_a_name and (pinned := stored.active(suite)):
        return pinned
    given = str(suite.name)[:_SHOWN_NAME_CHARS]
    whose = f"for the tenant {suite.tenant}" if suite.tenant else "for runs with no tenant"
    known = stored.suites(suite.tenant)
    remedy = "Give the `name` in a suite's file, once `awp-celery optimize` has run it for the same tenant."
    if known:
        remedy = suggest(given, known, f"Its suites are: {', '.join(known[:_MOST_SUITES_NAMED])}.")
    raise InvalidInput(f"There is no suite {given!r} {whose}.", remedy=remedy)


def _check_artifact(name: str) -> None:
    if name not in NAMES:
        remedy = suggest(str(name), NAMES, f"Use one of: {', '.join(NAMES)}.")
        raise InvalidInput(f"{name!r} is not an artifact.", remedy=remedy)


def _check_tenant(tenant: str | None) -> None:
    if tenant is not None:
        check_name(tenant, "a tenant")
