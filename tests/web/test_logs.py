import threading
from concurrent.futures import ThreadPoolExecutor

from awp_celery.runlog.events import Outcome
from awp_celery.web.logs import Logs
from tests.store.support import RUN, Bench, roll_back, snapshot


def test_an_update_reads_only_what_is_new_unless_redis_was_rolled_back(server):
    bench = Bench(server)
    logs = Logs(bench.store.log)

    def update():
        with logs.reading() as read:
            return list(read(RUN).masked)

    bench.start("a")
    first, saved = update(), snapshot(server)
    bench.start("lost")
    assert update()[0] is first[0]
    assert update() == bench.events()
    roll_back(server, saved)
    bench.start("b", "c")
    assert update() == bench.events()


def test_a_private_value_that_comes_later_is_masked_in_earlier_events(server):
    bench = Bench(server)
    logs = Logs(bench.store.log)
    teller, vault = bench.start("teller", "vault")
    shown = []
    for lease, outcome in (
        (teller, Outcome("complete", output={"note": "Try 4711-0815."})),
        (vault, Outcome("complete", output={"pin": "4711-0815"}, private=["vault.pin"])),
    ):
        bench.store.leases.settle(lease, outcome)
        with logs.reading() as read:
            shown.append("4711-0815" in str(read(RUN).masked))

    assert shown == [True, False]


def test_two_requests_at_once_share_one_reading_of_a_log(server):
    bench = Bench(server)
    logs = Logs(bench.store.log)
    bench.start("a")
    is_asking = threading.Event()

    def second_request():
        with logs.reading() as read:
            is_asking.set()
            return read(RUN)

    with ThreadPoolExecutor() as pool:
        with logs.reading() as read:
            first = read(RUN)
            second = pool.submit(second_request)
            is_asking.wait()
        assert second.result() is first
