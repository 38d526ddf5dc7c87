"""What the steps of a delegation loop are given when they are scheduled. These shapes are stored."""

from typing import TypedDict


class ManagerInput(TypedDict, total=False):
    briefing: str
    compressed: bool


class Envelope(TypedDict, total=False):
    """What a manager asks of one delegate."""


class RepairInput(Envelope, total=False):
    most_tokens: int


class ReviewInput(TypedDict, total=False):
    """What a critic or a validator is shown of one delegate's result."""


class GatesInput(TypedDict, total=False):
    """The answer that the completion gates check."""


class CurateInput(TypedDict):
    antipatterns: list[str]
