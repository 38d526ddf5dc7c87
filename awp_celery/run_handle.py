"""One run, as its caller reads and steers it.

A handle keeps its own fold of the run's log, and each call reads only the events that are new. It reads their
outlines, and a large value only once it is shown. It needs no worker to read a run, to cancel it or to send it a
signal.
"""

import errno
import getpass
import os
import socket
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, Protocol, Self

from awp_celery.audit import Entry, trail
from awp_celery.engine import caps
from awp_celery.engine.approval import decides_a_call
from awp_celery.errors import InvalidInput
from awp_celery.fleet.submit.client_link import Link
from awp_celery.fleet.submit.forking import Fork, create_fork
from awp_celery.fleet.submit.sources import Folder, Source, find_workflow, folder_of
from awp_celery.fleet.submit.submission import check_signal, checked_run_id
from awp_celery.results import (
    DeadLetter,
    RunEvent,
    RunResult,
    describe_event,
    describe_run,
    instant,
    needed_queues,
)
from awp_celery.runlog.event_data import ChildStarted
from awp_celery.runlog.events import Ending, Event, Kind, RunSpec
from awp_celery.runlog.fold import Facts, fold
from awp_celery.runlog.live import LiveText
from awp_celery.runlog.masking import Mask
from awp_celery.runlog.outlines import whole
from awp_celery.runlog.reasons import Reason
from awp_celery.settings import expand_home
from awp_celery.steps.model_calls.transcript import read_trace
from awp_celery.store.live_reading import GATHERING_SECONDS, LiveReader
from awp_celery.store.log import RolledBack

# While `result` waits, it sleeps between reads for this share of the time that it has waited, up to this long.
_GATHERING_SHARE = 1 / 25
_LONGEST_GATHERING_SECONDS = 0.02


class _Owner(Protocol):
    """The client. A handle keeps it alive, and with it the link."""

    _link: Link


class RunHandle:
    """One run. Get it from `Client.submit` or `Client.get`, and use it from one thread at a time."""

    def __init__(self, client: _Owner, run_id: str) -> None:
        self.run_id = run_id
        self._client = client
        self._link = client._link
        self._facts: Facts | None = None

    def status(self) -> RunResult:
        """The run as it stands now."""
        return self._status(values=True)

    def _status(self, *, values: bool) -> RunResult:
        """Without `values`, it leaves out the state and the refused replies."""
        facts = self._refresh()
        descendants = list(self._open_descendants(facts))
        found = describe_run(facts, descendants, values=values)
        unserved = self._unserved([facts, *descendants])
        return replace(found, warnings=(*found.warnings, *unserved.values()))

    def result(self, timeout: float | None = None) -> RunResult:
        """Wait for the run to end. Raises TimeoutError after `timeout` seconds; the run goes on."""
        return describe_run(self._await_end(timeout))

    def _await_end(self, timeout: float | None) -> Facts:
        started = time.monotonic()
        while True:
            facts = self._refresh()
            if facts.ending:
                return facts
            seconds_left = self._seconds_left(facts, started, timeout)
            # This lets a busy run's events gather. Reading each as it comes would take a core from the run.
            waited = time.monotonic() - started
            time.sleep(min(seconds_left, waited * _GATHERING_SHARE, _LONGEST_GATHERING_SECONDS))
            self._wait(facts, seconds_left)

    def events(self, *, follow: bool = False) -> Iterator[RunEvent]:
        """The run's log from its start. With `follow`, new events too, until the run has ended."""
        return self._events(follow=follow, values=True)

    def _events(self, *, follow: bool, values: bool) -> Iterator[RunEvent]:
        for facts, events in self._batches(values=values):
            yield from events
            if not follow or facts.ending:
                return
            self._wait(facts, float("inf"))

    def stream(self) -> Iterator[LiveText]:
        """The text that models are writing for the run and its child runs, from now until the run has ended.

        A call that is under way is given from its start. For one that has ended, see `trace`.
        """
        return self._live_text(*self._begin_watching())

    def _begin_watching(self) -> tuple[LiveReader, str]:
        """Make the run watched, and give the reader of its live text and the run's queue."""
        reader = LiveReader(self._link.store.connection, self.run_id)
        reader.read()  # The first read only finds where to begin.
        return reader, (self._facts or self._refresh()).spec.queue

    def _live_text(self, reader: LiveReader, queue: str) -> Iterator[LiveText]:
        while not reader.is_over:
            self._serve(queue)
            time.sleep(GATHERING_SECONDS)
            reader.wait()
            yield from reader.read()
        self._link.unfinished.discard(self.run_id)

    def trace(self) -> Iterator[dict[str, Any]]:
        """The run's model calls, in the order they ended.

        Each has `step`, `model`, `messages`, `reply`, `error`, `usage` and `latency_ms`.
        """
        return (entry for entry in self._calls_and_printouts() if "model" in entry)

    def _log_and_mask(self) -> tuple[list[Event], Mask]:
        """The log in outline, and a mask that knows all of its private values."""
        events = self._link.store.log.read(self.run_id, outlines=True).events
        mask = Mask(RunSpec(**events[0].data).private)
        mask.learn(events)
        return events, mask

    def _calls_and_printouts(self) -> Iterator[dict[str, Any]]:
        store = self._link.store
        events, mask = self._log_and_mask()
        calls = read_trace(_with_printouts(events), lambda call_id: store.journal.get(self.run_id, call_id))
        return map(mask.call, calls)

    def _printouts_of_failures(self) -> dict[str, list[str]]:
        """By step, what each one that has failed printed in its last attempt.

        A step that a cap stopped is left out, since its traceback would make the stop look like a bug.
        """
        events, mask = self._log_and_mask()
        printed: dict[str, list[Event]] = {}
        of_failures: dict[str, list[Event]] = {}
        for event in events:
            step_id = event.data.get("step", "")
            if event.kind == Kind.STEP_PRINTED:
                printed.setdefault(step_id, []).append(event)
            elif event.kind in (Kind.STEP_RETRYING, Kind.STEP_SETTLED):
                printouts = printed.pop(step_id, None)
                of_failures.pop(step_id, None)
                is_capped = event.data.get("reason") == Reason.BUDGET_EXHAUSTED
                if printouts and event.data.get("status") == "failed" and not is_capped:
                    of_failures[step_id] = printouts
        return {
            step_id: [mask.call(event.data)["text"] for event in whole(printouts)]
            for step_id, printouts in of_failures.items()
        }

    def audit(self) -> list[dict[str, Any]]:
        """The hash-chained audit trail so far, with that of the child runs. It needs `observability.audit`."""
        return [dict(entry) for entry in self._trail()]

    def _trail(self) -> list[Entry]:
        terms = self._refresh().spec.audit
        if terms is None:
            raise InvalidInput(
                f"Run {self.run_id} has no audit trail. Set observability.audit.enabled before you submit."
            )
        return trail(self._logs_at_one_moment(), terms)

    def dead_letters(self) -> list[DeadLetter]:
        """The messages that agents gave up on, anywhere in the run's tree, in the order they were sent."""
        return [
            DeadLetter(
                id=dead.letter.id,
                sent=instant(dead.sent_ms),
                sender=dead.letter.sender.seen_from(self.run_id),
                recipient=recipient.seen_from(self.run_id),
                channel=dead.letter.channel,
                type=dead.letter.type,
                content=dead.letter.content,
                failures=dead.failures,
                reason=reason,
            )
            for dead, recipient, reason in self._link.store.inboxes.dead_letters(self.run_id)
        ]

    def read_file(self, path: str) -> bytes:
        """The content of an input, or of a file that the run has made, by its path as `RunResult.files` gives it."""
        ref = self._refresh().files.current().get(path)
        if ref is None:
            raise InvalidInput(f"Run {self.run_id} has no file {path!r}. Its result lists those it has.")
        return self._link.store.journal.blob(self.run_id, ref.digest)

    def save_files(self, folder: Folder) -> list[Path]:
        """Write the files that the run has made below `folder`. A different file there is never overwritten."""
        saved = []
        for path, ref in self._refresh().files.made().items():
            target = expand_home(folder) / path
            content = self._link.store.journal.blob(self.run_id, ref.digest)
            try:
                if not target.exists():
                    target.parent.mkdir(parents=True, exist_ok=True)
                    target.write_bytes(content)
                elif target.read_bytes() != content:
                    raise FileExistsError(errno.EEXIST, "a different file is there")
            except OSError as error:
                raise InvalidInput(
                    f"Cannot write {target}: {error.strerror}. Choose another folder."
                ) from None
            saved.append(target)
        return saved

    def cancel(self) -> RunResult:
        """Stop the run and keep what has finished. It needs no worker, and does nothing to an ended run."""
        self._cancel()
        return self.status()

    def _cancel(self) -> None:
        ending = Ending("cancelled", Reason.CANCELLED, "The run was cancelled.")
        store = self._link.store
        for stopping_id in store.log.cancel(self.run_id, ending):
            store.connection.publish(self._link.coordinator.advance(stopping_id))

    def signal(self, name: str, payload: Any = None, *, signal_id: str | None = None) -> bool:
        """Send a signal, which is kept until a step waits for it. It needs no worker.

        This gives False for a repeat, which changes nothing: the same name and payload, or the same `signal_id`.
        Any answer to a tool call that has been approved or denied is a repeat.
        """
        return self._signal(name, payload, signal_id, by=_local_user())

    def _signal(self, name: str, payload: Any, signal_id: str | None, *, by: str) -> bool:
        check_signal(name, payload, self._link.settings.limits)
        if decides_a_call(name):
            signal_id = name  # Whoever answers second must not be told that their answer counts.
        answer = self._link.store.log.signal(self.run_id, name, payload, signal_id, by)
        if answer == "ended":
            raise InvalidInput(
                f"Run {self.run_id} has ended, so nothing waits for {name}. `retry` reopens it."
            )
        return answer == "delivered"

    def retry(
        self,
        *,
        max_tokens: int | None = None,
        max_cost_usd: float | None = None,
        max_tool_calls: int | None = None,
        max_workers: int | None = None,
        max_loops: int | None = None,
        max_wall_time: float | None = None,
    ) -> Self:
        """Reopen a partial, failed or cancelled run, to do what did not succeed and what depends on it.

        Each cap given is the new total for the whole run, counting what it has used.
        """
        given = {
            "max_tokens": max_tokens,
            "max_cost_usd": max_cost_usd,
            "max_tool_calls": max_tool_calls,
            "max_workers": max_workers,
            "max_loops": max_loops,
            "max_wall_time": max_wall_time,
        }
        facts = self._refresh()
        budget = caps.checked(given)
        if facts.spec.parent:
            raise InvalidInput(
                f"Run {self.run_id} is part of {facts.spec.parent}. Retry that, which reopens this."
            )
        for name, cap in caps.CAPS.items():
            used = facts.used[cap.resource]
            if cap.resource in budget and budget[cap.resource] < used:
                raise InvalidInput(f"{name} must be positive, and at least the {used / cap.scale:g} used.")
        match self._link.store.log.reopen(self.run_id, budget):
            case "complete":
                raise InvalidInput(
                    f"Run {self.run_id} is complete, so there is nothing to retry. Submit a new one."
                )
            case "open":
                raise InvalidInput(f"Run {self.run_id} has not ended. Wait for it, or cancel it first.")
        self._link.dispatcher.start(self.run_id, facts.spec.queue, facts.spec.workflow, facts.spec.priority)
        return self

    def fork(self, step: str, *, workflow: Source | None = None, run_id: str | None = None) -> "RunHandle":
        """Start a new run that reuses this one's results from before `step`, on `workflow` if that is given."""
        return self._fork(step, workflow, run_id, start_worker=True)

    def delete(self) -> None:
        """Remove an ended run for good, with its child runs and files."""
        self._link.store.log.delete(self.run_id)
        self._link.unfinished.discard(self.run_id)

    def _fork(
        self, step: str, source: Source | None, run_id: str | None, *, start_worker: bool
    ) -> "RunHandle":
        link = self._link
        handle = RunHandle(self._client, checked_run_id(run_id))
        edited = folder = None
        if source is not None:
            edited = find_workflow(link, source)
            folder = folder_of(link, source)
        fork = Fork(step, handle.run_id, link.queue_for_new_run(start_worker=start_worker), edited, folder)
        run_spec = create_fork(link, dict(self._logs(self.run_id)), fork)
        if run_spec:
            handle._start(run_spec, start_worker=start_worker)
        return handle

    def _start(self, run_spec: RunSpec, *, start_worker: bool) -> None:
        """Send the first task message of a run that has just been stored."""
        if start_worker:
            self._serve(run_spec.queue)
        self._link.dispatcher.start(self.run_id, run_spec.queue, run_spec.workflow, run_spec.priority)

    def _logs(self, run_id: str, *, outlines: bool = False) -> Iterator[tuple[str, list[Event]]]:
        """The id and the whole log of this run, and then of each run below it."""
        events = self._link.store.log.read(run_id, outlines=outlines).events
        yield run_id, events
        child_ids = {
            event.read(ChildStarted)["child"] for event in events if event.kind == Kind.CHILD_STARTED
        }
        for child_id in child_ids:
            yield from self._logs(child_id, outlines=outlines)

    def _logs_at_one_moment(self) -> dict[str, list[Event]]:
        """The logs of the run's tree by run id, cut so that none is ahead of the others.

        Logs are read one after another while they grow. So a first reading only finds a moment that has passed, and a
        second is cut at that moment.
        """
        horizon = 0
        for _, events in self._logs(self.run_id, outlines=True):
            horizon = max(horizon, max(event.stamp for event in events))
        logs = {}
        for run_id, events in self._logs(self.run_id):
            if earlier := [event for event in events if event.stamp <= horizon]:
                logs[run_id] = earlier
        return logs

    def _unserved(self, tree: list[Facts]) -> dict[str, str]:
        """A warning for each queue that these runs need and no worker takes from, by the queue's name."""
        link = self._link
        needed_by: dict[str, str] = {}
        for facts in tree:
            for queue, what in needed_queues(facts):
                if not link.serves(queue):
                    needed_by.setdefault(queue, what)
        if not needed_by:
            return {}
        served = link.store.presence.served_queues()
        warnings = {}
        for queue, what in needed_by.items():
            if queue in served:
                continue
            if link.embedded:
                remedy = f"`awp-celery result {self.run_id} --wait 600` starts one."
            else:
                remedy = f"Start one with `awp-celery worker -Q {queue}`."
            warnings[queue] = f"No worker serves the queue {queue}, which {what} needs. {remedy}"
        return warnings

    def _open_descendants(self, facts: Facts) -> Iterator[Facts]:
        for child_id in facts.open_children:
            child = fold(child_id, self._link.store.log.read(child_id, outlines=True).events)
            yield child
            yield from self._open_descendants(child)

    def _refresh(self) -> Facts:
        facts, _ = self._read_new()
        return facts

    def _read_new(self) -> tuple[Facts, list[Event]]:
        """Bring the fold up to date, and give it with the events that were read. After a rollback, that is all."""
        log = self._link.store.log
        facts = self._facts
        last_folded = facts.last if facts else None
        try:
            events = log.read(self.run_id, last_folded, outlines=True).events
        except RolledBack:
            facts = None
            events = log.read(self.run_id, outlines=True).events
        self._facts = None  # Ctrl-C must not leave half a fold behind.
        if facts is None:
            facts = fold(self.run_id, events)
        else:
            for event in events:
                facts.apply(event)
        self._facts = facts
        if facts.ending:
            self._link.unfinished.discard(self.run_id)
        return facts, events

    def _batches(self, after: int = 0, *, values: bool = True) -> Iterator[tuple[Facts, list[RunEvent]]]:
        """Give the run as it stands, and its masked events since the last batch, as often as asked.

        The first batch begins after the event `after`. Without `values`, the events are outlines, but for printouts.
        """
        own = RunHandle(self._client, self.run_id)  # Other calls on this handle then take none of its events.
        shown_seq = after
        mask = None
        while True:
            facts, events = own._read_new()
            mask = mask or Mask(facts.spec.private)
            mask.learn(events)
            new = [event for event in events if event.seq > shown_seq]
            shown = whole(new) if values else _with_printouts(new)
            yield facts, [describe_event(mask.event(event)) for event in shown]
            shown_seq = max(after, facts.last.seq)

    def _seconds_left(self, facts: Facts, started: float, timeout: float | None) -> float:
        """How much longer a caller will wait. If no longer, this raises a TimeoutError that names unserved queues."""
        if timeout is None:
            return float("inf")
        left = started + timeout - time.monotonic()
        if left <= 0:
            unserved = self._unserved([facts, *self._open_descendants(facts)])
            message = f"Run {self.run_id} is still {facts.status} after {timeout:g} s."
            raise TimeoutError(" ".join([message, *unserved.values()]))
        return left

    def _wait(self, facts: Facts, seconds: float) -> None:
        """Wait for the log to grow past `facts`. It may return sooner."""
        self._serve(facts.spec.queue)
        self._link.store.log.wait(self.run_id, facts.last, seconds)

    def _serve(self, queue: str) -> None:
        """In an embedded fleet, see that the run has a worker."""
        if self._link.embedded:
            self._link.unfinished.add(self.run_id)
            self._link.serve(queue)


def _with_printouts(events: list[Event]) -> list[Event]:
    """These outlines, with what steps have printed read."""
    printouts = {
        each.seq: each for each in whole([each for each in events if each.kind == Kind.STEP_PRINTED])
    }
    return [printouts.get(event.seq, event) for event in events]


def _local_user() -> str:
    """Who this process says it is. Whoever reaches Redis could write anything there."""
    try:
        login = getpass.getuser()
    except (KeyError, OSError):  # A container's user may have no name.
        login = str(os.getuid())
    return f"user:{login}@{socket.gethostname()}".encode(errors="replace").decode()
