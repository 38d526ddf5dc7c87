"""Makes a model call outside any run, for a plain script or for `doctor`. It has no budget and no journal."""

from awp_celery.interrupt import Interrupt
from awp_celery.limits import Limits
from awp_celery.llm.call import call
from awp_celery.llm.routing import Route
from awp_celery.llm.types import ModelError, Reply, Request
from awp_celery.steps.model_calls.fit import Fit
from awp_celery.steps.model_calls.questions import Question
from awp_celery.steps.model_calls.records import Lesson


def call_fitted(
    target: Route, request: Request, *, declared: int | None, usual: int, timeout: float, limits: Limits
) -> Reply:
    """Send the request with the output cap that a run would give it, and again for as long as it can be fitted better.

    Raises ModelError for any other failure.
    """
    learnt: list[Lesson] = []
    while True:
        fit = Fit.of(Question("", request), target, target.model, learnt, declared=declared, usual=usual)
        answer: Reply | ModelError
        try:
            answer = call(
                target,
                request,
                max_output_tokens=fit.output_cap,
                timeout=timeout,
                interrupt=Interrupt(),
                limits=limits,
            )
        except ModelError as error:
            answer = error
        if lesson := fit.learn_from(answer, fit.output_cap):
            learnt.append(lesson)
        elif isinstance(answer, ModelError):
            raise answer
        else:
            return answer
