"""A step's lease: taking it, keeping it and giving it up. lua/lib/steps.lua has the states and the moves."""

from collections.abc import Iterable, Mapping
from typing import Literal, TypedDict

from awp_celery.read_only import read_only
from awp_celery.runlog.events import Kind, Outcome, to_json
from awp_celery.runlog.reasons import Reason
from awp_celery.store.connection import Arguments, Connection, Payloads, ScriptReply
from awp_celery.store.keys import key
from awp_celery.store.log import Reading, newer_format

BreakerVerdict = Literal["ok", "failed"]


class LeaseGone(BaseException):
    """The step was parked, cancelled or taken over, so this replay has nothing more to write.

    It is not an Exception, because code that turns errors into results must let it through.
    """


class Parked(LeaseGone):
    """The step has given up its slot to wait. It is claimed again later, and goes on from its journal."""


@read_only
class Lease:
    """The right to work on a step and write for it, with the step's counters as they were when it was claimed."""

    run: str
    step: str
    token: str
    generation: int
    # How many of the step's attempts have failed.
    failures: int
    # If this lease is lost too, the step fails.
    last_try: bool
    # How long the attempt has worked under earlier leases.
    worked_ms: int
    # The number and the time of the event that scheduled the step.
    scheduled_seq: int
    scheduled_stamp: str
    # How many records the step's generation has.
    recorded_calls: int
    # Whether the run was begun in an older format.
    upgraded: bool

    @property
    def attempt(self) -> str:
        """An id that is the same over all the leases of one attempt, and another after any kind of retry."""
        return f"{self.scheduled_seq}.{self.failures}"


class _Retry(TypedDict, total=False):
    """How a parked step is tried again."""

    # It goes on from its journal, and not in a new generation.
    resumes: bool
    # It counts as a failed attempt, and the step's breaker is told the verdict.
    counts: bool
    verdict: BreakerVerdict | None


def under_lease(
    connection: Connection, lease: Lease, script: str, args: Arguments, payloads: Payloads | None = None
) -> ScriptReply:
    """Run a script for the holder of a lease. This raises LeaseGone if it is refused, and Parked if the step must
    wait.
    """
    with_lease = {"run": lease.run, "step": lease.step, "token": lease.token, **args}
    reply = connection.script(script, with_lease, payloads)
    if reply.value == "refused":
        raise LeaseGone
    if reply.value == "waiting":
        raise Parked
    return reply


class Leases:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    def claim(
        self,
        run: str,
        step: str,
        token: str,
        worker: str,
        reading: Reading | None = None,
        *,
        handed_on: bool = False,
    ) -> Lease | None:
        """Take a step's lease. Gives None if it is not there for the taking, as with a duplicate task message."""
        args: dict[str, object] = {"run": run, "step": step, "token": token, "worker": worker}
        if handed_on:
            args["handed_on"] = True
        if reading:
            args.update(reading.position)
        reply = self._connection.script("claim_step", args)
        if reading:
            reading.take(reply)
        if reply.value == "newer":
            raise newer_format(run)
        if reply.value == "taken":
            return None
        return Lease(run, step, token, **reply.value)

    def is_parked(self, run: str, step: str) -> bool:
        """Whether the step is yet to settle, and on no worker."""
        step_key = key("step", f"{run}|{step}")
        state = self._connection.do(lambda: self._connection.redis.hget(step_key, "state"))
        return state not in (None, b"running")

    def renew(self, leases: Iterable[Lease]) -> set[str]:
        """Extend the leases, and give the tokens of those that have been lost."""
        listed = [(lease.run, lease.step, lease.token) for lease in leases]
        return set(self._connection.script("renew_leases", {"leases": listed}).value)

    def settle(self, lease: Lease, outcome: Outcome, reading: Reading | None = None) -> None:
        """Write the step's final outcome."""
        payloads = Payloads()
        args: dict[str, object] = {
            "payload": payloads.add_event({"step": lease.step, **to_json(outcome)}),
            "status": outcome.status,
            "verdict": _breaker_verdict(outcome),
        }
        if reading:
            args.update(reading.position)
        reply = under_lease(self._connection, lease, "settle_step", args, payloads)
        if reading:
            reading.take(reply)

    def wait(self, lease: Lease, seconds: float, reason: str, message: str, worked_ms: int) -> None:
        """Park the step for a time. The same attempt then goes on from its journal."""
        self._park(lease, Kind.STEP_WAITING, {"reason": reason, "message": message}, seconds, worked_ms)

    def retry(self, lease: Lease, seconds: float, failure: Outcome) -> None:
        """Count the attempt as failed, and park the step until the next one is due."""
        retry = _Retry(verdict=_breaker_verdict(failure), resumes=bool(failure.resumes), counts=True)
        self._park(lease, Kind.STEP_RETRYING, to_json(failure), seconds, worked_ms=0, retry=retry)

    def start_afresh(self, lease: Lease, failure: Outcome) -> None:
        """Give the same attempt a new generation, at once."""
        data = {**to_json(failure), "resumes": False, "same_attempt": True}
        retry = _Retry(resumes=False, counts=False)
        self._park(lease, Kind.STEP_RETRYING, data, seconds=0, worked_ms=0, retry=retry)

    def abandon(self, lease: Lease) -> None:
        """Count the lease as lost now, because the process that held it is known to be dead."""
        under_lease(self._connection, lease, "abandon_step", {})

    def take_place(self, lease: Lease, worker_id: str, places: int) -> None:
        """Take one of the worker's places for a last try. If all are in use, this parks the step and raises."""
        args = {"worker": worker_id, "places": places, "worked_ms": lease.worked_ms}
        under_lease(self._connection, lease, "take_place", args)

    def leave_place(self, lease: Lease) -> None:
        self._connection.script("leave_place", {"token": lease.token})

    def adopt(self, run: str, step: str, token: str, lifeline: str) -> None:
        """Tie the lease of a last try to its subprocess, if the token still holds it."""
        self._connection.script(
            "adopt_lease", {"run": run, "step": step, "token": token, "lifeline": lifeline}
        )

    def _park(
        self,
        lease: Lease,
        kind: Kind,
        data: Mapping[str, object],
        seconds: float,
        worked_ms: int,
        retry: _Retry | None = None,
    ) -> None:
        payloads = Payloads()
        delay_ms = round(seconds * 1000)
        payload = payloads.add_event({"step": lease.step, **data, "delay_ms": delay_ms})
        args: dict[str, object] = {
            "kind": kind,
            "payload": payload,
            "delay_ms": delay_ms,
            "worked_ms": worked_ms,
        }
        if retry:
            args.update(retry)
        under_lease(self._connection, lease, "park_step", args, payloads)


def _breaker_verdict(outcome: Outcome) -> BreakerVerdict | None:
    """What a circuit breaker makes of an outcome.

    It is None for one that says nothing of the agent's health, such as a spent cap or an empty account.
    """
    if outcome.ok:
        return "ok"
    is_own_fault = not outcome.blocks and outcome.reason not in (Reason.BUDGET_EXHAUSTED, Reason.NO_PRICE)
    if outcome.status == "failed" and is_own_fault:
        return "failed"
    return None
