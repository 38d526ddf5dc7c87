"""A model call's reservation: waiting for budget, a lowered output cap, refusal, and what is charged."""

import threading
from types import SimpleNamespace

import pytest
import redis
from fakeredis import TcpFakeServer

from awp_celery.runlog.events import Kind, Outcome
from awp_celery.store.journal import Recorded, Reserved, Unaffordable
from awp_celery.store.leases import LeaseGone
from tests.store.support import Bench


@pytest.fixture(params=["real", "fakeredis"])
def server(request, server):
    """Also on a second implementation, so that the ledger leans on no one server's habits."""
    if request.param == "real":
        yield server
        return
    with TcpFakeServer(("127.0.0.1", 0)) as fake:
        fake.daemon_threads = True
        threading.Thread(target=fake.serve_forever, args=[0.01], daemon=True).start()
        url = f"redis://127.0.0.1:{fake.server_address[1]}/0"
        with redis.Redis.from_url(url, protocol=2) as client:
            yield SimpleNamespace(url=url, redis=client)
        fake.shutdown()


def waits(bench, lease, **amounts):
    with pytest.raises(LeaseGone):
        bench.begin(lease, **amounts)
    assert bench.claim(lease.step) is None


def test_a_call_waits_then_lowers_its_cap_then_is_refused(server):
    bench = Bench(server, tokens=700)
    a, b, c = bench.start("a", "b", "c")
    assert bench.begin(a) == Reserved(400)
    waits(bench, b)
    waits(bench, c)
    bench.finish(a, {"tokens": 300})
    assert bench.sent() == ["b"]
    b = bench.claim("b")
    assert bench.begin(b) == Reserved(300)
    assert bench.balance() == (0, 400, 300)
    bench.finish(b, {"tokens": 300})
    assert bench.begin(bench.claim("c")) == Unaffordable("tokens", free=100, need=150)


def test_waiters_wake_oldest_first_as_far_as_the_budget_goes(server):
    bench = Bench(server, tokens=1200)
    first, *others = bench.start("first", "z", "y", "x")
    bench.begin(first, output_tokens=1000)
    for lease in others:
        waits(bench, lease)
    bench.finish(first, {"tokens": 150})
    assert bench.sent() == ["z", "y"]


@pytest.mark.parametrize(
    "leave",
    [
        lambda leases, lease: leases.settle(lease, Outcome("failed")),
        lambda leases, lease: leases.retry(lease, 60, Outcome("failed", "timeout", "late")),
        lambda leases, lease: leases.wait(lease, 60, "rate_limit", "later", 0),
        lambda leases, lease: leases.abandon(lease),
    ],
)
def test_a_call_left_in_flight_is_charged_in_full_and_waiters_wake(server, leave):
    bench = Bench(server, tokens=700)
    a, b = bench.start("a", "b")
    bench.begin(a)
    waits(bench, b)
    leave(bench.store.leases, a)
    assert bench.balance() == (200, 0, 500)
    assert bench.events(Kind.MODEL_CALLED)[0].data["estimated"]
    assert "b" in bench.sent()


def test_dollars_lower_the_cap_and_refuse(server):
    bench, prices = Bench(server, micro_usd=1000), {"input_price": 1_000_000, "output_price": 4_000_000}
    [a] = bench.start("a")
    assert bench.begin(a, **prices) == Reserved(225)
    bench.finish(a, {"tokens": 300, "micro_usd": 900})
    assert bench.begin(a, "next", **prices) == Unaffordable("micro_usd", free=100, need=300)


def test_a_bill_above_the_reservation_is_booked_and_reported(server):
    bench = Bench(server, tokens=600)
    [a] = bench.start("a")
    bench.begin(a)
    bench.finish(a, {"tokens": 900})
    assert bench.balance() == (-300, 0, 900)
    assert bench.events(Kind.MODEL_CALLED)[0].data["over_reservation"]


def test_a_recorded_call_is_answered_even_with_no_budget_left(server):
    bench, record = Bench(server, tokens=500), {"reply": "长" * 20_000}
    [a] = bench.start("a")
    bench.begin(a)
    bench.finish(a, None, record=record)
    bench.finish(a, {"tokens": 1}, record={"reply": "a later one"})
    bench.store.leases.abandon(a)
    assert bench.begin(bench.claim("a")) == Recorded(record)
    assert bench.balance() == (0, 0, 500)
