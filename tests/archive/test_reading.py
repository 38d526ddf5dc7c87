"""An archived run reads as before, and `retry`, `fork` and `delete` reach it."""

import json
import shutil
import zipfile
from pathlib import Path

import pytest

from awp_celery import Client, InvalidInput, NewerFormat, RunIdTaken, StoreUnavailable, UnknownRun
from awp_celery.store.archive.storage import Folder
from awp_celery.store.keys import key
from tests.archive.support import (
    all_that_is_read,
    delete_strays,
    ended_graph,
    ended_tree,
    keys_of,
    move_all,
    objects,
)
from tests.fixtures.dump import load
from tests.runs.agents.test_inboxes import ASKER, CLERK, own_agent, team
from tests.support.drafts import REPORT, draft, seed_of, standing_of
from tests.support.fleet import wait_for_event
from tests.support.folders import NO_RETRIES, asker, graph_files
from tests.support.processes import until
from tests.support.service import Service
from tests.support.suites import HELPS, Team, is_proposer, pitfalls, write_suite
from tests.support.till import NO_CREDIT, Till, bought, paying

FIXTURES = Path(__file__).parents[1] / "fixtures"


def test_a_tree_reads_as_before_and_only_its_bookmark_stays(fleet, mover):
    run_ids = ended_tree(fleet)
    before = [all_that_is_read(fleet.client, each) for each in run_ids]
    listed = fleet.client.runs(status="complete")

    assert move_all(mover) == ["tree"]

    assert len(run_ids) == 3
    assert [all_that_is_read(fleet.client, each) for each in run_ids] == before
    assert fleet.client.runs(status="complete") == listed
    assert list(keys_of(fleet.server.redis, "tree")) == [key("run", "tree")]
    assert fleet.server.redis.memory_usage(key("run", "tree")) < 500
    with pytest.raises(UnknownRun):
        fleet.client.get("tree::0123456789ab").status()


@pytest.mark.slow
def test_commands_and_routes_give_what_they_gave(fleet, mover, tmp_path):
    root, child, _ = ended_tree(fleet)
    with Service(tmp_path / "service", AWP_REDIS_URL=fleet.server.url) as service:
        routes = service.http.get("/openapi.json").json()["paths"]
        paths = [path for path, methods in routes.items() if "get" in methods and path.count("{") == 1]
        paths = [path for path in paths if "{run_id}" in path]

        def everything():
            replies = [service.http.get(path.format(run_id=run)) for path in paths for run in (root, child)]
            done = [fleet.command(name, root) for name in ("result", "status", "events", "trace")]
            return [(each.status_code, each.text) for each in replies] + [each.stdout for each in done]

        before = everything()
        move_all(mover)

        assert len(paths) > 3
        assert everything() == before


def test_files_are_read_and_a_small_read_leaves_large_results_in_the_archive(
    fleet, mover, tmp_path, monkeypatch
):
    (tmp_path / "notes.txt").write_text("some notes")
    handle = ended_graph(fleet, "large", answer_bytes=2_000_000, inputs=[tmp_path / "notes.txt"])
    [path] = handle._refresh().files.current()
    state = handle.result().state
    move_all(mover)
    fetched = []
    read = Folder.read
    monkeypatch.setattr(Folder, "read", lambda *given: fetched.append(given[-1]) or read(*given))

    assert fleet.client.get("large").read_file(path) == b"some notes"
    assert sum(fetched) < 300_000
    assert fleet.client.get("large").result().state == state


def test_a_dead_letter_is_still_listed(fleet, mover):
    desk = {"name": "desk", "type": "request_response", "from": "asker", "schema": {"type": "object"}}
    code = {"asker": own_agent(ASKER), "clerk": own_agent(CLERK)}
    handle = fleet.submit(team({"clerk": [], "asker": []}, [desk], code=code))
    handle.result(120)
    [dead] = handle.dead_letters()
    move_all(mover)

    assert handle.dead_letters() == [dead]


def test_a_repeated_signal_is_still_known(fleet, mover):
    handle = fleet.submit(graph_files({"gate": {"agent": None, "type": "wait", "signal": "go"}}))
    wait_for_event(handle, "step.waiting")
    handle.signal("go", {"n": 1})
    handle.result(120)
    move_all(mover)

    assert handle.signal("go", {"n": 1}) is False
    with pytest.raises(InvalidInput, match="has ended"):
        handle.signal("go", {"n": 2})


def test_ids_stay_taken(fleet, mover):
    ended_graph(fleet, "a:..::b", tenant="north")
    _, child, _ = ended_tree(fleet, "a:..::c")
    move_all(mover)
    calls = len(fleet.model.calls)

    ended_graph(fleet, "a:..::b", tenant="north")
    assert len(fleet.model.calls) == calls
    assert fleet.client.get(child).status().status == "complete"
    for taken in ("a:..::b", child):
        with pytest.raises(RunIdTaken):
            ended_graph(fleet, taken, tenant="south")


@pytest.mark.parametrize("engine", ["graph", "loop"])
def test_retry_brings_a_run_back_and_repeats_nothing(fleet, mover, folder, tmp_path, engine):
    till = Till(tmp_path / "book")
    handle = till.submit_clerk(fleet, engine, paying("tea", then=NO_CREDIT), execution=NO_RETRIES)
    assert handle.result(120).status != "complete"
    move_all(mover)
    _collect_bundles(fleet)
    script = fleet.model.script
    fleet.model.script = lambda call: (paying("tea") if asker(call) == "clerk" else script)(call)

    assert handle.retry().result(120).status == "complete"
    assert (till.paid, bought(fleet.model)) == (["tea"], [0, 1])
    delete_strays(mover, fleet.server.redis)
    assert objects(folder, "runs") == objects(folder, "bundles") == []


def test_a_fork_reuses_archived_results(fleet, mover):
    handle = ended_graph(fleet, "source")
    first = handle.result().state["one"]
    move_all(mover)
    _collect_bundles(fleet)
    fleet.model.calls.clear()

    with Client(fleet.server.url) as client:
        forked = client.get("source").fork("two").result(120)

    assert (forked.status, forked.state["one"]) == ("complete", first)
    assert [asker(call) for call in fleet.model.calls] == ["two"]


def test_delete_reaches_the_archive_and_a_bundle_goes_with_its_last_run(fleet, mover, folder):
    first, second = ended_graph(fleet, "first"), ended_graph(fleet, "second")
    _, child, _ = ended_tree(fleet)
    move_all(mover)
    with pytest.raises(InvalidInput, match="is part of tree"):
        fleet.client.get(child).delete()

    fleet.client.get("tree").delete()
    first.delete()
    assert len(objects(folder, "runs")) == 1
    delete_strays(mover, fleet.server.redis)
    assert len(objects(folder, "bundles")) == 1
    second.delete()
    delete_strays(mover, fleet.server.redis)

    assert objects(folder, "runs") == objects(folder, "bundles") == fleet.client.runs() == []
    assert fleet.server.redis.keys("awp:archive?*") == fleet.server.redis.keys("awp:run:*") == []


@pytest.mark.parametrize("trouble", ["lost", "damaged", "no setting"])
def test_a_run_that_cannot_be_read_can_be_deleted(fleet, mover, folder, monkeypatch, trouble):
    ended_graph(fleet, "away")
    move_all(mover)
    [stored] = objects(folder, "runs")
    if trouble == "lost":
        stored.unlink()
    elif trouble == "damaged":
        stored.write_bytes(b"junk")
    else:
        monkeypatch.delenv("AWP_ARCHIVE_URL")

    with Client(fleet.server.url) as client:
        client.get("away").delete()

    delete_strays(mover, fleet.server.redis)
    assert fleet.client.runs() == objects(folder, "runs") == []


@pytest.mark.slow
def test_routes_refuse_to_read_a_lost_run_and_delete_it(fleet, mover, folder, tmp_path):
    ended_graph(fleet, "away")
    move_all(mover)
    [stored] = objects(folder, "runs")
    stored.unlink()

    with Service(tmp_path / "service", AWP_REDIS_URL=fleet.server.url) as service:
        for route in ("", "/events", "/stream", "/files"):
            assert service.http.get(f"/v1/runs/away{route}").status_code == 503
        assert service.http.delete("/v1/runs/away").status_code == 204
        assert service.http.delete("/v1/runs/away").status_code == 404


@pytest.mark.slow
def test_a_submit_can_be_repeated_while_the_archive_is_away(fleet, mover, folder):
    ended_graph(fleet, "away")
    move_all(mover)
    shutil.rmtree(folder)

    done = fleet.command("submit", fleet.write(graph_files({"one": []})), "-t", "Again", "--id", "away")

    assert (done.returncode, done.stdout) == (0, "away\n")
    assert [run.status for run in fleet.client.runs()] == ["complete"]


def test_retention_reaches_the_archive(fleet, mover, folder):
    ended_graph(fleet, "old")
    move_all(mover)

    fleet.server.redis.zadd(key("archived"), {"old": 0})

    until(lambda: not fleet.client.runs(), "the reaper")
    delete_strays(mover, fleet.server.redis)
    assert objects(folder, "runs") == []


def test_each_way_of_not_reaching_a_run_names_its_remedy(fleet, mover, folder, monkeypatch):
    ended_graph(fleet, "away")
    move_all(mover)
    [stored] = objects(folder, "runs")

    def assert_refused(error, words):
        with Client(fleet.server.url) as client, pytest.raises(error, match=words):
            client.get("away").result(1)

    with zipfile.ZipFile(stored, "w") as later:
        later.writestr("manifest.json", '{"archive_format": 2}')
    assert_refused(NewerFormat, "has format 2.*Upgrade")
    stored.write_bytes(stored.read_bytes()[:40])
    assert_refused(StoreUnavailable, "is damaged.*backup")
    stored.unlink()
    assert_refused(StoreUnavailable, "has no object runs/.*AWP_ARCHIVE_URL")
    monkeypatch.delenv("AWP_ARCHIVE_URL")
    assert_refused(StoreUnavailable, "has moved to the archive.*Set AWP_ARCHIVE_URL")


def test_an_archive_of_the_first_format_opens(fleet, folder):
    """The fixture never changes. It holds what `ended_tree` makes."""
    shutil.copytree(FIXTURES / "archive1" / "archive", folder)
    load(fleet.server.redis, json.loads((FIXTURES / "archive1" / "redis.json").read_text()))

    result = fleet.client.get("tree").result(1)
    [child] = [child for step in result.steps for child in step.child_runs]
    [grandchild] = [each for step in fleet.client.get(child).status().steps for each in step.child_runs]

    assert result.status == "complete"
    assert "line 599" in json.dumps(list(fleet.client.get(grandchild).trace()))


def _collect_bundles(fleet):
    """Let the hour pass for which an unused bundle stays in Redis."""
    redis = fleet.server.redis
    redis.zadd(key("bundles_due"), dict.fromkeys(redis.zrange(key("bundles_due"), 0, -1), 0))
    until(lambda: not redis.keys("awp:bundle:*"), "the reaper")


def test_an_archived_run_is_refined_and_stays_in_the_archive(fleet, mover):
    seed = seed_of(fleet, 0.7, 0.9, run_id="seed")
    assert move_all(mover) == ["seed"]

    handle = fleet.client.refine(seed.run_id, iterations=1, new_id="better")
    best_id = standing_of(handle)["best_run_id"]
    assert list(keys_of(fleet.server.redis, "seed")) == [key("run", "seed")]

    assert move_all(mover) == ["better"]
    assert fleet.client.get(best_id).read_file(REPORT).decode() == draft(1)


@pytest.mark.slow
def test_an_archived_optimization_is_read_and_retried(fleet, mover, tmp_path):
    team = Team(pitfalls(HELPS))
    fleet.model.script = lambda call: NO_CREDIT if HELPS in call.system else team(call)
    handle = fleet.client.optimize(write_suite(tmp_path, ["tides"]), with_textgrad=True, run_id="tuning")
    standing = handle.result(60).state["optimization"]
    assert move_all(mover) == ["tuning"]

    assert fleet.client.get("tuning").status().state["optimization"] == standing
    trials = [fleet.client.get(run["run_id"]) for epoch in standing["epochs"] for run in epoch["tasks"]]
    assert [each.status().status for each in trials] == ["complete"] * 3 + ["partial"] * 3

    fleet.model.script = team
    fleet.model.calls.clear()
    assert handle.retry().result(60).state["optimization"]["best_artifacts"]["worker_pitfalls"] == 1
    assert not any(map(is_proposer, fleet.model.calls))
    assert sum(asker(call) == "manager" for call in fleet.model.calls) == 3
