"""Reads the numbers in a provider's complaint that a request is too long.

No two servers word it alike, and few have fields for it. A number that no pattern finds is simply not known.
"""

import re
from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from awp_celery.llm.types import ErrorKind

_NUMBER = r"[`'\"]?(\d[\d,]*)"
# In each of these patterns, `#` stands for the number that is wanted.
_CONTEXT = (
    r"max(?:imum)? (?:context|model|prompt) length (?:is|of|is only) #",
    r"context (?:size|window|length|limit) (?:is only |is |of |\()#",
    r"max_model_len[a-z_=]*=#",
    r"with # maximum context length",
    r"tokens > # maximum",
    r"context limit: \d+ \+ \d+ > #",
    r"maximum number of tokens allowed \(?#",
    r"`max_new_tokens` must be <= #",
    # Groq refuses for good a request whose prompt and output cap pass the account's tokens for a minute.
    r"request too large.*limit #, requested",
)
# vLLM also says "at least N input tokens", which is no count of the prompt.
_PROMPT = (
    r"\(# in (?:the|your) (?:messages|prompt)",
    r"(?:request has|prompt contains|you passed) # (?:input )?tokens",
    r"messages resulted in # tokens",
    r"prompt is too long: # tokens",
    r"context limit: # \+",
    r"request \(# tokens\)",
    r"input token count \(#\)",
    r"given: # `inputs` tokens",
)
_OUTPUT_LIMIT = (
    r"supports at most # (?:completion|output) tokens",
    r"max_tokens: \d+ > #",
    r"max_(?:completion_|output_)?tokens.{0,40}?between 1 and #",
    # OpenRouter refuses a cap that the account's credit could not pay for.
    r"fewer max_tokens.*can only afford #",
    r"range of max_tokens (?:is|should be) \[1, ?#",
    r"max_(?:completion_|output_)?tokens.{0,80}?(?:less than or equal to|at most|<=|limit of) #",
)
_NAMES_THE_CAP = r"max_\w*tokens|(?:completion|output) tokens"
_BLAMES_THE_CAP = r"max_\w*tokens|completion|\boutput\b"


@dataclass(frozen=True, slots=True)
class Overflow:
    """What a provider said of a request that did not fit. Each number is in tokens, and None if it was not given."""

    context: int | None = None
    prompt: int | None = None
    output_limit: int | None = None
    # The prompt and the cap together were too long. Otherwise the cap alone was refused.
    is_about_context: bool = True
    # It speaks of the output cap, so a lower one may fit.
    blames_the_cap: bool = False


def read_overflow(kind: "ErrorKind", said: str) -> Overflow | None:
    """Read what a provider said with an error of this kind, or give None if it is not about the request's length."""
    if kind == "context_too_long":
        blames_the_cap = re.search(_BLAMES_THE_CAP, said, re.IGNORECASE) is not None
        return Overflow(_number_in(said, _CONTEXT), _number_in(said, _PROMPT), blames_the_cap=blames_the_cap)
    if kind in ("bad_request", "no_credit") and re.search(_NAMES_THE_CAP, said, re.IGNORECASE):
        return Overflow(output_limit=_number_in(said, _OUTPUT_LIMIT), is_about_context=False)
    return None


def _number_in(said: str, patterns: tuple[str, ...]) -> int | None:
    for pattern in patterns:
        if found := re.search(pattern.replace("#", _NUMBER), said, re.IGNORECASE):
            return int(found[1].replace(",", "")) or None
    return None
