"""A provider's outage delays a step. Errors that only look like one stay bounded."""

import threading

import pytest

from awp_celery.testing import Disconnect, Failure, ScriptedModel
from tests.support.fleet import Fleet, statuses, wait_for_event
from tests.support.folders import NO_RETRIES, OK, QUICK_RETRY, asker, graph_files
from tests.support.ports import free_port
from tests.support.till import Till, bought, paying

ONE = graph_files({"only": []}, execution=NO_RETRIES)
WITH_FALLBACK = {"only": {"model": {"name": "main", "fallback": "spare"}}}


def failing(times, error, then=OK):
    errors = [error] * times
    return lambda call: errors.pop() if errors else then


def down_until(back, error):
    return lambda call: OK if back.is_set() else error


@pytest.fixture(scope="module")
def _impatient(tmp_path_factory):
    settings = {"AWP_MODEL_RETRY_SECONDS": "0.02", "AWP_MODEL_OUTAGE_SECONDS": "1"}
    with Fleet(tmp_path_factory.mktemp("impatient"), **settings) as started:
        started.add_workers(1, "-c", "1")
        yield started


@pytest.fixture
def impatient(_impatient):
    """One slot, and a second's patience."""
    _impatient.model.calls.clear()
    for name in _impatient.server.redis.keys("awp:limiter:*"):
        _impatient.server.redis.delete(name)
    return _impatient


@pytest.mark.parametrize("error", [*map(Failure, (429, 502, 503, 504, 529)), Disconnect()], ids=repr)
def test_an_outage_uses_up_no_tries(fleet, error):
    fleet.model.script = failing(5, error)
    result = fleet.run(ONE)

    assert (result.status, result.steps[0].attempts, len(fleet.model.calls)) == ("complete", 1, 6)


def test_an_outage_after_a_payment_repeats_nothing(fleet, till, engine):
    script = paying("a", then=failing(6, Failure(503)))
    result = till.submit_clerk(fleet, engine, script, execution=NO_RETRIES).result(60)

    assert (result.status, till.paid, bought(fleet.model)) == ("complete", ["a"], [0, 1])


def test_slow_errors_are_not_charged_to_the_timeout(fleet):
    errors = failing(4, Failure(504))

    def script(call):
        answer = errors(call)
        threading.Event().wait(0 if answer is OK else 0.8)
        return answer

    fleet.model.script = script
    result = fleet.run(graph_files({"only": []}, execution={**NO_RETRIES, "timeout": {"per_agent": 2}}))

    assert result.status == "complete"


def test_the_fleet_probes_for_all_its_steps_and_status_says_so(fleet):
    back = threading.Event()
    fleet.model.script = down_until(back, Failure(503, "For organisation 17"))
    fleet.submit(ONE)
    fleet.model.wait_for(6)  # The probes are now 0.6 s apart.
    wide = fleet.submit(graph_files({f"n{number}": [] for number in range(20)}, execution=NO_RETRIES))
    wait_for_event(wide, "step.waiting", 20, reason="outage")

    (waiting,) = wide.status().waiting
    assert (waiting.reason, waiting.details, waiting.signal) == ("outage", {"model": "scripted"}, None)
    assert "answers 503" in waiting.message and "organisation" not in waiting.message
    assert len(fleet.model.calls) < 12
    back.set()
    assert wide.result(60).status == "complete"


def test_a_runs_time_limit_keeps_running(fleet):
    fleet.model.script = Failure(503)
    result = fleet.run(graph_files({"only": []}, execution={"timeout": {"total": 1}}))

    assert result.reason == "timeout"


def test_an_outage_that_lasts_too_long_buys_nothing_more_and_retry_goes_on(impatient, tmp_path, engine):
    till, back = Till(tmp_path / "book"), threading.Event()
    handle = till.submit_clerk(impatient, engine, paying("a", then=down_until(back, Failure(503, "Repairs"))))
    result = handle.result(60)

    assert (result.reason, result.steps[0].attempts) == ("provider_error", 1)
    assert "Repairs" in result.message and "AWP_MODEL_OUTAGE_SECONDS" in result.message
    assert sum(asker(call) == "manager" for call in impatient.model.calls) == (engine == "loop")
    back.set()
    assert handle.retry().result(60).status == "complete"
    assert (till.paid, bought(impatient.model)) == (["a"], [0, 1])


def test_a_wait_longer_than_the_patience_fails_at_once_and_is_kept(impatient):
    impatient.model.script = Failure(429, retry_after=600)
    results = [impatient.run(ONE) for _ in range(2)]

    assert all("asked for no call in the next" in result.message for result in results)
    assert len(impatient.model.calls) == 1


def test_a_plain_500_is_bounded(fleet):
    fleet.model.script = Failure(500)

    assert (fleet.run(ONE).reason, len(fleet.model.calls)) == ("provider_error", 4)


def test_named_waits_do_not_use_up_the_tries_for_other_errors(fleet):
    fleet.model.script = [*[Failure(429, retry_after=0.01)] * 4, *[Failure(500)] * 3, OK]

    assert fleet.run(ONE).status == "complete"


def test_an_error_that_one_request_keeps_getting_is_bounded(fleet):
    fleet.model.script = lambda call: Failure(502) if asker(call) == "cursed" else OK
    cursed = fleet.submit(graph_files({"cursed": []}, execution=QUICK_RETRY))
    wait_for_event(cursed, "model.called")
    assert fleet.run(ONE).status == "complete"

    result = cursed.result(60)
    assert (statuses(result), result.steps[0].attempts) == ({"cursed": "provider_error"}, 2)


def test_a_closed_port_is_an_outage_only_where_something_has_answered(tmp_path):
    port = free_port()
    settings = {"LLM_BASE_URL": f"http://127.0.0.1:{port}/v1", "AWP_MODEL_RETRY_SECONDS": "0.02"}
    with Fleet(tmp_path, **settings) as fleet:
        fleet.add_workers(1)
        assert "Cannot reach" in fleet.run(ONE).message
        with ScriptedModel(OK, port=port):
            assert fleet.run(ONE).status == "complete"

        handle = fleet.submit(ONE)
        wait_for_event(handle, "model.called", 6, error="connection")
        with ScriptedModel(OK, port=port):
            assert handle.result(60).status == "complete"


@pytest.mark.parametrize("error", [Failure(503), Failure(429, retry_after=0.01)], ids=repr)
def test_a_fallback_is_used_without_the_long_wait(fleet, error):
    fleet.model.script = lambda call: error if call.model == "main" else OK
    result = fleet.run(graph_files({"only": []}, agents=WITH_FALLBACK, execution=NO_RETRIES))

    assert [call.model for call in fleet.model.calls] == ["main"] * 4 + ["spare"]
    assert result.warnings[0].startswith("Fell back from main to spare")


def test_with_a_useless_fallback_the_outage_is_waited_out_after_all(fleet):
    main = failing(6, Failure(503))
    fleet.model.script = lambda call: main(call) if call.model == "main" else Failure(404)
    result = fleet.run(graph_files({"only": []}, agents=WITH_FALLBACK, execution=NO_RETRIES))

    assert result.status == "complete"
    assert [call.model for call in fleet.model.calls] == ["main"] * 4 + ["spare"] + ["main"] * 3


def test_one_runs_many_bad_requests_do_not_hold_up_another(fleet):
    fleet.model.script = lambda call: OK if asker(call) == "only" else Failure(502)
    cursed = fleet.submit(graph_files({f"n{number}": [] for number in range(30)}, execution=NO_RETRIES))
    wait_for_event(cursed, "step.waiting", 34, reason="outage")
    healthy = fleet.submit(ONE)
    wait_for_event(healthy, "step.started")
    before = len(fleet.model.calls)

    assert healthy.result(60).status == "complete"
    assert [asker(call) for call in fleet.model.calls].index("only") <= before + 2
