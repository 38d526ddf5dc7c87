"""Takes a step from its task message to its end.

`Runner.run_step` does four things in turn:

1. It claims the step, which gives it a lease. A duplicate task message gets none, and that is the end of it.
2. It builds an `Attempt` from the run's folded log, and `steps/perform.py` does the work.
3. It settles the step with the outcome. If the work failed and may be retried, it parks the step instead.
4. It advances the run, unless the step is in a round whose chord will see to that.

The heartbeat renews the lease meanwhile, and every write checks it. `LeaseGone` is raised wherever the step turns
out to be parked, cancelled or taken over, and the runner then simply lets go of it.
"""

import logging
import os
import socket
from contextlib import nullcontext, suppress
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
from awp_celery.fleet.duties.lifeline import Lifeline
from awp_celery.fleet.last_tries import LastTries
from awp_celery.runlog.events import Outcome
from awp_celery.runlog.masking import Mask
from awp_celery.runlog.reasons import Reason
from awp_celery.settings import Settings
from awp_celery.steps.attempt import Attempt
from awp_celery.steps.clock import StepClock
from awp_celery.steps.failures import StepFailure, failure
from awp_celery.steps.perform import perform
from awp_celery.store.connection import Publish
from awp_celery.store.leases import Lease, LeaseGone
from awp_celery.store.log import Reading
from awp_celery.store.step_store import StepStore
from awp_celery.store.store import Store

log = logging.getLogger(__name__)


class Runner:
    """Runs steps and advances runs. A worker has one in each of its processes, which the threads share."""

    def __init__(
        self, settings: Settings, store: Store, draining: Draining | None = None, worker_id: str | None = None
    ) -> None:
        """`worker_id` is the same in all the processes of one worker."""
        self.settings = settings
        self.store = store
        self.coordinator = Coordinator(store, settings.limits, spans_for(settings))
        self.draining = draining or Draining()
        self._name = f"{socket.gethostname()}:{os.getpid()}"
        self._heartbeat = Heartbeat(store.leases, settings, self._fail_wedged)
        self.lifeline = Lifeline(settings, store)
        self._last_tries = LastTries(settings, store, worker_id or self.lifeline.id)

    def advance(self, run_id: str, settled: Reading | None = None, publish: Publish | None = None) -> None:
        """Advance the run, and publish the task messages of the steps that this schedules."""
        messages = self.coordinator.advance(run_id, settled)
        publish = publish or self.store.connection.publish
        publish(messages)

    def run_step(
        self,
        run_id: str,
        step_id: str,
        *,
        publish: Publish | None = None,
        handed_on: bool = False,
        workers_token: str | None = None,
    ) -> Outcome | None:
        """Claim the step and work on it. This gives its outcome, or None if it was parked or is someone else's.

        `publish` is given the task messages of the steps that follow it. A step that was `handed_on` has not been
        through the broker. `workers_token` is given only in the subprocess of a last try, which works under the lease
        that its worker holds.
        """
        token = workers_token or self.lifeline.new_token()
        claimed = self.coordinator.reading(run_id)
        lease = self.store.leases.claim(run_id, step_id, token, self._name, claimed, handed_on=handed_on)
        if lease is None:
            return None
        needs_subprocess = lease.last_try and not workers_token
        place = self._last_tries.place_for(lease) if needs_subprocess else nullcontext()
        try:
            with place, self._heartbeat.keeping(lease) as held:
                with self.coordinator.holding(lease, claimed) as run:
                    attempt = self._begin_attempt(run, held)
                if needs_subprocess:
                    return self._run_last_try(attempt)
                if attempt.span:
                    work = partial(self._work_and_settle, attempt)
                    outcome, settled = attempt.span.attempt(self._name, work)
                else:
                    outcome, settled = self._work_and_settle(attempt)
        except LeaseGone:
            return None
        if settled:
            self.advance(run_id, settled, publish)
        return outcome

    def _begin_attempt(self, run: RunEngine, held: Held) -> Attempt:
        """Start the step's clock, and copy from the fold all that the step needs. The fold moves on while it works."""
        facts = run.facts
        lease = held.lease
        step = facts.steps.get(lease.step)
        if step is None:  # Redis was rolled back to before the step was scheduled.
            raise LeaseGone
        if isinstance(run.workflow, Exception):
            self.store.leases.settle(lease, Outcome("failed", Reason.INVALID_WORKFLOW, str(run.workflow)))
            raise LeaseGone

        timeout_seconds = step_policy.timeout(run.workflow, step.spec, self.settings.step_timeout_seconds)
        held.clock = StepClock(timeout_seconds * facts.spec.timeout_factor, lease.worked_ms)
        tenant_has_dollar_cap = self.settings.tenant_limit(facts.spec.tenant).daily_usd is not None
        related_steps = kin_of(step.spec.identity or lease.step, facts.steps)
        spans = self.coordinator.spans
        return Attempt(
            run=facts.spec,
            workflow=run.workflow,
            spec=step.spec,
            state=run.state_shown_to(step),
            given_files=facts.files.shown_to(step.as_writer()),
            needs_prices=facts.needs_prices or tenant_has_dollar_cap,
            capped=facts.capped,
            store=StepStore(self.store, lease, held.clock),
            settings=self.settings,
            clock=held.clock,
            interrupt=held.interrupt,
            draining=self.draining,
            span=spans.step(facts, step.spec) if spans else None,
            children=tuple(step.children),
            format1_steps=[each for each in related_steps if facts.steps[each].began_in_format1],
            run_warnings=frozenset(facts.warnings),
            run_has_spent=facts.used["tokens"] > 0,
            private_values=Mask(facts.private).values_in(facts.state(step.state_seq))
            if facts.private
            else (),
        )

    def _work_and_settle(self, attempt: Attempt) -> tuple[Outcome, Reading | None]:
        """Do the step's work and store its outcome.

        This gives the outcome, and for a step that must advance the run itself, the events that settling brought back.
        """
        lease = attempt.lease
        retry_seconds = None
        try:
            outcome = _perform_or_fail(attempt)
        except StepFailure as failed:
            outcome = failed.outcome
            if failed.error_class:
                retry_seconds = step_policy.retry_delay(
                    attempt.workflow, attempt.spec, failed.error_class, lease.failures
                )
        if attempt.warnings or outcome.warnings:
            outcome = replace(outcome, warnings=list(dict.fromkeys(attempt.warnings)))
        if attempt.run.prompts:
            outcome = replace(outcome, artifacts=sorted({*outcome.artifacts, *attempt.artifacts_used}))
        if attempt.span:
            attempt.span.conclude(outcome)
        _log_outcome(lease, outcome, will_retry=retry_seconds is not None)

        if retry_seconds is not None:
            # Parking raises, so the step is not settled.
            attempt.store.park_for_retry(retry_seconds, outcome)
        settled = self.coordinator.reading(lease.run) if attempt.spec.advances else None
        attempt.store.settle(outcome, settled)
        return outcome, settled

    def _run_last_try(self, attempt: Attempt) -> Outcome | None:
        lease = attempt.lease
        self._last_tries.run(lease, attempt.clock)
        self.advance(lease.run)
        with self.coordinator.holding(lease) as run:
            return run.facts.steps[lease.step].outcome

    def _fail_wedged(self, held: Held) -> None:
        """Fail a step whose thread is still busy long after its deadline. The heartbeat's thread calls this."""
        assert held.clock is not None
        log.error(
            "Step %s of run %s did not stop at its deadline, and is failed.",
            held.lease.step,
            held.lease.run,
            extra={"run_id": held.lease.run, "step_id": held.lease.step},
        )
        outcome = replace(held.clock.timed_out().outcome, resumes=True)
        with suppress(LeaseGone):
            self.store.leases.settle(held.lease, outcome)


def _log_outcome(lease: Lease, outcome: Outcome, *, will_retry: bool) -> None:
    level = logging.WARNING if outcome.status == "failed" else logging.INFO
    ending = f"{outcome.status}, {outcome.reason}" if outcome.reason else outcome.status
    sequel = ", to be retried" if will_retry else ""
    log.log(level, "Step %s of run %s: %s%s.", lease.step, lease.run, ending, sequel)


def _perform_or_fail(attempt: Attempt) -> Outcome:
    """Do the step's work, and turn an exception that nobody expected into a failure of the step."""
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
