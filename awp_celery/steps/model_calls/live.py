"""Decides what a run's watchers may see of the text that a model is writing."""

import json
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from awp_celery.engine.graph.shape import state_names
from awp_celery.runlog.kinds import Sees
from awp_celery.runlog.privacy import MASK
from awp_celery.steps.attempt import Attempt
from awp_celery.store.live_sending import LiveCall


class ArrivingText:
    """The text of one try. The call's thread only adds to it. It is masked by another, and only if it is watched."""

    def __init__(self, secrets: Callable[[], Sequence[str]]) -> None:
        """`secrets` gives the texts to mask, the longest first."""
        self._secrets = secrets
        self._arrived: deque[str] = deque()
        self._held_back = ""
        # Is set once the reply has been recorded, unless another try is to take its place.
        self.stands = False
        # Is set if somebody was watching when the try was recorded, however lately they had come.
        self.is_watched = False

    def note_watched(self) -> None:
        self.is_watched = True

    def add(self, text: str) -> None:
        self._arrived.append(text)

    def take(self, is_whole: bool) -> str:
        """The new text, masked. Until the reply is whole, an ending that may turn out to be a secret is held back."""
        arrived = [self._arrived.popleft() for _ in range(len(self._arrived))]
        if not (arrived or is_whole):
            return ""
        text = _with_pairs_joined("".join([self._held_back, *arrived]))
        secrets = self._secrets()
        cut = len(text) if is_whole else _safe_length(text, secrets)
        shown, self._held_back = text[:cut], text[cut:]
        for secret in secrets:
            shown = shown.replace(secret, MASK)
        return _with_pairs_joined(shown, errors="replace")


@contextmanager
def shown_live(attempt: Attempt, call_id: str, watch: str | None) -> Iterator[ArrivingText]:
    """Show a try's text to whoever watches while the block lasts, and then tell them whether it stands."""
    secrets = attempt.known_secrets
    arriving = ArrivingText(
        lambda: sorted([*secrets.masked_values, *attempt.private_values], key=len, reverse=True)
    )
    if _handles_private_fields(attempt):
        yield arriving
        return
    call = LiveCall(
        lease=attempt.lease, name=attempt.spec.name, call=call_id, take_text=arriving.take, watch=watch
    )
    attempt.store.open_live(call)
    try:
        yield arriving
    finally:
        attempt.store.close_live(
            call, "end" if arriving.stands else "restart", is_watched=arriving.is_watched
        )


def _handles_private_fields(attempt: Attempt) -> bool:
    """Whether the step may see or make a private field. Half a reply has no fields by which to mask it."""
    rules = attempt.run.private
    if not rules:
        return False
    if attempt.spec.node is None or attempt.kind.sees is Sees.PRIVATE_STATE:
        return True
    # A rule that does not begin with the entry of another node could apply to this step's result.
    others = set(state_names(attempt.workflow).values()).difference(attempt.result_names)
    if any(rule.partition(".")[0] not in others for rule in rules):
        return True
    if attempt.privacy.hidden(attempt.state) != attempt.state:
        return True
    # A private value may have reached the step under another name, as the item of a fan-out does.
    given = json.dumps([attempt.state, dict(attempt.spec.input)], default=str)
    return any(value in given for value in attempt.private_values)


def _safe_length(text: str, secrets: Sequence[str]) -> int:
    """How much of the text can be masked and shown now, whatever follows it."""
    cut = len(text)
    if "\ud800" <= text[-1:] <= "\udbff":  # This is the first half of a character.
        cut -= 1
    # Secrets may overlap, so holding one back can put the cut inside another.
    while (earlier := min((_start_across(text, cut, secret) for secret in secrets), default=cut)) < cut:
        cut = earlier
    return cut


def _start_across(text: str, cut: int, secret: str) -> int:
    """The first place before `cut` at which the secret may start and reach past it, or else `cut`."""
    start = text.find(secret[0], max(0, cut - len(secret) + 1), cut)
    while start >= 0:
        if secret.startswith(text[start:cut]) and _may_follow(text, cut, secret[cut - start :]):
            return start
        start = text.find(secret[0], start + 1, cut)
    return cut


def _may_follow(text: str, cut: int, rest: str) -> bool:
    following = text[cut : cut + len(rest)]
    return rest.startswith(following) or "\ud800" <= following[-1:] <= "\udbff"


def _with_pairs_joined(text: str, errors: str = "surrogatepass") -> str:
    """A server may send the halves of a surrogate pair in two events. With "replace", a lone half becomes U+FFFD."""
    return text.encode("utf-16-le", "surrogatepass").decode("utf-16-le", errors)
