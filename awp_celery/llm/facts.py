"""What sets one model apart from another. The rest of the code reads these facts and never tests a model's name."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from typing import Literal

from awp_celery.llm.types import Wire

# How long before a model's last day its users are warned.
NOTICE = timedelta(days=90)


@dataclass(frozen=True, slots=True)
class PictureCost:
    """A bound on the tokens of a picture: `base`, and so many for each square of its pixels, up to `most`.

    The defaults cover today's hosted models and the usual open ones.
    """

    base: int = 1700
    square_pixels: int = 16
    per_square: float = 1
    most: int = 36_100

    def most_tokens(self, pixels: Sequence[int] | None) -> int:
        """The bound for a picture of this width and height. Where they are not known, it is the largest."""
        if pixels is None:
            return self.most
        across, down = (math.ceil(side / self.square_pixels) for side in pixels)
        return min(self.most, self.base + math.ceil(across * down * self.per_square))


@dataclass(frozen=True, slots=True, kw_only=True)
class ModelFacts:
    """One model's facts. The defaults describe a model of which nothing is known."""

    # The wire on which its maker serves it best. With None, its provider's usual wire is used.
    wire: Wire | None = None
    # The most tokens of a prompt and its reply together, and of a reply alone.
    context: int | None = None
    output_limit: int | None = None
    # Whether it spends output tokens on thinking. With None that is not known.
    thinks: Literal["by_default", "when_asked", "never"] | None = None

    # It takes `temperature` and `top_p`.
    takes_sampling: bool = True
    # The reasoning efforts that it takes, from least to most. With None, any effort is sent as it was given. If the
    # tuple is empty, it takes no effort at all.
    efforts: tuple[str, ...] | None = None
    # It can be held to a JSON Schema while it writes.
    takes_schema: bool = True
    # It can be made to call a tool.
    takes_forced_tool: bool = True
    # It caches a prompt only if the request asks for that, and bills more for writing one.
    caches_when_asked: bool = False
    picture_cost: PictureCost = PictureCost()

    # The last day on which it is served, and the model to use after that.
    last_day: date | None = None
    successor: str | None = None


def retirement_warning(model: str, facts: ModelFacts, today: date) -> str | None:
    """A warning that the model is shut down or soon will be, or None if it stays in service."""
    found = retirement(model, facts, today)
    return " ".join(found) if found else None


def retirement(model: str, facts: ModelFacts, today: date) -> tuple[str, str] | None:
    """That warning as its cause and its remedy."""
    if facts.last_day is None or today + NOTICE < facts.last_day:
        return None
    verb = "was" if facts.last_day < today else "will be"
    replacement = repr(_spelt_like(model, facts.successor)) if facts.successor else "another model"
    return (
        f"Model {model!r} {verb} shut down by its maker on {facts.last_day}.",
        f"Unless your provider serves it for longer, use {replacement}.",
    )


def _spelt_like(model: str, successor: str) -> str:
    """The successor's name at the host or endpoint that `model` names."""
    host = model.rpartition("/")[0]
    if not host or "/" in successor:
        return successor
    if host == "anthropic":  # OpenRouter writes Claude's versions with a dot.
        successor = re.sub(r"(?<=\d)-(?=\d$)", ".", successor)
    return f"{host}/{successor}"
