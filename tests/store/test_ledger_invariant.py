"""The ledger against an independent model, under repeated and reordered calls."""

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from awp_celery.store.journal import Recorded, Reserved, Unaffordable
from awp_celery.store.leases import LeaseGone
from tests.store.support import RUN, Bench
from tests.support.slow import quick_then_slow

RESOURCES = ("tokens", "micro_usd")
LEAST_OUTPUT = 10


def cost(call, output_tokens):
    millionths = call["input"] * call["input_price"] + output_tokens * call["output_price"]
    return {"tokens": call["input"] + output_tokens, "micro_usd": -(-millionths // 10**6)}


class Model:
    def __init__(self, caps):
        self.caps = caps
        self.held = {}
        self.spent = {}
        self.overbilled = dict.fromkeys(RESOURCES, 0)

    def balance(self, resource):
        reserved = sum(amounts[resource] for _, amounts in self.held.values())
        committed = sum(amounts.get(resource, 0) for amounts in self.spent.values())
        return self.caps[resource] - reserved - committed, reserved, committed

    def reserve(self, name, call):
        if name in self.spent:
            return "recorded"
        if name in self.held:
            return self.held[name][0]
        if any(self.balance(resource)[1] for resource in self._short(call, call["output"])):
            return "waits"
        for output in range(call["output"], LEAST_OUTPUT - 1, -1):
            if not self._short(call, output):
                self.held[name] = output, cost(call, output)
                return output
        return "refused"

    def close(self, name, spent):
        _, reserved = self.held.pop(name, (0, None))
        if reserved is None:
            self.spent.setdefault(name, {})
            return
        self.spent[name] = reserved if spent is None else spent
        for resource, amount in self.spent[name].items():
            self.overbilled[resource] += max(0, amount - reserved[resource])

    def _short(self, call, output):
        return [name for name, amount in cost(call, output).items() if amount > self.balance(name)[0]]


def reserve(bench, leases, name, call):
    try:
        answer = bench.begin(
            leases[name],
            input_tokens=call["input"],
            output_tokens=call["output"],
            least_output=LEAST_OUTPUT,
            input_price=call["input_price"],
            output_price=call["output_price"],
        )
    except LeaseGone:
        leases[name] = None
        return "waits"
    kinds = {Recorded: "recorded", Unaffordable: "refused"}
    return answer.output_tokens if isinstance(answer, Reserved) else kinds[type(answer)]


PRICES = st.sampled_from([0, 75_000, 1_000_001, 15_000_000])
CALLS = st.fixed_dictionaries(
    {
        "input": st.integers(1, 200),
        "output": st.integers(LEAST_OUTPUT, 200),
        "input_price": PRICES,
        "output_price": PRICES,
        "billed_percent": st.sampled_from([1, 50, 50, 100, 100, 150]),
    }
)
MOVES = st.tuples(
    st.sampled_from("abcdef"),
    st.sampled_from(["reserve"] * 5 + ["commit", "commit", "release", "estimate"]),
    st.integers(1, 3),
)


@pytest.mark.parametrize("examples", quick_then_slow([25, 150]))
def test_total_is_free_plus_reserved_plus_committed(server, examples):
    @settings(max_examples=examples, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
    @given(
        caps=st.fixed_dictionaries({"tokens": st.integers(0, 1500), "micro_usd": st.integers(0, 5000)}),
        calls=st.fixed_dictionaries(dict.fromkeys("abcdef", CALLS)),
        moves=st.lists(MOVES, min_size=15, max_size=40),
    )
    def holds(caps, calls, moves):
        check_each_move(server, caps, calls, moves)

    holds()


def check_each_move(server, caps, calls, moves):
    server.redis.flushall()
    bench, model = Bench(server, **caps), Model(caps)
    leases = dict(zip(calls, bench.start(*calls), strict=True))
    for name, move, bench.repeats in moves:
        leases[name], call = leases[name] or bench.claim(name), calls[name]
        if leases[name] is None:
            woken = {message.step for message in bench.published}
            assert model.held or woken, "a step waits, and nothing will wake it"
        elif move == "reserve":
            assert reserve(bench, leases, name, call) == model.reserve(name, call)
        else:
            reserved = model.held.get(name, (0, cost(call, 0)))[1]
            billed = {
                resource: amount * call["billed_percent"] // 100 for resource, amount in reserved.items()
            }
            spent = {"commit": billed, "release": {}, "estimate": None}[move]
            bench.finish(leases[name], spent)
            model.close(name, spent)
        for resource in RESOURCES:
            assert bench.balance(resource) == model.balance(resource)
            assert bench.store.ledger.balances(RUN)[resource].total == caps[resource]
            assert bench.balance(resource)[0] >= -model.overbilled[resource]
    bench.store.close()
