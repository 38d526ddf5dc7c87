"""The fleet's view of a provider, on a clock that the test moves."""

from dataclasses import replace
from itertools import count, pairwise

import pytest

from awp_celery.store.journal import GaveUp, Reserved, Staying
from awp_celery.store.leases import LeaseGone
from awp_celery.store.throttles import CallTerms, Health, Limiter
from tests.store.support import Bench, now_ms, pass_time, quote

PROVIDER = Limiter("provider", "wait")
UP = Health("address", "provider", "up")
DOWN = replace(UP, state="unavailable", cause="It answers 503.", first_probe_ms=1000)


class Fleet:
    """The steps of one run, which all call one provider."""

    def __init__(self, server, repeats, steps):
        self.bench = Bench(server)
        self.steps = steps
        self._numbers = count()
        self._calls = {}
        self.leases = dict(zip(steps, self.bench.start(*steps), strict=True))
        self.bench.repeats = repeats

    def begin(self, step, **terms):
        """The answer to a new model call, or False if the step was parked."""
        call = self._calls[step] = f"{step}|{next(self._numbers)}"
        terms = CallTerms(**{"patience_ms": 900_000, **terms})
        try:
            return self.bench.store.journal.begin_call(self.leases[step], call, quote(), 0, [PROVIDER], terms)
        except LeaseGone:
            return False

    def finish(self, step, health):
        details = {} if health.state == "up" else {"error": "server_error"}
        return self.bench.store.journal.finish_call(
            self.leases[step], self._calls[step], {}, {}, details, health
        )

    def next_woken(self):
        """The step that is woken next, and when, in seconds."""
        while True:
            wait_ms = self.bench.store.due.sweep().next_seconds * 1000
            for step in self.steps:
                if lease := self.bench.claim(step):
                    self.leases[step] = lease
                    return step, now_ms(self.bench.server) / 1000
            self.bench.store.leases.renew(self.leases.values())
            pass_time(self.bench.server, min(wait_ms, 1000) / 1000)


@pytest.fixture(params=[1, 2], ids=["once", "every script twice"])
def fleet(server, request):
    return Fleet(server, request.param, "abc")


def go_down(fleet, health=DOWN):
    assert fleet.begin("a")
    verdict = fleet.finish("a", health)
    assert verdict["outage"] and not any(map(fleet.begin, "abc"))
    return verdict["at"] / 1000


def test_probes_take_turns_and_double_up_to_five_seconds(fleet):
    steps, times = "", [go_down(fleet)]
    for _ in range(5):
        step, at = fleet.next_woken()
        assert isinstance(fleet.begin(step), Reserved)
        fleet.finish(step, DOWN)
        assert not fleet.begin(step)
        steps, times = steps + step, [*times, at]

    assert steps == "abcab"
    assert [round(later - earlier) for earlier, later in pairwise(times)] == [1, 2, 4, 5, 5]


def test_after_one_answer_the_rest_go_on_spread_out(fleet):
    go_down(fleet)
    step, back_at = fleet.next_woken()
    fleet.begin(step)
    fleet.finish(step, UP)

    (second, second_at), (third, third_at) = fleet.next_woken(), fleet.next_woken()
    assert (second, third) == ("b", "c")
    assert second_at < third_at and 0.1 <= third_at - back_at < 0.3


def test_no_probe_is_sent_before_a_named_wait_has_passed(fleet):
    down_at = go_down(fleet, replace(DOWN, named_ms=90_000, throttled=True))

    assert 90 <= fleet.next_woken()[1] - down_at < 91


def test_an_answer_to_a_call_from_before_the_outage_does_not_end_it(fleet):
    assert fleet.begin("b") and fleet.begin("a")
    fleet.finish("a", DOWN)
    fleet.finish("b", UP)

    assert not fleet.begin("c")


def test_an_error_is_the_requests_own_once_another_was_answered_after_it(fleet):
    assert fleet.begin("a")
    cursed = replace(DOWN, failing_since=fleet.finish("a", DOWN)["at"])
    pass_time(fleet.bench.server, 1)
    assert fleet.begin("b")
    fleet.finish("b", UP)
    pass_time(fleet.bench.server, 1)
    assert fleet.begin("a")

    assert not fleet.finish("a", cursed)["outage"]
    pass_time(fleet.bench.server, 0.2)
    assert fleet.begin("c")


def test_a_step_gives_up_when_its_own_patience_ends(server):
    fleet = Fleet(server, 1, "ab")
    assert fleet.begin("a")
    fleet.finish("a", replace(DOWN, first_probe_ms=5000))
    assert not fleet.begin("a", patience_ms=3000)

    assert fleet.next_woken()[0] == "a"
    assert fleet.begin("a", patience_ms=3000) == GaveUp("It answers 503.", 0)
    assert not fleet.begin("b", patience_ms=3000)


def test_a_step_that_stays_keeps_its_lease_and_its_log_tells_of_the_wait(fleet):
    assert fleet.begin("a")
    fleet.finish("a", DOWN)
    assert [fleet.begin("b", stays=True) for _ in range(3)] == [Staying()] * 3
    pass_time(fleet.bench.server, 1)

    assert isinstance(fleet.begin("b", stays=True), Reserved)
    kinds = [event.kind for event in fleet.bench.events() if event.data.get("step") == "b"]
    assert kinds == ["step.started", "step.waiting", "step.started"]


CUT = replace(DOWN, is_blip=True, is_cut=True)
PROMPT = {"tokens": 100}


class Runs:
    """Runs with one step each, under caps of their own."""

    def __init__(self, server, **caps):
        self.server = server
        self._numbers = count()
        self.benches = {name: Bench(server, run_id=name, tokens=cap) for name, cap in caps.items()}
        self.leases = {name: bench.start("step")[0] for name, bench in self.benches.items()}

    def send(self, name):
        """The call's id, or None if the step was parked."""
        call = f"step|{next(self._numbers)}"
        journal = self.benches[name].store.journal
        try:
            journal.begin_call(
                self.leases[name], call, quote(), 0, [PROVIDER], CallTerms(patience_ms=900_000)
            )
        except LeaseGone:
            return None
        return call

    def fail(self, name, call, health=CUT):
        journal = self.benches[name].store.journal
        journal.finish_call(self.leases[name], call, {}, PROMPT, {"error": "connection"}, health)

    def next_prober(self):
        while True:
            for name, bench in self.benches.items():
                bench.store.due.sweep()
                if lease := bench.claim("step"):
                    self.leases[name] = lease
                    return name
            pass_time(self.server, 0.5)

    def probe(self, times, health=CUT):
        probers = []
        for _ in range(times):
            name = self.next_prober()
            self.fail(name, self.send(name), health)
            assert not self.send(name)
            probers.append(name)
        return probers

    def charged(self):
        return {
            name: bench.store.ledger.balances(name)["tokens"].committed
            for name, bench in self.benches.items()
        }


@pytest.mark.parametrize(
    ("health", "second_pays"), [(CUT, 100), (replace(CUT, is_cut=False), 0)], ids=["cut", "error"]
)
def test_each_tree_pays_for_one_cut_in_an_outage_and_only_the_first_for_an_error(server, health, second_pays):
    runs = Runs(server, first=100_000, second=100_000)
    runs.fail("first", runs.send("first"), health)
    assert not runs.send("first") and not runs.send("second")

    assert sorted(runs.probe(6, health)) == ["first"] * 3 + ["second"] * 3
    assert runs.charged() == {"first": 100, "second": second_pays}


def test_cuts_of_calls_in_flight_are_each_charged(server):
    runs = Runs(server, only=100_000)
    for call in [runs.send("only") for _ in range(3)]:
        runs.fail("only", call)

    assert runs.charged() == {"only": 300}


def test_probes_that_are_not_charged_fall_to_the_run_that_is_furthest_from_its_cap(server):
    runs = Runs(server, tight=2_000, roomy=10_000_000)
    runs.fail("tight", runs.send("tight"))
    assert not runs.send("tight") and not runs.send("roomy")

    assert runs.probe(8) == ["roomy"] * 8
