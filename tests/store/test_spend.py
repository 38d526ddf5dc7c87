"""The totals of spend: what is added to them, on which day, and when they go."""

from dataclasses import replace
from datetime import timedelta
from itertools import count

import pytest

from awp_celery import InvalidInput, StoreUnavailable
from awp_celery.runlog.events import Ending
from awp_celery.spend import group_names, report
from awp_celery.store.journal import Quote
from awp_celery.store.store import Store
from tests.store.support import RUN, Bench, now_ms, pass_time

DAY = 86_400
# These make a token cost two micro-dollars.
PRICES = {"input_price": 2_000_000, "output_price": 2_000_000}
_numbers = count()


@pytest.fixture
def bench(server):
    return Bench(server)


def charge(bench, lease, spent, model="model", **details):
    call = f"{lease.step}|{next(_numbers)}"
    bench.store.journal.begin_call(lease, call, Quote(model, 100, 400, 50), 0)
    bench.store.journal.finish_call(lease, call, {}, spent, details)


def column(bench, field, by="model", **period):
    return {row[by]: row[field] for row in report(bench.store.spend, [by], **period)}


def test_a_call_counts_once_though_every_script_is_repeated(bench):
    (lease,) = bench.start("a")
    bench.repeats = 2
    bench.begin(lease, **PRICES)
    bench.finish(lease, {"tokens": 300, "micro_usd": 600})
    bench.finish(lease, {"tokens": 300, "micro_usd": 600})
    charge(bench, lease, {}, "refused")
    assert report(bench.store.spend, group_names("workflow, tenant,model")) == [
        {
            "workflow": "flow",
            "tenant": None,
            "model": "model",
            "tokens": 300,
            "cost_usd": 0.0006,
            "estimated_tokens": 0,
            "estimated_cost_usd": 0,
            "unpriced_tokens": 0,
            "calls": 1,
        }
    ]


@pytest.mark.parametrize("cancelled", [False, True])
def test_a_call_whose_worker_is_lost_counts_as_estimated(bench, cancelled):
    (lease,) = bench.start("a")
    bench.begin(lease, **PRICES)
    if cancelled:
        bench.store.log.cancel(RUN, Ending("cancelled"))
    bench.sweep_for(round(3 * bench.settings.lease_seconds))
    (row,) = report(bench.store.spend, ["model"])
    assert (row["calls"], row["tokens"], row["estimated_tokens"]) == (1, 500, 500)
    assert row["cost_usd"] == row["estimated_cost_usd"] == 0.001


def test_an_executors_tokens_and_dollars_are_estimated_apart(bench):
    (lease,) = bench.start("a")
    charge(bench, lease, {"tokens": 10, "micro_usd": 20}, "no tokens", estimated=True)
    charge(bench, lease, {"tokens": 10, "micro_usd": 20}, "no dollars", cost_estimated=True)
    assert column(bench, "estimated_tokens") == {"no tokens": 10, "no dollars": 0}
    assert column(bench, "estimated_cost_usd") == {"no tokens": 0, "no dollars": 0.00002}


def test_a_cost_with_no_price_is_unknown_and_a_free_one_is_zero(bench):
    (lease,) = bench.start("a")
    charge(bench, lease, {"tokens": 7}, "unpriced")
    charge(bench, lease, {"tokens": 5, "micro_usd": 0}, "free")
    charge(bench, lease, {"tokens": 1, "micro_usd": 3_000_000}, "dear")
    assert list(column(bench, "cost_usd").items()) == [("dear", 3), ("unpriced", None), ("free", 0)]
    (row,) = report(bench.store.spend, ["workflow"])
    assert (row["tokens"], row["unpriced_tokens"], row["cost_usd"]) == (13, 7, 3)


def test_large_sums_keep_every_digit(bench):
    (lease,) = bench.start("a")
    for tokens in (4 * 10**15, 4 * 10**15, 1):
        charge(bench, lease, {"tokens": tokens})
    assert column(bench, "tokens") == {"model": 8 * 10**15 + 1}


def test_names_are_kept_as_given_but_bounded_in_length_and_number(server, bench):
    (lease,) = bench.start("a")
    odd = ['a|b "c"\\/\n\0', "模型 🙂", "models||flow", ""]
    numbered = [f"model-{number}" for number in range(100)]
    for model in [*odd, "長" * 100, *numbered, odd[0]]:
        charge(bench, lease, {"tokens": 1}, model)
    kept = dict.fromkeys([*odd, "長" * 66 + "...", *numbered[:95]], 1)
    assert column(bench, "tokens") == kept | {odd[0]: 2, "(other)": 5}

    other = Bench(server, "run-2")
    other.run_id = "run-3"
    other.store.log.create(other.run_id, replace(other.spec, tenant="acme"))
    charge(other, *other.start("a"), {"tokens": 1}, "its own")
    assert column(bench, "tokens")["its own"] == 1


def test_a_call_counts_on_the_utc_day_on_which_it_began(server, bench):
    pass_time(server, DAY - now_ms(server) / 1000 % DAY - 1)
    (lease,) = bench.start("a")
    bench.begin(lease)
    pass_time(server, 2)
    bench.finish(lease, {"tokens": 1})
    charge(bench, lease, {"tokens": 20})

    both = [("2030-03-17", 1), ("2030-03-18", 20)]
    for period, expected in [
        ({}, both),
        ({"since": "2d"}, both),
        ({"since": "999999999d"}, both),
        ({"since": "1d"}, both[1:]),
        ({"since": "2030-03-18"}, both[1:]),
        ({"until": "2030-03-17"}, both[:1]),
        ({"since": "2030-03-19"}, []),
    ]:
        assert list(column(bench, "tokens", "day", **period).items()) == expected, period


@pytest.mark.parametrize(
    ("period", "said"),
    [
        ({"since": "0d"}, "such as 7d"),
        ({"since": "last week"}, "such as 2030-03-17"),
        ({"since": "2030-02-30"}, "`since` cannot be"),
        ({"until": "7d"}, "YYYY-MM-DD"),
        ({"since": "2030-03-02", "until": "2030-03-01"}, "after its end"),
    ],
)
def test_a_bad_period_is_explained(bench, period, said):
    with pytest.raises(InvalidInput, match=said):
        report(bench.store.spend, ["day"], **period)


def test_a_day_goes_after_the_retention(server, bench):
    charge(bench, *bench.start("a"), {"tokens": 1})
    pass_time(server, bench.settings.spend_retention_days * DAY)
    bench.store.due.sweep()
    today, days = bench.store.spend.calendar()
    assert days == [today - timedelta(days=bench.settings.spend_retention_days)]
    pass_time(server, DAY)
    bench.store.due.sweep()
    assert not server.redis.keys("awp:spend*")


def test_a_full_redis_takes_a_call_whole_or_not_at_all_and_can_be_read(server, bench):
    (lease,) = bench.start("a")
    charge(bench, lease, {"tokens": 1})
    bench.begin(lease)
    # The test's clock writes a key, so this store goes by the real one.
    bench.store = Store(bench.settings, bench.published.extend, patient=False)
    server.redis.config_set("maxmemory", 1)
    try:
        with pytest.raises(StoreUnavailable, match="is full"):
            bench.finish(lease, {"tokens": 20})
        assert column(bench, "tokens") == {"model": 1}
    finally:
        server.redis.config_set("maxmemory", 0)
    bench.finish(lease, {"tokens": 20})
    assert column(bench, "tokens") == {"model": 21}
