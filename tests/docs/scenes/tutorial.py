"""The tutorial starts a scripted model of its own, which prints each call."""

import re

script = []


def check(model, terminal):
    calls = re.findall(r"model: the (writer|editor) calls", terminal.output)
    first_run = capped_and_retried = ["writer", "editor"]
    killed = ["writer", "editor", "editor"]
    one_at_a_time = [*first_run, *capped_and_retried, *killed]

    assert calls[: len(one_at_a_time)] == one_at_a_time
    assert sorted(calls[len(one_at_a_time) :]) == ["editor"] * 3 + ["writer"] * 3
    assert model.calls == []
