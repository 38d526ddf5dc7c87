"""Pins a new run to the prompts that are active in a suite."""

from collections.abc import Iterator
from dataclasses import replace

from awp_celery.definition.syntax.problems import suggest
from awp_celery.definition.workflow import Workflow
from awp_celery.errors import InvalidInput
from awp_celery.runlog import artifacts
from awp_celery.runlog.artifacts import Pinned
from awp_celery.runlog.events import RunSpec
from awp_celery.store.artifacts import Artifacts, SuiteId

_MOST_SUITES_NAMED = 20
_SHOWN_NAME_CHARS = 100


def with_prompts(run_spec: RunSpec, workflow: Workflow, stored: Artifacts, suite: str | None) -> RunSpec:
    """The run spec, pinned to the versions that are active now. Raises InvalidInput if its tenant has no such suite."""
    if suite is None:
        return run_spec
    return pinned_to(run_spec, workflow, suite, active_prompts(stored, SuiteId(suite, run_spec.tenant)))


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


def active_prompts(stored: Artifacts, suite: SuiteId) -> Pinned:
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
