"""What the console is told about a run. These shapes are private to its scripts."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TypedDict

from awp_celery.client import Client
from awp_celery.definition.loading.parts import part_of
from awp_celery.definition.workflow import Workflow
from awp_celery.errors import InvalidInput
from awp_celery.fleet.submit.client_link import Link
from awp_celery.results import RunResult, describe_run
from awp_celery.run_handle import RunHandle
from awp_celery.runlog.fold import Facts
from awp_celery.runlog.outlines import values_of
from awp_celery.runlog.scoreboard import ENTRIES, Line, scoreboard
from awp_celery.web import rows
from awp_celery.web.bodies import File, files_of
from awp_celery.web.columns import DrawnNode, columns
from awp_celery.web.logs import Read, Reader
from awp_celery.web.pages import Page, page_of

_MOST_BOXES = 300
_STEPS_ON_A_PAGE = 100
_RESOURCES = ("tokens", "micro_usd", "tool_calls", "workers", "loops", "wall_ms")


@dataclass(frozen=True, slots=True)
class StepFilter:
    """Which of a run's steps are listed."""

    search: str
    status: str | None
    page: int


class Shape(TypedDict):
    """What is drawn of a run."""

    # A graph's nodes in columns. A delegation loop has none, and is drawn from its steps.
    layers: list[list[DrawnNode]]
    steps: list[rows.StepRow]


class Meter(TypedDict):
    """One resource of a run's budget."""

    used: int
    # What the ledger holds beyond what is used, such as for calls in flight.
    reserved: int
    cap: int | None


class Overview(TypedDict):
    # This leaves out the state and the steps.
    run: RunResult
    ended: bool
    task: str
    parent: str | None
    forked_from: str | None
    tenant: str | None
    priority: str
    # The number of the last event that was read.
    seq: int
    created_ms: int
    # When the run ended, or the present time if it has not.
    until_ms: int
    budget: dict[str, Meter]
    # Only an improvement run has any.
    losses: list[Line]
    # This is None if there is too much to draw.
    shape: Shape | None
    steps: Page[rows.TimedRow]
    # The step to show until the reader chooses one.
    telling: rows.StepRow | None
    files: list[File]
    # How the delivery of its webhook stands, if it has one.
    webhook: str | None


def overview(client: Client, read: Reader, run_id: str, listed: StepFilter) -> Overview:
    link = client._link
    root = read(run_id)
    facts = root.facts
    below = list(_open_descendants(read, facts))
    status = describe_run(facts, below, values=False)
    unserved = RunHandle(client, run_id)._unserved([facts, *below]).values()
    until_ms = facts.last.at_ms if facts.ending else root.now_ms
    # A child run's use reaches its parent's log only when it ends.
    used = sum((each.used for each in below), Counter(facts.used))
    used["wall_ms"] = facts.elapsed_ms(until_ms)
    steps = rows.placed_steps(read, run_id)
    found = rows.matching(steps, listed.search, listed.status)
    [task] = values_of([root.masked[0].data["task"]])
    telling = rows.most_telling(steps)
    return {
        "run": replace(status, steps=(), warnings=(*status.warnings, *unserved)),
        "ended": status.ended,
        "task": task,
        "parent": facts.spec.parent,
        "forked_from": facts.spec.forked_from,
        "tenant": facts.spec.tenant,
        "priority": facts.spec.priority,
        "seq": facts.last.seq,
        "created_ms": facts.created_ms,
        "until_ms": until_ms,
        "budget": _budget(link, facts, used),
        "losses": scoreboard(facts.state(names=ENTRIES)) if facts.spec.improve else [],
        "shape": _shape(link, root, steps),
        "steps": page_of(found, listed.page, _STEPS_ON_A_PAGE, rows.Timing().row_of),
        "telling": rows.row_of(telling) if telling else None,
        "files": files_of(facts),
        "webhook": link.store.webhooks.state(run_id),
    }


def _shape(link: Link, root: Read, steps: Sequence[rows.Placed]) -> Shape | None:
    of_nodes = rows.one_for_each_node(steps)
    if len(of_nodes) > _MOST_BOXES:  # This spares a large run the loading of its workflow.
        return None
    # An improvement run never runs its own workflow, so it is drawn from its steps.
    workflow = None if root.facts.spec.improve else workflow_of(link, root.facts)
    layers = columns(workflow, root.facts, root.events)
    drawn = of_nodes if layers else steps
    if max(len(drawn), sum(map(len, layers))) > _MOST_BOXES:
        return None
    return {"layers": layers, "steps": [rows.row_of(each) for each in drawn]}


def _open_descendants(read: Reader, facts: Facts) -> Iterator[Facts]:
    for child_id in facts.open_children:
        child = read(child_id).facts
        yield child
        yield from _open_descendants(read, child)


def _budget(link: Link, facts: Facts, used: Counter[str]) -> dict[str, Meter]:
    """A meter for tokens, and for each other resource that has a cap or has been used."""
    balances = link.store.ledger.balances(facts.run_id)
    meters: dict[str, Meter] = {}
    for resource in _RESOURCES:
        if not (resource == "tokens" or resource in facts.budget or used[resource]):
            continue
        reserved = 0
        if resource in balances:
            balance = balances[resource]
            reserved = max(0, balance.reserved + balance.committed - used[resource])
        meters[resource] = {"used": used[resource], "reserved": reserved, "cap": facts.budget.get(resource)}
    return meters


def workflow_of(link: Link, facts: Facts) -> Workflow | None:
    try:
        return part_of(link.coordinator.workflow(facts.spec.bundle), facts.spec.part, link.settings.limits)
    except InvalidInput:  # The log can be shown without it.
        return None
