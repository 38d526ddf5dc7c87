"""Decides how a question is fitted to its model: which output cap it gets, and when its prompt has to be shortened.

Nothing here does I/O. Only a provider can count a prompt's tokens, so a prompt is measured by its *size*, which is
the bound on its text from `llm.bounds`, and its tokens are estimated from that. An estimate never refuses a call.
If it is too low, the provider's refusal gives a `Lesson`, and the next try is fitted to that.
"""

from dataclasses import replace
from typing import NamedTuple

from awp_celery.llm.facts import ModelFacts
from awp_celery.llm.overflow import Overflow
from awp_celery.read_only import read_only
from awp_celery.steps.model_calls.records import Lesson

# What a model that thinks is given on top of the room for its answer.
THINKING_TOKENS = 25_000

# A prompt's size is in bytes, and ordinary text has three or four of them to a token.
_USUAL_TOKENS_PER_SIZE = 0.3
_FEWEST_TOKENS_PER_SIZE = 0.1
_MOST_TOKENS_PER_SIZE = 0.8
_ESTIMATE_MARGIN = 1.1
# Room for the few tokens by which a server's two counts of one prompt may differ.
_EXACT_MARGIN_TOKENS = 16
# A prompt is shortened before it takes the last of so many parts of the context from the reply.
_CONTEXT_PARTS = 4
# A refusal lowers an output cap no further than this.
_LEAST_USEFUL_CAP = 256
# After a refusal with no numbers, a prompt keeps at most this share of its size.
_KEPT_AFTER_REFUSAL = 0.8


@read_only
class Room:
    """What a model has room for, as far as the table and the lessons so far tell."""

    context: int | None
    output_limit: int | None
    thinks: bool
    # The context, if the server itself has named it. No prompt that it bills can be longer.
    named_context: int | None = None
    # These two hold for one question only.
    most_output: int | None = None
    most_size: int | None = None

    @classmethod
    def of(cls, facts: ModelFacts, effort: str | None) -> "Room":
        is_asked_to = facts.thinks == "when_asked" and effort not in (None, "none")
        return cls(facts.context, facts.output_limit, thinks=facts.thinks == "by_default" or is_asked_to)

    def taught(self, lesson: Lesson) -> "Room":
        if not lesson:
            return self
        return replace(
            self,
            context=_lowest(self.context, lesson.get("context")),
            named_context=_lowest(self.named_context, lesson.get("context")),
            output_limit=_lowest(self.output_limit, lesson.get("output_limit")),
            thinks=self.thinks or lesson.get("thinks", False),
            most_output=_lowest(self.most_output, lesson.get("most_output")),
            most_size=_lowest(self.most_size, lesson.get("most_size")),
        )


class Measure(NamedTuple):
    """The size of a prompt's text, and how many tokens that is likely to be."""

    size: int
    tokens_per_size: float = _USUAL_TOKENS_PER_SIZE
    # The tokens that its text cannot account for, such as those of pictures.
    other_tokens: int = 0

    @classmethod
    def like_earlier(cls, size: int, earlier_size: int, earlier_tokens: int) -> "Measure":
        """The measure of a prompt that goes on from one whose tokens the provider has counted."""
        ratio = min(max(earlier_tokens / earlier_size, _FEWEST_TOKENS_PER_SIZE), _MOST_TOKENS_PER_SIZE)
        return cls(size, ratio, other_tokens=max(0, earlier_tokens - round(earlier_size * ratio)))

    @property
    def likely_tokens(self) -> int:
        return self.other_tokens + round(self.size * self.tokens_per_size * _ESTIMATE_MARGIN)

    def size_for(self, tokens: int) -> int:
        """The size at which such a prompt is likely to have this many tokens."""
        return max(0, int((tokens - self.other_tokens) / (self.tokens_per_size * _ESTIMATE_MARGIN)))


def wanted_cap(declared: int | None, usual: int, room: Room) -> int:
    """The output cap for a prompt that leaves room for it. `usual` is the room for an answer, without thinking."""
    cap = declared or usual
    if room.thinks and not declared:
        cap += THINKING_TOKENS
    return min(cap, room.output_limit or cap, room.most_output or cap)


def most_size(room: Room, wanted: int, prompt: Measure) -> int | None:
    """The size above which the prompt should be shortened, or None if none is known."""
    if room.context is None:
        return room.most_size
    for_the_prompt = room.context - _kept_for_the_reply(wanted, room.context)
    return _lowest(prompt.size_for(for_the_prompt), room.most_size)


def cap_beside(prompt: Measure, wanted: int, room: Room) -> int:
    """The output cap that is likely to fit in the context beside the prompt."""
    if room.context is None:
        return wanted
    left = room.context - prompt.likely_tokens
    return min(wanted, max(left, _kept_for_the_reply(wanted, room.context)))


def lesson_of_refusal(
    overflow: Overflow, cap: int, prompt: Measure, *, can_shorten: bool, cap_without_thinking: int
) -> Lesson | None:
    """What to do differently after a request was refused as too long, or None if nothing would help.

    Each lesson lowers the output cap or the prompt's size, so the tries come to an end.
    """
    if overflow.output_limit and _LEAST_USEFUL_CAP <= overflow.output_limit < cap:
        return Lesson(output_limit=overflow.output_limit)
    if overflow.is_about_context and (lesson := _lesson_of_context(overflow, cap, prompt, can_shorten)):
        return lesson
    # The room to think was our own idea, so it must not be what fails the call.
    has_numbers = overflow.prompt or overflow.output_limit
    if cap_without_thinking < cap and not has_numbers:
        return Lesson(most_output=cap_without_thinking)
    return None


def _lesson_of_context(overflow: Overflow, cap: int, prompt: Measure, can_shorten: bool) -> Lesson | None:
    lesson = Lesson(context=overflow.context) if overflow.context else Lesson()
    lower_cap = _lower_cap(overflow, cap, prompt)
    # With no numbers, a shorter prompt is likelier to help than a lower cap.
    is_ample = bool(
        lower_cap and overflow.context and lower_cap >= _kept_for_the_reply(cap, overflow.context)
    )
    if lower_cap and (is_ample or not can_shorten):
        lesson["most_output"] = lower_cap
    elif can_shorten:
        lesson["most_size"] = int(prompt.size * _share_that_fits(overflow, cap))
    else:
        return None
    return lesson


def _lower_cap(overflow: Overflow, cap: int, prompt: Measure) -> int | None:
    """A lower output cap with which the same prompt may fit, if there is a useful one."""
    if overflow.context and overflow.prompt:
        lower = overflow.context - overflow.prompt - _EXACT_MARGIN_TOKENS
    elif overflow.context and prompt.likely_tokens + _LEAST_USEFUL_CAP <= overflow.context:
        left = overflow.context - prompt.likely_tokens
        lower = left if left < cap else cap // 2
    elif overflow.blames_the_cap:
        lower = cap // 2
    else:
        return None
    return lower if _LEAST_USEFUL_CAP <= lower < cap else None


def _share_that_fits(overflow: Overflow, cap: int) -> float:
    if not (overflow.context and overflow.prompt):
        return _KEPT_AFTER_REFUSAL
    for_the_prompt = overflow.context - _kept_for_the_reply(cap, overflow.context)
    return min(for_the_prompt / overflow.prompt, _KEPT_AFTER_REFUSAL)


def _kept_for_the_reply(wanted: int, context: int) -> int:
    return max(1, min(wanted, context // _CONTEXT_PARTS))


def _lowest(first: int | None, second: int | None) -> int | None:
    if first is None or second is None:
        return second if first is None else first
    return min(first, second)
