"""Follows a run on standard error, with a line for each step's end or setback, and a spinner below them.

On a terminal, the text that models are writing passes below the spinner.
"""

from contextlib import nullcontext

from rich.console import Console, Group
from rich.text import Text

from awp_celery.cli.live_text import Tails
from awp_celery.cli.unserved import hint_if_unserved
from awp_celery.notices import how_to_signal
from awp_celery.printable import plain
from awp_celery.results import RunEvent
from awp_celery.run_handle import RunHandle
from awp_celery.runlog import kinds
from awp_celery.runlog.events import Kind
from awp_celery.runlog.improvement import TrialResult
from awp_celery.runlog.reasons import Reason
from awp_celery.runlog.scoreboard import Line, scoreboard

# The word and the colour for a step's status. Any other status is shown as it is, dimmed.
_MARKS = {"complete": ("ok", "green"), "failed": ("failed", "red")}
_NAMES_SHOWN = 4
_STOPS_RUNNING = (Kind.STEP_SETTLED, Kind.STEP_WAITING, Kind.STEP_RETRYING, Kind.STEP_LOST)
# A step that only waits its turn gets no line.
_QUIET_WAITS = (Reason.BUDGET, Reason.SUBMANAGERS, Reason.TENANT_LIMIT)
# An outage or a throttle may bring the same wait hundreds of times, so its repeats get no line.
_TOLD_ONCE = (Reason.OUTAGE, Reason.RATE_LIMITED)


def follow(handle: RunHandle) -> None:
    console = Console(stderr=True, highlight=False, soft_wrap=True)
    # The losses of an improvement run are among its large values.
    is_improving = handle._refresh().spec.improve is not None
    progress = _ImprovementProgress() if is_improving else _Progress()
    tails = Tails()
    # FORCE_COLOR makes Rich take a pipe for a terminal.
    is_on_a_terminal = console.is_interactive and console.file.isatty()
    watching = tails.following(handle) if is_on_a_terminal else nullcontext()
    with console.status("Waiting for a worker") as spinner, hint_if_unserved(handle), watching:
        for event in handle._events(follow=True, values=is_improving):
            if lines := progress.take(event) + _ways_to_answer(handle, event):
                console.print(Text("\n").join(lines))
            if console.is_terminal and progress.has_started:
                spinner.update(Group(progress.summary(), tails))


def _ways_to_answer(handle: RunHandle, event: RunEvent) -> list[Text]:
    """If this event begins a wait for a signal, and that wait still lasts, a line with the command that ends it."""
    if event.kind != Kind.STEP_WAITING:
        return []
    data = event.data
    if data["reason"] in (Reason.APPROVAL, Reason.SIGNAL):
        waits = [wait for wait in handle._status(values=False).waiting if wait.step == data["step"]]
    elif data["reason"] == Reason.CHILD and data.get("suspends"):
        # The step's message quotes the wait that holds up its child run.
        waits = [wait for wait in handle._status(values=False).waiting if wait.message in data["message"]]
    else:
        return []
    signals = dict.fromkeys(wait.signal for wait in waits if wait.signal)
    return [Text(plain(how_to_signal(handle.run_id, signal)), "yellow") for signal in signals]


class _Progress:
    """What the run's events have told so far."""

    def __init__(self) -> None:
        self.has_started = False
        self._tokens = 0
        # The event that started each running step, by the step's id.
        self._running: dict[str, RunEvent] = {}
        # The first start of each step that waits for a child run. It starts again only to collect the result.
        self._parents: dict[str, RunEvent] = {}
        # The message of each step's latest setback, by the step's id.
        self._setbacks: dict[str, str] = {}
        self._warned: set[str] = set()

    def take(self, event: RunEvent) -> list[Text]:
        """Note the event, and give the lines to print for it."""
        step_id = event.data.get("step", "")
        if event.kind == Kind.STEP_STARTED:
            self.has_started = True
            self._running[step_id] = event
        self._tokens += event.data.get("tokens", 0)
        lines = self._new_warnings(event)
        if event.kind == Kind.RUN_REOPENED:
            lines.append(Text("The run ended here, and was retried.", "bold"))
        if line := self._step_line(event):
            lines.append(line)
        if event.kind in _STOPS_RUNNING:
            self._note_stop(step_id, event)
        return lines

    def _note_stop(self, step_id: str, event: RunEvent) -> None:
        start = self._running.pop(step_id, None)
        if event.kind != Kind.STEP_WAITING:
            self._parents.pop(step_id, None)
        elif start and event.data["reason"] == Reason.CHILD:
            self._parents.setdefault(step_id, start)

    def summary(self) -> Text:
        """The spinner's text: the steps that are running, and the tokens so far."""
        names = ", ".join(list(self._running)[:_NAMES_SHOWN])
        more = len(self._running) - _NAMES_SHOWN
        if more > 0:
            names += f" and {more} more"
        return Text(plain(f"{names or 'Waiting'}  ({self._tokens:,} tokens)"))

    def _new_warnings(self, event: RunEvent) -> list[Text]:
        data = event.data
        warnings = [data["message"]] if event.kind == Kind.RUN_WARNING else data.get("warnings", [])
        lines = [Text(plain(warning), "yellow") for warning in warnings if warning not in self._warned]
        self._warned.update(warnings)
        return lines

    def _step_line(self, event: RunEvent) -> Text | None:
        data = event.data
        match event.kind:
            case Kind.STEP_SKIPPED:
                return _ended("skipped", data["spec"]["id"], data["outcome"].get("message"))
            case Kind.STEP_CONCLUDED:
                outcome = data["outcome"]
                return _ended(outcome["status"], data["spec"]["id"], outcome.get("message"))
            case Kind.STEP_SETTLED:
                start = self._parents.get(data["step"]) or self._running.get(data["step"])
                took = f"{(event.at - start.at).total_seconds():.1f} s" if start else None
                return _ended(data["status"], data["step"], data.get("message") or took)
            case Kind.STEP_RETRYING | Kind.STEP_LOST:
                return self._setback_line(event)
            case Kind.STEP_WAITING if data["reason"] not in _QUIET_WAITS:
                return self._setback_line(event)
        return None

    def _setback_line(self, event: RunEvent) -> Text | None:
        step_id = event.data["step"]
        message = event.data["message"]
        is_repeat = self._setbacks.get(step_id) == message
        self._setbacks[step_id] = message
        if is_repeat and event.data.get("reason") in _TOLD_ONCE:
            return None
        detail = "The same again." if is_repeat else message
        return _marked(event.kind.removeprefix("step."), "yellow", step_id, detail)


class _ImprovementProgress(_Progress):
    """Also tells the loss of each trial, and of each iteration or epoch."""

    def __init__(self) -> None:
        super().__init__()
        # The name of each trial, by its step's id.
        self._trials: dict[str, str] = {}
        self._told: set[tuple[str, str]] = set()

    def take(self, event: RunEvent) -> list[Text]:
        data = event.data
        is_of_trial = data.get("step") in self._trials
        match event.kind:
            case Kind.STEP_SCHEDULED if data["spec"]["kind"] == kinds.TRIAL.name:
                self._trials[data["spec"]["id"]] = data["spec"]["name"]
            case Kind.STEP_WAITING if is_of_trial and data["reason"] == Reason.CHILD:
                return []  # It counts as running for as long as its child run does.
            case Kind.STEP_SETTLED if is_of_trial and data["status"] == "complete":
                self._running.pop(data["step"], None)
                return [_measured(self._trials[data["step"]], data["output"])]
            case Kind.CHILD_ENDED:
                self._tokens += data["used"].get("tokens", 0)
            case Kind.STATE_SET if "value" in data:
                lines = scoreboard({data["name"]: data["value"]})
                return [text for line in lines for text in self._news_of(line)]
        return super().take(event)

    def _news_of(self, line: Line) -> list[Text]:
        """What has not been told of an iteration or an epoch. The state has all of them each time."""
        news = []
        if line["loss"] is not None and self._is_new(line, f"loss {line['loss']}"):
            measure = "mean loss" if line["tasks"] else "loss"
            best = ", the best so far" if line["is_best"] else ""
            news.append(Text(f"{line['label']}: {measure} {line['loss']:.4f}{best}", "bold"))
        return news + [Text(plain(remark)) for remark in line["remarks"] if self._is_new(line, remark)]

    def _is_new(self, line: Line, words: str) -> bool:
        is_new = (line["label"], words) not in self._told
        self._told.add((line["label"], words))
        return is_new


def _measured(name: str, trial: TrialResult) -> Text:
    """A trial's line, which is marked with the status of its child run."""
    why = f"  {trial['reason']}" if trial["reason"] else ""
    return _ended(trial["status"], name, f"loss {trial['loss']['total']:.4f}{why}  run {trial['run_id']}")


def _ended(status: str, step_id: str, detail: str | None) -> Text:
    mark, style = _MARKS.get(status, (status, "dim"))
    return _marked(mark, style, step_id, detail)


def _marked(mark: str, style: str, step_id: str, detail: str | None) -> Text:
    remark = plain(f"  {detail}") if detail else ""
    return Text.assemble((f"{mark:>9}  ", style), plain(step_id), (remark, "dim"))
