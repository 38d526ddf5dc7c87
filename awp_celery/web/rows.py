"""The steps of a run's tree as one list, and which of them the console shows."""

from collections import Counter, deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TypedDict

from awp_celery.results import in_task_order
from awp_celery.runlog.events import Kind
from awp_celery.runlog.fold import Step
from awp_celery.web.columns import node_of
from awp_celery.web.logs import Read, Reader
from awp_celery.web.timeline import Stretch, stretches

# Further child runs are shown as links, so that a wide tree stays quick to show.
_MOST_RUNS = 50
_URGENCY = ("running", "waiting", "queued", "failed", "cancelled", "complete", "skipped")
_TELLING = ("failed", "waiting", "running")


@dataclass(frozen=True, slots=True)
class Placed:
    """A step in the tree."""

    read: Read
    step: Step
    # How many runs lie above its own.
    depth: int


class StepSummary(TypedDict):
    step: str
    status: str
    reason: str | None
    message: str | None
    kind: str
    # The ids of its child runs.
    children: list[str]
    attempts: int


class StepRow(StepSummary):
    run: str
    depth: int
    node: str | None


class TimedRow(StepRow):
    tokens: int
    spans: list[Stretch]


def placed_steps(read: Reader, root_id: str) -> list[Placed]:
    """Every step of the tree, with a child run's steps below the step that started it."""
    runs = _nearest_runs(read, root_id)

    def below(run_id: str, depth: int) -> Iterator[Placed]:
        run = runs[run_id]
        for step in in_task_order(run.facts.steps.values()):
            yield Placed(run, step, depth)
            for child in dict.fromkeys(step.children):
                if child in runs:
                    yield from below(child, depth + 1)

    return list(below(root_id, 0))


def matching(steps: Iterable[Placed], search: str, status: str | None) -> list[Placed]:
    """The steps whose ids hold the searched text, and that have the status if one is given."""
    wanted = search.casefold()
    return [
        each
        for each in steps
        if wanted in each.step.spec.id.casefold() and status in (None, each.step.status)
    ]


def most_telling(steps: Sequence[Placed]) -> Placed | None:
    """The step that a run opens on: one that failed, waits or runs, or else the last that has worked."""
    for status in _TELLING:
        for each in steps:
            if each.step.status == status and not each.step.children:
                return each
    return next((each for each in reversed(steps) if each.step.attempts), None)


def one_for_each_node(steps: Iterable[Placed]) -> list[Placed]:
    """For each node of the root run, its own step, or else the most pressing of its parts."""

    def rank(each: Placed) -> tuple[bool, int]:
        is_a_part = each.step.spec.id != node_of(each.step)
        return is_a_part, _URGENCY.index(each.step.status)

    by_node: dict[str, Placed] = {}
    for each in sorted(steps, key=rank):
        node = node_of(each.step)
        if node and each.depth == 0:
            by_node.setdefault(node, each)
    return list(by_node.values())


def summary_of(step: Step) -> StepSummary:
    return {
        "step": step.spec.id,
        "status": step.status,
        "reason": step.reason,
        "message": step.message,
        "kind": step.spec.kind,
        "children": list(dict.fromkeys(step.children)),
        "attempts": step.attempts,
    }


def row_of(placed: Placed) -> StepRow:
    return {
        **placed.read.hide(summary_of(placed.step)),
        "run": placed.read.facts.run_id,
        "depth": placed.depth,
        "node": node_of(placed.step),
    }


class Timing:
    """Gives rows their tokens and stretches. It goes through a run's events once, when a row of that run is shown."""

    def __init__(self) -> None:
        self._by_run: dict[str, tuple[Counter[str], Mapping[str, list[Stretch]]]] = {}

    def row_of(self, placed: Placed) -> TimedRow:
        run_id = placed.read.facts.run_id
        if run_id not in self._by_run:
            self._by_run[run_id] = _tokens_by_step(placed.read), stretches(placed.read.masked)
        tokens, spans = self._by_run[run_id]
        step_id = placed.step.spec.id
        return {**row_of(placed), "tokens": tokens[step_id], "spans": spans.get(step_id, [])}


def _tokens_by_step(read: Read) -> Counter[str]:
    tokens = Counter[str]()
    for event in read.events:
        if event.kind == Kind.MODEL_CALLED:
            tokens[event.data["step"]] += event.data["tokens"]
    return tokens


def _nearest_runs(read: Reader, root_id: str) -> dict[str, Read]:
    """The runs of the tree by id, taken level by level until there are enough."""
    runs: dict[str, Read] = {}
    unread = deque([root_id])
    while unread and len(runs) < _MOST_RUNS:
        run = read(unread.popleft())
        runs[run.facts.run_id] = run
        children = [child for step in run.facts.steps.values() for child in step.children]
        unread += dict.fromkeys(children)
    return runs
