from collections import Counter
from dataclasses import replace
from itertools import count

import pytest
from prometheus_client.parser import text_string_to_metric_families

from awp_celery.telemetry.metrics import render
from tests.store.support import Bench, quote
from tests.support.fleet import Fleet
from tests.support.folders import NO_RETRIES, OK, asker, graph_files
from tests.support.processes import until


def scrape(fleet):
    families = text_string_to_metric_families(render(fleet.client._link.store).decode())
    return Counter(
        {
            (
                each.name,
                *(value for name, value in sorted(each.labels.items()) if name != "workflow"),
            ): each.value
            for family in families
            for each in family.samples
            if each.labels.get("workflow", "test-flow") == "test-flow"
        }
    )


def test_counters_agree_with_the_result(fleet):
    fleet.model.script = lambda call: "no JSON" if asker(call) == "bad" else OK
    before = scrape(fleet)
    result = fleet.run(graph_files({"good": [], "bad": []}, execution=NO_RETRIES), model="priced")
    added = scrape(fleet) - before

    assert added["awp_runs_total", "partial"] == 1
    assert added["awp_steps_total", "node", "complete"] == added["awp_steps_total", "node", "failed"] == 1
    assert added["awp_step_duration_seconds_count", "node"] == 2
    assert added["awp_step_duration_seconds_bucket", "3600.0", "node"] == 2
    assert added["awp_model_calls_total", "priced", "ok"] == len(fleet.model.calls)
    assert added["awp_tokens_total", "priced"] == result.usage.tokens
    assert added["awp_cost_usd_total", "priced"] == pytest.approx(result.usage.cost_usd)


def test_a_backlog_and_a_takeover_show_and_outlast_a_restart(tmp_path):
    with Fleet(tmp_path) as fleet:
        handle, link = fleet.submit(graph_files({"only": []})), fleet.client._link
        link.store.connection.publish(link.coordinator.advance(handle.run_id))
        assert scrape(fleet)["awp_queue_depth", "awp"] == 2  # the run's start, and its step
        assert ("awp_workers", "awp") in scrape(fleet)

        link.store.leases.abandon(link.store.leases.claim(handle.run_id, "only", "token", "gone"))
        fleet.add_worker()
        assert handle.result(timeout=60).status == "complete"
        until(
            lambda: scrape(fleet)["awp_workers", "awp"] == 1 and not scrape(fleet)["awp_queue_depth", "awp"]
        )
        fleet.workers[0].kill()
        fleet.server.kill()
        fleet.server.start()

        after = scrape(fleet)
        assert after["awp_takeovers_total",] == after["awp_steps_total", "node", "complete"] == 1


def test_a_model_is_a_label_only_once_a_provider_has_answered_for_it(server):
    bench = Bench(server)
    [lease] = bench.start("a")
    journal, numbers = bench.store.journal, count()

    def call(model, **details):
        call_id = f"a|{next(numbers)}"
        journal.begin_call(lease, call_id, replace(quote(), model=model), 0)
        journal.finish_call(lease, call_id, {}, {} if details else {"tokens": 1}, details)

    call("invented", error="not_found")
    call("real", error="unavailable")
    call("real")
    call("real", error="unavailable")
    call("long" * 100)
    server.redis.sadd("awp:model_labels", *range(499))
    call("one too many")

    assert bench.store.tallies.read().counts["calls"] == {
        ("flow", "other", "not_found"): 1,
        ("flow", "other", "unavailable"): 1,
        ("flow", "other", "ok"): 2,
        ("flow", "real", "ok"): 1,
        ("flow", "real", "unavailable"): 1,
    }
