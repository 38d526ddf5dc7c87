"""Each pool, flag and remote control command of Celery's either works or is refused."""

import pytest

from awp_celery import InvalidInput
from awp_celery.fleet.celery_app import flags
from tests.faults.support import SHORT, PoolFleet, graph
from tests.support.processes import until

BURST = graph({f"node{number}": [] for number in range(4)} | {"last": ["node0"]})


@pytest.fixture
def bare(tmp_path):
    with PoolFleet(tmp_path, "threads", **SHORT) as fleet:
        yield fleet


def answer_to(fleet, command, **arguments):
    control = fleet.client._link.dispatcher._app.control
    [reply] = control.broadcast(command, arguments, reply=True, limit=1, timeout=60)
    [answer] = reply.values()
    return answer


@pytest.mark.parametrize("line", ["-P gevent", "-Pgevent", "--pool gevent", "-P solo -c 2 --pool=gevent"])
def test_a_green_pool_is_found_in_each_spelling(line):
    with pytest.raises(InvalidInput, match="--pool threads"):
        flags.check(flags.Choices(flags.pool_named_in(line.split())))


def test_our_command_refuses_a_pool_whose_library_is_missing(bare):
    done = bare.command("worker", "--pool", "eventlet")
    assert (done.returncode, "--pool threads" in done.stderr, "Traceback" in done.stderr) == (2, True, False)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("line", "remedy"),
    [
        ("--autoscale 8,2", "--pool prefork"),
        ("--time-limit 5", "AWP_STEP_TIMEOUT_SECONDS"),
        ("--soft-time-limit 5", "AWP_STEP_TIMEOUT_SECONDS"),
        ("--max-tasks-per-child 5", "--pool prefork"),
        ("-P solo --max-memory-per-child 5", "--pool prefork"),
        ("-P prefork --pool-start-method spawn", "--pool-start-method fork"),
    ],
)
def test_a_flag_that_cannot_be_served_ends_the_worker(bare, line, remedy):
    worker = bare.add_worker(*line.split())
    until(lambda: worker.process.exit_code() is not None or " ready." in worker.log)
    assert (worker.process.exit_code(), remedy in worker.log) == (2, True), worker.log


@pytest.mark.slow
@pytest.mark.parametrize(
    "line",
    [
        "-P solo",
        "-P prefork --autoscale 3,0",
        "-P prefork -c 2 --max-tasks-per-child 1 --max-memory-per-child 1 --time-limit 99 --soft-time-limit 98",
        "-B --purge -O fair --disable-prefetch --without-heartbeat -c auto -X other",
        "--prefetch-multiplier 4 -c 1 -E --heartbeat-interval 1",
    ],
)
def test_other_flags_finish_a_run(bare, line):
    worker = bare.add_worker(*line.split()).ready()
    assert bare.run(BURST).status == "complete"
    assert (worker.process.exit_code(), "Traceback" in worker.log) == (None, False), worker.log
    assert set(bare.askers().values()) == {1}


@pytest.mark.slow
def test_commands_work_or_say_what_does(own):
    worker = own.start(slots=2)
    on_threads = own.pool == "threads"
    refusals = [
        ("rate_limit", {"task_name": "awp.step", "rate_limit": "1/h"}, "AWP_MODEL_LIMITS"),
        ("time_limit", {"task_name": "awp.test-flow.node", "hard": 0.001}, "AWP_STEP_TIMEOUT_SECONDS"),
        ("autoscale", {"max": 4, "min": 1}, "--concurrency" if on_threads else "pool_grow"),
        ("pool_restart", {}, "Restart the worker"),
        ("pool_shrink", {"n": 2}, "--concurrency" if on_threads else "cancel_consumer"),
    ]
    for command, arguments, remedy in refusals:
        assert remedy in answer_to(own, command, **arguments)["error"]
    for command in ("pool_shrink", "pool_grow"):
        assert list(answer_to(own, command, n=1)) == ["error" if on_threads else "ok"]
    assert "ok" in answer_to(own, "rate_limit", task_name="awp.submit", rate_limit="5/s")
    for command in ("ping", "stats", "conf", "report", "active", "reserved", "scheduled", "registered"):
        assert "error" not in answer_to(own, command)

    assert "ok" in answer_to(own, "cancel_consumer", queue="awp")
    until(lambda: not answer_to(own, "active_queues"))
    handle = own.submit(BURST)
    own.client._link.dispatcher._app.control.purge()
    assert "ok" in answer_to(own, "add_consumer", queue="awp")

    assert handle.result(60).status == "complete"
    assert "Traceback" not in worker.log
