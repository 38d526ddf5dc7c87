"""Finds the calls of a run that were bought twice, from the scripted model's own record.

A reply counts as recorded if its mark is in what Redis holds of the run, or in a later prompt.
"""

from collections import Counter, defaultdict

from tests.chaos.calls import caller_in, caller_of, marks, replies_before

# By caller: those whose results it is shown. A `retry` that runs one of them again outdates its input.
_SHOWN = {
    "left": ("top", "before"),
    "middle": ("top", "before"),
    "right": ("top", "before"),
    "top": ("before",),
    "bottom": ("left", "right"),
    "after": ("talker", "cashier", "sibling", "pause", "inner"),
    "join": ("each",),
}


def count_repeats(calls, replies, stored, logs):
    """`stored` is the text of the run's journals, and `logs` has the events of each run of its tree."""
    recorded = marks(stored).union(*(marks(call.text) for call in calls))
    history = _History(logs)
    figures = Counter()
    # By caller and place in its conversation: the latest call there whose reply was recorded, and the latest.
    bought, latest = {}, {}
    last_reply_of = {}
    for call in calls:
        caller = caller_of(call)
        place = (caller, replies_before(call))
        if earlier := bought.get(place):
            if last_reply_of[caller].is_prose and history.failed_on_its_answer(caller, earlier, call):
                figures["afresh"] += 1
            elif history.was_outdated(caller, earlier, call):
                figures["outdated"] += 1
            elif _was_cut_off(earlier) and call.max_tokens > earlier.max_tokens:
                figures["cut_off"] += 1
            else:
                figures["repeated"] += 1
        if (previous := latest.get(place)) in replies and replies[previous].mark not in recorded:
            figures["resent"] += 1
        latest[place] = call
        if call in replies and replies[call].mark in recorded:
            bought[place], last_reply_of[caller] = call, replies[call]
    return figures


def _was_cut_off(call):
    """A manager's decision did not fit in what was left of the budget. Other capped callers fill theirs."""
    return caller_of(call).startswith("turn-") and call.output_tokens == call.max_tokens


class _History:
    """What the logs say happened to each caller's step, and when."""

    def __init__(self, logs):
        self._scheduled_at = defaultdict(list)
        self._refused_at = defaultdict(list)
        for events in logs:
            callers = {}
            for event in events:
                seconds = event.at.timestamp()
                if event.kind == "step.scheduled":
                    spec = event.data["spec"]
                    callers[spec["id"]] = caller_in(spec)
                    self._scheduled_at[_group_of(spec)].append(seconds)
                elif event.data.get("reason") == "invalid_output" and event.data.get("step") in callers:
                    self._refused_at[callers[event.data["step"]]].append(seconds)

    def failed_on_its_answer(self, caller, earlier, later):
        return _any_between(self._refused_at[caller], earlier, later)

    def was_outdated(self, caller, earlier, later):
        if caller.startswith("turn-"):
            shown = [f"workers of turn-{int(caller.removeprefix('turn-')) - 1}"]
        else:
            shown = _SHOWN.get(caller, ())
        return any(_any_between(self._scheduled_at[name], earlier, later) for name in shown)


def _group_of(spec):
    if spec["kind"] == "worker":
        return f"workers of {spec['id'].partition('/')[0]}"
    return spec.get("node")


def _any_between(times, earlier, later):
    """Redis and the scripted model read the same clock."""
    return any(earlier.received_at <= each <= later.received_at for each in times)
