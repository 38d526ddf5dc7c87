"""The fold: what has happened in a run. It needs the log and nothing else, not even the workflow."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any

from awp_celery.json_object import Json
from awp_celery.runlog.event_data import (
    BoardPost,
    ChildEnded,
    ChildStarted,
    FilesChanged,
    ModelCalled,
    RunCaps,
    RunStarved,
    RunWarning,
    StateSet,
    StepPaused,
    StepScheduled,
    ToolNamed,
)
from awp_celery.runlog.events import FORMAT, Ending, Event, Kind, Outcome, RunSpec, StepSpec, without
from awp_celery.runlog.files import Files, Writer, read_changes
from awp_celery.runlog.outlines import Unread, values_of
from awp_celery.runlog.scores import Scores

_REMOVED = object()
_WAITS_TOLD = 3


@dataclass(slots=True)
class Step:
    """What the log says of one step, as of its latest scheduling."""

    spec: StepSpec
    scheduled: Event
    opening: int
    generation: int
    status: str = "queued"
    attempts: int = 0
    # Why the step waits, or why its last attempt ended, while it has no outcome.
    reason: str | None = None
    message: str | None = None
    outcome: Outcome | None = None
    # Whether `attempts` includes the one under way.
    attempt_counted: bool = False
    # Whether this or an earlier scheduling has made its charges.
    charged: bool = False
    # The event that first scheduled this generation. The step is shown the state as it stood then, so that
    # it asks the same questions when it goes on after a `retry`, and its journal still answers them.
    state_seq: int | None = None
    children: list[str] = field(default_factory=list)
    # JSON text about what it waits for, such as the arguments of a call to approve.
    details: str | None = None
    # Whether a worker of format 1 has had it, and so may have left records in that format.
    began_in_format1: bool = False
    # The kind of error that its latest model call met, if it met one.
    call_error: str | None = None

    def as_writer(self) -> Writer:
        return Writer(self.spec.id, self.spec.name, self.generation, self.state_seq or self.scheduled.seq)


@dataclass(slots=True)
class Facts:
    """What the log says of a run. `apply` takes in one event at a time."""

    run_id: str
    spec: RunSpec
    created_ms: int
    last: Event
    budget: dict[str, int]
    needs_prices: bool
    files: Files
    created_in_format: int = FORMAT
    # Whether it was folded from outlines, so that steps' inputs and outcomes may hold an `Unread`.
    has_unread: bool = False
    # In this opening, a cap of a run above has refused it.
    starved: bool = False
    # That cap was spent, as against having no room for one very large call.
    met_spent_cap: bool = False
    capped_above: frozenset[str] = frozenset()
    # How often the run has been reopened by `retry`.
    opening: int = 0
    reopened_ms: int | None = None
    steps: dict[str, Step] = field(default_factory=dict)
    open_steps: set[str] = field(default_factory=set)
    # Keys of the decisions that are in the log.
    decided: set[str] = field(default_factory=set)
    # What the run has spent, by resource.
    used: Counter[str] = field(default_factory=Counter)
    # The part of `used` that ended child runs account for.
    used_by_children: Counter[str] = field(default_factory=Counter)
    # The child runs that have not ended, each with its share.
    open_children: dict[str, dict[str, int]] = field(default_factory=dict)
    warnings: dict[str, None] = field(default_factory=dict)
    # What steps have put on the board, and the names of the tools they have made.
    posts: list[BoardPost] = field(default_factory=list)
    generated_tools: set[str] = field(default_factory=set)
    scores: Scores = field(default_factory=Scores)
    # The rules for `Privacy`: those it started with, and those that steps have brought.
    private: dict[str, None] = field(default_factory=dict)
    clock_started_ms: int | None = None
    # Stands in for `complete` once a limit has refused an agent a spawn or more nodes.
    held_back: Ending | None = None
    stopping: Ending | None = None
    ending: Ending | None = None
    # The open steps that wait for a person or a timer. While they are all there is, the clock stands still.
    _asleep: dict[str, None] = field(default_factory=dict)
    _suspended_at_ms: int | None = None
    # By state entry, each value that it was given, with the number of the event that gave it.
    _writes: dict[str, list[tuple[int, Any]]] = field(default_factory=dict)

    @classmethod
    def created(cls, run_id: str, event: Event) -> "Facts":
        spec = RunSpec(**event.data)
        facts = cls(
            run_id, spec, event.at_ms, event, dict(spec.budget), spec.needs_prices, Files(spec.inputs)
        )
        if spec.trial and "head_start" in spec.trial:
            facts.files.take_over(spec.trial["head_start"]["files"])
        facts.created_in_format = event.format
        facts.has_unread = event.apart is not None
        facts.capped_above = frozenset(spec.capped_above)
        facts._writes = {name: [(event.seq, value)] for name, value in spec.state.items()}
        facts._warn(spec.warnings)
        facts.private = dict.fromkeys(spec.private)
        return facts

    @property
    def status(self) -> str:
        if self.ending:
            return self.ending.status
        if self.clock_started_ms is None:
            return "pending"
        return "running" if self._suspended_at_ms is None or self.stopping else "suspended"

    @property
    def capped(self) -> frozenset[str]:
        """The resources on which this run, or one further out, has a cap."""
        return self.capped_above | self.budget.keys()

    @property
    def cost_micro_usd(self) -> int | None:
        """What the run's model calls have cost, or None unless there were some and each had a price."""
        if self.used["priced_calls"] and not self.used["unpriced_calls"]:
            return self.used["micro_usd"]
        return None

    def elapsed_ms(self, now_ms: int) -> int:
        """The time on the run's clock, which starts with its first step and stands still while it is suspended."""
        if self.clock_started_ms is None:
            return 0
        until_ms = self._suspended_at_ms or now_ms
        return max(0, until_ms - self.clock_started_ms)

    def waits_for(self) -> str:
        """What a suspended run waits for, in words."""
        told = [f"{name}: {self.steps[name].message}" for name in islice(self._asleep, _WAITS_TOLD)]
        if len(self._asleep) > _WAITS_TOLD:
            told.append(f"And {len(self._asleep) - _WAITS_TOLD} more.")
        return " ".join(told)

    def unused(self) -> dict[str, int]:
        """The unspent amount of each cap, minus what is reserved for child runs that have not ended."""
        used = self.used.copy()
        for share in self.open_children.values():
            used.update(share)
        used["wall_ms"] = self.elapsed_ms(self.last.at_ms)
        return {resource: max(0, cap - used[resource]) for resource, cap in self.budget.items()}

    def state(self, before_seq: int | None = None, names: Iterable[str] | None = None) -> Json:
        """The run's state, or only `names` of it, as it stood before an event."""
        state = {}
        for name in self._writes if names is None else names:
            for seq, value in reversed(self._writes.get(name, ())):
                if before_seq is None or seq < before_seq:
                    if value is not _REMOVED:
                        state[name] = value
                    break
        if self.has_unread:
            return dict(zip(state, values_of(state.values()), strict=True))
        return state

    def written_names(self) -> set[str]:
        """The state entries that the run has set, as against those it was given."""
        return {name for name, writes in self._writes.items() if writes[-1][0] > 1}

    def apply(self, event: Event) -> None:
        self.last = event
        if event.apart:
            self.has_unread = True
        data = event.data
        if "key" in data:
            self.decided.add(data["key"])
        match event.kind:
            case Kind.STEP_SCHEDULED | Kind.STEP_SKIPPED | Kind.STEP_CONCLUDED:
                self._add_step(event)
            case Kind.STEP_STARTED:
                self._start_step(self.steps[data["step"]], event)
            case Kind.CHILD_STARTED | Kind.CHILD_ENDED:
                self._note_child(event)
            case Kind.STEP_WAITING | Kind.STEP_RETRYING | Kind.STEP_LOST | Kind.STEP_WOKEN:
                self._pause_step(self.steps[data["step"]], event)
            case Kind.STEP_SETTLED:
                self._settle_step(self.steps[data["step"]], Outcome(**without(data, "step", "key")))
            case Kind.MODEL_CALLED:
                self._book_call(event.read(ModelCalled))
            case Kind.TOOL_STARTED:
                self.used["tool_calls"] += 1
            case Kind.TOOL_CALLED | Kind.FILES_CHANGED if "files" in data:
                changed = event.read(FilesChanged)
                writer = self.steps[changed["step"]].as_writer()
                self._warn(self.files.write(event.seq, writer, read_changes(changed["files"])))
            case Kind.FILES_PROMOTED:
                self._warn(self.files.promote(event.seq, read_changes(data["files"])))
            case Kind.FILES_REVERTED:
                self.files.revert(event.seq, data["steps"])
            case Kind.TOOL_REGISTERED:
                self.generated_tools.add(event.read(ToolNamed)["tool"])
            case Kind.BOARD_POSTED if "step" in data:
                self.posts.append(event.read(BoardPost))
            case Kind.STATE_SET:
                write = event.read(StateSet)
                self._writes.setdefault(write["name"], []).append((event.seq, self._written_value(write)))
            case Kind.METRIC_CRITIQUE | Kind.METRIC_GATE | Kind.METRIC_EVAL:
                self.scores.note(event)
            case Kind.RUN_WARNING:
                self._note_warning(event.read(RunWarning))
            case Kind.RUN_STOPPING:
                self.stopping = self.stopping or Ending(**data)
            case Kind.RUN_ENDED:
                self.ending = Ending(**without(data, "key"))
            case Kind.RUN_FUNDED:
                self._set_caps(event.read(RunCaps))
            case Kind.RUN_STARVED:
                self.starved = True
                self.met_spent_cap |= not event.read(RunStarved).get("oversized")
            case Kind.RUN_REOPENED:
                self._reopen(event)
        self._keep_time(event.at_ms)

    def _note_warning(self, warning: RunWarning) -> None:
        self._warn([warning["message"]])
        if "limit" in warning and not self.held_back:
            self.held_back = Ending("partial", warning["limit"], warning["message"])

    def _reopen(self, event: Event) -> None:
        caps = event.read(RunCaps)
        self.opening += 1
        self.reopened_ms = event.at_ms
        self.starved = self.met_spent_cap = False
        self._set_caps(caps)
        if "micro_usd" in caps["budget"] and not caps.get("from_parent"):
            self.needs_prices = True
        self.stopping = self.ending = self.clock_started_ms = None

    def _set_caps(self, caps: RunCaps) -> None:
        earlier = {} if caps.get("replaces") else self.budget
        self.budget = {**earlier, **caps["budget"]}
        self.capped_above = self.capped_above.union(caps.get("capped_above", ()))
        self.needs_prices |= caps.get("needs_prices", False)

    def _keep_time(self, at_ms: int) -> None:
        """Stop the run's clock while all its open steps are asleep, and start it again once one is not."""
        if self._asleep and len(self._asleep) == len(self.open_steps):
            self._suspended_at_ms = self._suspended_at_ms or at_ms
        elif self._suspended_at_ms is not None and self.clock_started_ms is not None:
            self.clock_started_ms += at_ms - self._suspended_at_ms
            self._suspended_at_ms = None

    def _note_child(self, event: Event) -> None:
        if event.kind == Kind.CHILD_STARTED:
            started = event.read(ChildStarted)
            self.open_children[started["child"]] = started["share"]
            self.steps[started["step"]].children.append(started["child"])
        else:
            ended = event.read(ChildEnded)
            del self.open_children[ended["child"]]
            self.used.update(ended["used"])
            self.used_by_children.update(ended["used"])

    def _add_step(self, event: Event) -> None:
        data = event.read(StepScheduled)
        spec = StepSpec(**data["spec"])
        earlier = self.steps.get(spec.id)
        step = Step(spec, event, self.opening, spec.generation, charged=bool(spec.charges))
        if earlier:
            step.attempts = earlier.attempts
            step.charged |= earlier.charged
            step.began_in_format1 = earlier.began_in_format1
            if earlier.generation == spec.generation:
                step.children = earlier.children
                step.state_seq = earlier.state_seq
        self.steps[spec.id] = step
        self.open_steps.add(spec.id)
        self.used.update(spec.charges)
        if event.kind != Kind.STEP_SCHEDULED:
            self._settle_step(step, Outcome(**data["outcome"]))
        elif step.state_seq is None:
            step.state_seq = event.seq

    def _start_step(self, step: Step, event: Event) -> None:
        step.status, step.reason, step.message = "running", None, None
        step.began_in_format1 |= event.format == 1
        self._asleep.pop(step.spec.id, None)
        # Waking, or moving to another worker, goes on with the same attempt.
        if not step.attempt_counted:
            step.attempts += 1
            step.attempt_counted = True
        if self.clock_started_ms is None:
            self.clock_started_ms = event.at_ms

    def _pause_step(self, step: Step, event: Event) -> None:
        pause = event.read(StepPaused)
        step.status = "queued" if event.kind in (Kind.STEP_LOST, Kind.STEP_WOKEN) else "waiting"
        step.reason = pause.get("reason")
        step.message = pause.get("message")
        step.details = pause.get("details")
        if pause.get("suspends"):
            self._asleep[step.spec.id] = None
        else:
            self._asleep.pop(step.spec.id, None)
        if event.kind == Kind.STEP_RETRYING:
            if not pause.get("resumes"):
                step.generation += 1
            step.attempt_counted = bool(pause.get("same_attempt"))

    def _settle_step(self, step: Step, outcome: Outcome) -> None:
        step.outcome = outcome
        step.status, step.reason, step.message = outcome.status, outcome.reason, outcome.message
        self.open_steps.discard(step.spec.id)
        self._asleep.pop(step.spec.id, None)
        self._warn(outcome.warnings)
        self.private.update(dict.fromkeys(outcome.private))

    def _book_call(self, call: ModelCalled) -> None:
        if step := self.steps.get(call["step"]):
            step.call_error = call.get("error")
        self.used["tokens"] += call["tokens"]
        if call.get("estimated"):
            self.used["estimated_tokens"] += call["tokens"]
        if "micro_usd" in call:
            self.used["micro_usd"] += call["micro_usd"]
            self.used["priced_calls"] += 1
        elif call["tokens"]:
            self.used["unpriced_calls"] += 1
        if call.get("over_reservation"):
            self._warn(
                [f"{call['model']} billed more than was reserved for a call; the bill is booked in full."]
            )

    def _written_value(self, write: StateSet) -> Any:
        if "from_step" not in write:
            return write.get("value", _REMOVED)
        outcome = self.steps[write["from_step"]].outcome
        assert outcome is not None
        if write.get("extra"):
            return outcome.extra_state[write["name"]]
        if isinstance(outcome.output, Unread):
            return replace(outcome.output, then=lambda output: replace(outcome, output=output).as_state())
        return outcome.as_state()

    def _warn(self, messages: Iterable[str]) -> None:
        self.warnings.update(dict.fromkeys(messages))


def fold(run_id: str, events: Iterable[Event]) -> Facts:
    first, *rest = events
    facts = Facts.created(run_id, first)
    for event in rest:
        facts.apply(event)
    return facts
