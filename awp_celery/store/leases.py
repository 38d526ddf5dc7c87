"""A step's lease, and the writes that need it."""

from collections.abc import Iterable
from dataclasses import dataclass

from awp_celery.json_object import Json
from awp_celery.runlog.events import Kind, Outcome, to_json
from awp_celery.store.connection import Connection, Payloads, ScriptReply
from awp_celery.store.keys import key
from awp_celery.store.log import Reading, newer_format


class LeaseGone(BaseException):
    """The step was parked, cancelled or taken over, so this attempt has nothing more to write.

    Not an Exception: code that turns errors into results must let it pass.
    """


@dataclass(frozen=True, slots=True)
class Lease:
    run: str
    step: str
    token: str
    generation: int
    failures: int
    # One more loss fails the step.
    last_try: bool
    worked_ms: int
    scheduled_seq: int
    scheduled_stamp: str
    # How many records the step's generation had when it was claimed.
    recorded_calls: int
    # Whether the run was begun in an older format.
    upgraded: bool

    @property
    def attempt(self) -> str:
        """The same over all the leases of one attempt, and another after any kind of retry."""
        return f"{self.scheduled_seq}.{self.failures}"


def under_lease(
    connection: Connection, lease: Lease, script: str, args: Json, payloads: Payloads | None = None
) -> ScriptReply:
    reply = connection.script(
        script, {"run": lease.run, "step": lease.step, "token": lease.token, **args}, payloads
    )
    if reply.value == "refused":
        raise LeaseGone
    return reply


def _verdict(outcome: Outcome) -> str | None:
    """What a circuit breaker makes of it. A run's limits, or an empty account, say nothing of an agent's health."""
    if outcome.ok:
        return "ok"
    is_own_fault = not outcome.blocks and outcome.reason not in ("budget_exhausted", "no_price")
    return "failed" if outcome.status == "failed" and is_own_fault else None


class Leases:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    def claim(
        self, run: str, step: str, token: str, worker: str, reading: Reading | None = None
    ) -> Lease | None:
        """None if the step is not there for the taking, as when its message is a duplicate."""
        args = {"run": run, "step": step, "token": token, "worker": worker}
        reply = self._connection.script("claim_step", args | (reading.position if reading else {}))
        answer = reply.value
        if reading:
            reading.take(reply)
        if answer == "newer":
            raise newer_format(run)
        return None if answer == "taken" else Lease(run, step, token, **answer)

    def is_parked(self, run: str, step: str) -> bool:
        """Whether the step is yet to settle, and on no worker."""
        state = self._connection.do(
            lambda: self._connection.redis.hget(key("step", f"{run}|{step}"), "state")
        )
        return state not in (None, b"running")

    def renew(self, leases: Iterable[Lease]) -> set[str]:
        """Gives the tokens that have lost their lease."""
        listed = [(lease.run, lease.step, lease.token) for lease in leases]
        return set(self._connection.script("renew_leases", {"leases": listed}).value)

    def settle(self, lease: Lease, outcome: Outcome, reading: Reading | None = None) -> None:
        payloads = Payloads()
        payload = payloads.add({"step": lease.step, **to_json(outcome)})
        args = {"payload": payload, "status": outcome.status, "verdict": _verdict(outcome)}
        args |= reading.position if reading else {}
        reply = under_lease(self._connection, lease, "settle_step", args, payloads)
        if reading:
            reading.take(reply)

    def wait(self, lease: Lease, seconds: float, reason: str, message: str, worked_ms: int) -> None:
        self._park(lease, Kind.STEP_WAITING, {"reason": reason, "message": message}, seconds, worked_ms)

    def retry(self, lease: Lease, seconds: float, failure: Outcome) -> None:
        how = {"verdict": _verdict(failure), "resumes": bool(failure.resumes), "counts": True}
        self._park(lease, Kind.STEP_RETRYING, to_json(failure), seconds, 0, how)

    def start_afresh(self, lease: Lease, failure: Outcome) -> None:
        """Give the same attempt a new generation, at once."""
        data = {**to_json(failure), "resumes": False, "same_attempt": True}
        self._park(lease, Kind.STEP_RETRYING, data, 0, 0, {"resumes": False, "counts": False})

    def abandon(self, lease: Lease) -> None:
        under_lease(self._connection, lease, "abandon_step", {})

    def _park(
        self, lease: Lease, kind: Kind, data: Json, seconds: float, worked_ms: int, how: Json | None = None
    ) -> None:
        payloads = Payloads()
        delay_ms = round(seconds * 1000)
        payload = payloads.add({"step": lease.step, **data, "delay_ms": delay_ms})
        args = {"kind": kind, "payload": payload, "delay_ms": delay_ms, "worked_ms": worked_ms}
        under_lease(self._connection, lease, "park_step", {**args, **(how or {})}, payloads)
