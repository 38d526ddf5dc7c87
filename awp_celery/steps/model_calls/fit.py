"""Fits a question to its model, as `fitting.py` decides, and learns from the answer how it could fit better."""

from collections.abc import Iterable

from awp_celery.llm.bounds import prompt_bound, text_size
from awp_celery.llm.routing import Route
from awp_celery.llm.types import ModelError, Reply
from awp_celery.read_only import read_only, replace
from awp_celery.steps.model_calls import fitting, lessons
from awp_celery.steps.model_calls.fitting import Measure, Room
from awp_celery.steps.model_calls.losses import only_thought
from awp_celery.steps.model_calls.questions import Question
from awp_celery.steps.model_calls.records import Lesson


@read_only
class Fit:
    """A question as its model has room for it."""

    question: Question
    target: Route
    # The name by which the model was asked for.
    model: str
    # The most tokens that its prompt can be billed.
    input_tokens: int
    output_cap: int
    # The output cap was lowered to fit in the context.
    met_context: bool
    # The output caps that it would get as a model that thinks, and as one that does not.
    cap_with_thinking: int
    cap_without_thinking: int
    # This is None if the prompt was too small to be worth measuring.
    prompt: Measure | None
    is_as_given: bool = False

    @classmethod
    def of(
        cls,
        question: Question,
        target: Route,
        model: str,
        learnt: Iterable[Lesson],
        *,
        declared: int | None,
        usual: int,
    ) -> "Fit":
        """`learnt` is what earlier tries have shown. `usual` is the room for an answer, if no cap is `declared`."""
        bound = question.input_bound(model, target.facts)
        if question.relay and question.relay.body.cap is not None:
            # What becomes of a cap that a library has chosen is for its provider to say.
            given = question.relay.body.cap
            return cls(
                question, target, model, bound, given, False, given, given, prompt=None, is_as_given=True
            )
        room = Room.of(target.facts, question.request.reasoning_effort)
        for lesson in (lessons.known_of(target), *learnt):
            room = room.taught(lesson)
        wanted = fitting.wanted_cap(declared, usual, room)
        with_thinking = fitting.wanted_cap(declared, usual, replace(room, thinks=True))
        without_thinking = fitting.wanted_cap(declared, usual, replace(room, thinks=False))
        cap = wanted
        prompt = None

        may_not_fit = room.context is not None and bound + with_thinking > room.context
        if may_not_fit or room.most_size is not None:
            prompt = _measure(question, model)
            if shorter := _shortened(question, prompt, fitting.most_size(room, wanted, prompt)):
                question = shorter
                bound = prompt_bound(question.request, None, target.facts)
                prompt = prompt._replace(size=text_size(question.request))
            cap = fitting.cap_beside(prompt, wanted, room)
            with_thinking = fitting.cap_beside(prompt, with_thinking, room)
        return cls(
            question,
            target,
            model,
            input_tokens=min(bound, room.named_context or bound),
            output_cap=cap,
            met_context=cap < wanted or cap == room.most_output,
            cap_with_thinking=with_thinking,
            cap_without_thinking=without_thinking,
            prompt=prompt,
        )

    def learn_from(self, answer: Reply | ModelError, sent_cap: int) -> Lesson | None:
        """How the question can be fitted better, if this answer shows that. The process remembers it too."""
        lesson = self._lesson_of(answer, sent_cap)
        if lesson:
            lessons.remember(self.target, lesson)
        return lesson

    def _lesson_of(self, answer: Reply | ModelError, sent_cap: int) -> Lesson | None:
        relay = self.question.relay
        if self.is_as_given or (relay and relay.is_under_way):
            return None
        if isinstance(answer, Reply):
            could_have_more = self.cap_with_thinking > self.output_cap
            return Lesson(thinks=True) if could_have_more and only_thought(answer) else None
        if answer.overflow is None:
            return None
        shortener = self.question.shortener
        return fitting.lesson_of_refusal(
            answer.overflow,
            sent_cap,
            self.prompt or _measure(self.question, self.model),
            can_shorten=shortener is not None and shortener.can_shorten(self.question.request.messages),
            cap_without_thinking=self.cap_without_thinking,
        )


def _shortened(question: Question, prompt: Measure, most_size: int | None) -> Question | None:
    """The question with a shorter prompt, or None if it is short enough or cannot be shortened."""
    messages = question.request.messages
    shortener = question.shortener
    if most_size is None or prompt.size <= most_size or not (shortener and shortener.can_shorten(messages)):
        return None
    return question.with_messages(shortener.shorten(messages, prompt.size - most_size, prompt.size))


def _measure(question: Question, model: str) -> Measure:
    request = question.request
    previous = question.previous_turn(model)
    if previous is None:
        return Measure(text_size(request))
    count, usage = previous
    earlier_size = text_size(replace(request, messages=request.messages[:count]))
    return Measure.like_earlier(text_size(request), earlier_size, usage.input_tokens)
