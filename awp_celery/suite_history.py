"""What a caller is told of a suite's epochs and of the versions of its prompts, and how to go back to one."""

import difflib
from datetime import datetime
from typing import TypedDict

from awp_celery.definition.syntax.problems import suggest
from awp_celery.errors import InvalidInput
from awp_celery.fleet.submit.prompts import active_prompts
from awp_celery.fleet.submit.submission import check_name
from awp_celery.results import instant
from awp_celery.runlog import artifacts
from awp_celery.runlog.artifacts import ARTIFACTS, NAMES, EpochRecord
from awp_celery.store.artifacts import Artifacts, SuiteId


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
    was_active = active_prompts(stored, suite)[artifact]["version"]
    latest = len(stored.versions(suite, artifact))
    if type(version) is not int or not 0 <= version <= latest:
        raise InvalidInput(
            f"{artifact} has no version {version!r} in the suite {suite.name}.",
            remedy=f"Version 0 is the built-in text, and the latest is {latest}.",
        )
    stored.roll_back(suite, artifact, version)
    return was_active


def _report(stored: Artifacts, suite: SuiteId, names: tuple[str, ...]) -> SuiteReport:
    active = artifacts.versions_of(active_prompts(stored, suite))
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


def _check_artifact(name: str) -> None:
    if name not in NAMES:
        remedy = suggest(str(name), NAMES, f"Use one of: {', '.join(NAMES)}.")
        raise InvalidInput(f"{name!r} is not an artifact.", remedy=remedy)


def _check_tenant(tenant: str | None) -> None:
    if tenant is not None:
        check_name(tenant, "a tenant")
