"""Decides, from the errors that a question has met, which model to ask next, how soon, or why to stop.

Nothing here does I/O or reads a clock, so a replay decides the same. Each model in turn is a *course*, which is
followed until it reaches a *dead end*. Only the last course waits out an outage. If that one fails for another cause,
the first model that was left for an outage is taken up again, and is waited for this time.
"""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace

from awp_celery.llm.types import ModelError
from awp_celery.read_only import read_only
from awp_celery.settings import Settings
from awp_celery.store.throttles import Backoff

# The retries allowed after errors that say when to come back and are no outage. The provider expects to be asked again.
_INVITED_RETRIES = 10
LONGEST_WAIT_SECONDS = 3600
# A wait doubles with each retry, but no more often than this.
_MOST_DOUBLINGS = 20
# A wait is lengthened by fewer than this many thousandths.
_SPREAD_THOUSANDTHS = 250


@read_only
class Course:
    """One model, and whether an outage of it is waited out. It is not while a fallback remains."""

    model: str
    patient: bool


@dataclass(frozen=True, slots=True)
class Setback:
    """One try that gave no reply."""

    course: Course
    error: ModelError
    is_outage: bool = False
    # When it was recorded, by Redis's clock.
    at_ms: int = 0
    # Nothing was sent: the step had waited long enough, or the account is stopped.
    gave_up: bool = False


@dataclass(frozen=True, slots=True)
class DeadEnd:
    """Why a course was left."""

    model: str
    error: ModelError
    is_outage: bool
    # Neither another attempt nor a later node can do better until a person has mended the cause.
    blocks: bool


@read_only
class Plan:
    """The course of the next try, the courses that have been left, and the wait before that try."""

    # This is None if every course has been left.
    course: Course | None
    dead_ends: list[DeadEnd]
    backoff: Backoff | None = None


def next_try(models: Sequence[str], setbacks: Sequence[Setback], settings: Settings, seed: str) -> Plan:
    """Plan the next try at a question that has had these setbacks.

    `models` are the one asked for and its fallbacks. `seed` sets this question's waits apart from those of others.
    """
    courses = [Course(model, patient=model == models[-1]) for model in models]
    dead_ends: list[DeadEnd] = []
    while courses:
        course = courses.pop(0)
        own = [setback for setback in setbacks if setback.course == course]
        dead_end = _dead_end(course, own, settings.model_retries)
        if dead_end is None:
            return Plan(course, dead_ends, _backoff(own, settings, seed))
        # A fallback that is of no use must not leave the step worse off than having none.
        is_last_fallback = course.patient and len(dead_ends) == len(models) - 1
        if is_last_fallback and not dead_end.is_outage:
            left_for_an_outage = [each.model for each in dead_ends if each.is_outage]
            courses = [Course(model, patient=True) for model in left_for_an_outage[:1]]
        dead_ends.append(dead_end)
    return Plan(None, dead_ends)


def patience_seconds(course: Course, settings: Settings) -> float:
    """How long an outage may delay the call. With a fallback, it is what its own tries would have taken."""
    if course.patient:
        return settings.model_outage_seconds
    own_tries = _doubled_wait(settings, settings.model_retries) + 1
    return float(min(own_tries, settings.model_outage_seconds))


def _dead_end(course: Course, setbacks: Sequence[Setback], retries: int) -> DeadEnd | None:
    """Why the course must be left after these setbacks of its own, or None if it has another try."""
    if not setbacks:
        return None
    last = setbacks[-1]
    dead_end = DeadEnd(course.model, last.error, last.is_outage, blocks=False)
    if last.gave_up or last.error.stops:
        return replace(dead_end, blocks=True)
    if not last.error.retryable:
        return dead_end
    counted = _counted(setbacks) if course.patient else setbacks
    invited = sum(setback.error.retry_after is not None for setback in counted)
    uninvited = len(counted) - invited
    # While a fallback remains, a provider that is down gets no extra tries by naming a time.
    most_invited = retries if last.error.unavailable and not course.patient else _INVITED_RETRIES
    if uninvited > retries or invited > most_invited:
        return dead_end
    return None


def _counted(setbacks: Sequence[Setback]) -> list[Setback]:
    """The tries that an outage does not excuse."""
    counted = [setback for setback in setbacks if not setback.is_outage]
    # A request that is refused while others are answered looked like an outage the first time.
    if setbacks[0].is_outage and any(setback.error.unavailable for setback in counted):
        counted.insert(0, setbacks[0])
    return counted


def _backoff(setbacks: Sequence[Setback], settings: Settings, seed: str) -> Backoff | None:
    """The wait before a course's next try. In an outage there is none, since the fleet's probes set the pace."""
    if not setbacks or setbacks[-1].is_outage:
        return None
    last = setbacks[-1]
    seconds = last.error.retry_after
    if seconds is None:
        uninvited = sum(setback.error.retry_after is None for setback in _counted(setbacks))
        seconds = _doubled_wait(settings, uninvited - 1)
    # Steps that were refused together must not come back together, and a replay must get the same time.
    thousandths = zlib.crc32(f"{seed}|{len(setbacks)}".encode()) % _SPREAD_THOUSANDTHS
    spread = 1 + thousandths / 1000
    wait_ms = round(min(seconds, LONGEST_WAIT_SECONDS) * spread * 1000)
    if not wait_ms:
        return None
    return Backoff(last.at_ms + wait_ms, last.error.kind, last.error.message)


def _doubled_wait(settings: Settings, times: int) -> float:
    factor: int = 2 ** min(times, _MOST_DOUBLINGS)
    return settings.model_retry_seconds * factor
