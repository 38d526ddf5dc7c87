"""Remembers, for this process, what calls have shown of a model, so that not every step has to find it out again."""

import time

from awp_celery.llm.routing import Route
from awp_celery.steps.model_calls.records import Lesson

# A server may be restarted with a larger context.
_KEPT_SECONDS = 600

# By URL and model: when the lesson is forgotten, and the lesson.
_known: dict[tuple[str, str], tuple[float, Lesson]] = {}


def known_of(target: Route) -> Lesson:
    expires, lesson = _known.get((target.url, target.wire_model), (0, Lesson()))
    return lesson if time.monotonic() < expires else Lesson()


def remember(target: Route, lesson: Lesson) -> None:
    if lasting := of_the_model(lesson):
        combined = known_of(target) | lasting
        _known[target.url, target.wire_model] = (time.monotonic() + _KEPT_SECONDS, combined)


def of_the_model(lesson: Lesson) -> Lesson:
    """The part of a lesson that holds for other questions too."""
    lasting = lesson.copy()
    lasting.pop("most_output", None)
    lasting.pop("most_size", None)
    return lasting
