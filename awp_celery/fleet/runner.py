"""Takes a step from its message to its end: claim, perform, settle, advance."""

import logging
import os
import secrets
import signal
import socket
import subprocess
import sys
from contextlib import suppress
from dataclasses import replace
from functools import partial

from awp_celery.engine import step_policy
from awp_celery.engine.kinship import kin_of
from awp_celery.engine.run import RunEngine
from awp_celery.errors import NewerFormat
from awp_celery.fleet.celery_app.observing import spans_for
from awp_celery.fleet.coordinator import Coordinator
from awp_celery.fleet.duties.draining import Draining
from awp_celery.fleet.duties.heartbeat import Heartbeat, Held
from awp_celery.runlog.events import Outcome
from awp_celery.runlog.reasons import Reason
from awp_celery.settings import Settings
from awp_celery.steps.attempt import Attempt
from awp_celery.steps.clock import StepClock
from awp_celery.steps.failures import StepFailure, failure
from awp_celery.steps.perform import perform
from awp_celery.store.leases import LeaseGone
from awp_celery.store.log import Reading
from awp_celery.store.step_store import StepStore
from awp_celery.store.store import Store

log = logging.getLogger(__name__)

_WATCH_SECONDS = 0.25
_LONGEST_START_SECONDS = 60


class Runner:
    def __init__(self, settings: Settings, store: Store, draining: Draining | None = None) -> None:
        self.settings = settings
        self.store = store
        self.coordinator = Coordinator(store, settings.limits, spans_for(settings))
        self.draining = draining or Draining()
        self._name = f"{socket.gethostname()}:{os.getpid()}"
        self._heartbeat = Heartbeat(store.leases, settings, self._fail_wedged)

    def advance(self, run_id: str, settled: Reading | None = None) -> None:
        self.store.connection.publish(self.coordinator.advance(run_id, settled))

    def run_step(self, run_id: str, step_id: str, *, handed_token: str | None = None) -> Outcome | None:
        """The outcome if this call settled the step. None if it waits, or is someone else's."""
        token, claimed = handed_token or secrets.token_hex(8), self.coordinator.reading(run_id)
        lease = self.store.leases.claim(run_id, step_id, token, self._name, claimed)
        if lease is None:
            return None
        try:
            with self._heartbeat.keeping(lease) as held:
                with self.coordinator.holding(lease, claimed) as run:
                    attempt = self._begin_attempt(run, held)
                if lease.last_try and not handed_token:
                    return self._run_apart(attempt)
                work = partial(self._work_and_settle, attempt)
                outcome, settled = attempt.span.attempt(self._name, work) if attempt.span else work()
        except LeaseGone:
            return None
        if settled:
            self.advance(run_id, settled)
        return outcome

    def _begin_attempt(self, run: RunEngine, held: Held) -> Attempt:
        facts, lease = run.facts, held.lease
        step = facts.steps.get(lease.step)
        if step is None:  # Redis was rolled back to before it was scheduled
            raise LeaseGone
        if isinstance(run.workflow, Exception):
            self.store.leases.settle(lease, Outcome("failed", Reason.INVALID_WORKFLOW, str(run.workflow)))
            raise LeaseGone
        limit = (
            step_policy.timeout(run.workflow, step.spec, self.settings.step_timeout_seconds)
            * facts.spec.timeout_factor
        )
        held.clock = StepClock(limit, lease.worked_ms)
        kin = kin_of(step.spec.identity or lease.step, facts.steps)
        return Attempt(
            run=facts.spec,
            workflow=run.workflow,
            spec=step.spec,
            state=run.state_shown_to(step),
            given_files=facts.files.shown_to(step.as_writer()),
            needs_prices=facts.needs_prices
            or self.settings.tenant_limit(facts.spec.tenant).daily_usd is not None,
            capped=facts.capped,
            store=StepStore(self.store, lease, held.clock),
            settings=self.settings,
            clock=held.clock,
            interrupt=held.interrupt,
            draining=self.draining,
            span=self.coordinator.spans.step(facts, step.spec) if self.coordinator.spans else None,
            children=tuple(step.children),
            format1_steps=[each for each in kin if facts.steps[each].began_in_format1],
            run_warnings=frozenset(facts.warnings),
            run_has_spent=facts.used["tokens"] > 0,
        )

    def _work_and_settle(self, attempt: Attempt) -> tuple[Outcome, Reading | None]:
        lease, delay = attempt.lease, None
        try:
            outcome = _perform_or_fail(attempt)
        except StepFailure as failed:
            outcome = failed.outcome
            if failed.error_class:
                delay = step_policy.retry_delay(
                    attempt.workflow, attempt.spec, failed.error_class, lease.failures
                )
        outcome = replace(outcome, warnings=list(dict.fromkeys(attempt.warnings)))
        if attempt.span:
            attempt.span.conclude(outcome)
        log.log(
            logging.WARNING if outcome.status == "failed" else logging.INFO,
            "Step %s of run %s: %s%s.",
            lease.step,
            lease.run,
            ", ".join(filter(None, (outcome.status, outcome.reason))),
            "" if delay is None else ", to be retried",
        )
        if delay is not None:
            attempt.store.park_for_retry(delay, outcome)
        settled = self.coordinator.reading(lease.run) if attempt.spec.advances else None
        attempt.store.settle(outcome, settled)
        return outcome, settled

    def _run_apart(self, attempt: Attempt) -> Outcome | None:
        """The last try gets a process of its own, which outlives this one.

        So a step that kills its process takes no neighbour with it, and is not blamed for a neighbour that does.
        """
        assert self.settings.redis_url is not None
        lease = attempt.lease
        program = [sys.executable, "-P", "-m", "awp_celery.fleet.last_try"]
        ours, theirs = socket.socketpair()
        with (
            ours,
            theirs,
            subprocess.Popen(
                [*program, str(theirs.fileno()), lease.run, lease.step, lease.token],
                env={**os.environ, "AWP_REDIS_URL": self.settings.redis_url.get_secret_value()},
                stdin=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                start_new_session=True,
            ) as process,
        ):
            theirs.close()
            ours.settimeout(_LONGEST_START_SECONDS)
            with attempt.clock.paused(), suppress(TimeoutError):  # importing is not the step's work
                ours.recv(1)
            self._watch(process, attempt)
        with suppress(LeaseGone):
            self.store.leases.abandon(lease)
        self.advance(lease.run)
        with self.coordinator.holding(lease) as run:
            return run.facts.steps[lease.step].outcome

    def _watch(self, process: subprocess.Popen[bytes], attempt: Attempt) -> None:
        """Our heartbeat renews its lease too, so the backstop for a process that hangs has to be ours."""
        while not _ends_within(process, _WATCH_SECONDS):
            with attempt.clock.paused():  # as its own clock is, while Redis is away
                lost = self.store.leases.renew([attempt.lease])
            if lost and not _ends_within(process, self.settings.kill_grace_seconds + _WATCH_SECONDS):
                os.killpg(process.pid, signal.SIGKILL)

    def _fail_wedged(self, held: Held) -> None:
        assert held.clock is not None
        log.error(
            "Step %s of run %s did not stop at its deadline, and is failed.",
            held.lease.step,
            held.lease.run,
            extra={"run_id": held.lease.run, "step_id": held.lease.step},
        )
        with suppress(LeaseGone):
            self.store.leases.settle(held.lease, replace(held.clock.timed_out().outcome, resumes=True))


def _ends_within(process: subprocess.Popen[bytes], seconds: float) -> bool:
    with suppress(subprocess.TimeoutExpired):
        process.wait(seconds)
    return process.returncode is not None


def _perform_or_fail(attempt: Attempt) -> Outcome:
    try:
        return perform(attempt)
    except StepFailure:
        raise
    except NewerFormat:
        attempt.store.park(
            0, Reason.NEWER_FORMAT, "A newer release has written to its run, so it moves to such a worker."
        )
    except Exception as error:
        log.exception("Step %s of run %s raised.", attempt.lease.step, attempt.lease.run)
        raise failure(
            Reason.CRASHED, f"The worker raised {error!r}. Its log has the traceback.", "crash", resumes=True
        ) from None
