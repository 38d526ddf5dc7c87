"""How an attempt at a step fails, and whether the next one may go on from its journal."""

from awp_celery.runlog.events import Outcome
from awp_celery.runlog.reasons import Reason


class StepFailure(Exception):
    """Ends an attempt with an outcome that is not a success.

    `error_class` is AWP's name for the kind of error, which the retry policy goes by. It is None if no retry can help.
    """

    def __init__(self, outcome: Outcome, error_class: str | None) -> None:
        super().__init__(outcome.message)
        self.outcome = outcome
        self.error_class = error_class


def failure(
    reason: Reason, message: str, error_class: str | None = None, *, resumes: bool | None = None
) -> StepFailure:
    return StepFailure(Outcome("failed", reason, message, resumes=resumes), error_class)


def cut_short(reason: Reason, message: str) -> StepFailure:
    """A failure that only a person can mend, such as a spent cap. `retry` then goes on from the journal."""
    return StepFailure(Outcome("failed", reason, message, resumes=True, blocks=True), None)
