"""What a long-lived process keeps is bounded in bytes, and is rid of ended runs."""

import gc
import weakref

from awp_celery.definition.files.bundle import Bundle
from awp_celery.definition.loading.load import load_workflow
from awp_celery.fleet.run_cache import RunCache
from awp_celery.limits import Limits
from awp_celery.runlog.events import Draft, Event, Kind
from awp_celery.sized_cache import SizedCache, cached_by_text
from awp_celery.tools.custom import discovered
from awp_celery.tools.unmatched import unmatched_guards
from tests.store.support import Bench
from tests.support.folders import graph_files

MB = 1024 * 1024


def grow(cache, run_id, size):
    cache.count(cache.entry(run_id), [Event(1, 1, Kind.STATE_SET, {}, size=size)])


def test_what_was_used_longest_ago_goes_first_and_the_latest_stays_whatever_its_size():
    cache = SizedCache(3 * MB)
    for name in "abc":
        cache.put(name, name, MB)
    cache.get("a")
    cache.put("d", "d", MB)
    assert cache.keys() == ["c", "a", "d"]
    cache.resize("a", cache.get("a"), 9 * MB)
    assert (cache.keys(), cache.size) == (["a"], 9 * MB)


def test_a_cache_of_texts_keeps_small_ones_and_few_large_ones():
    asked = []
    length = cached_by_text(lambda text: asked.append(text[0]))
    for text in ["a", "a", "b" * MB, "c" * MB, "d" * MB, "b" * MB]:
        length(text)
    assert "".join(asked) == "abcdb"


def test_runs_are_kept_by_their_bytes():
    cache = RunCache(set, most_bytes=10 * MB)
    for run_id in "abcdefghijklmnop":
        grow(cache, run_id, MB)
    assert "".join(run_id for run_id in "abcdefghijklmnop" if cache.get(run_id)) == "hijklmnop"


def test_runs_that_ended_or_were_deleted_elsewhere_are_dropped_as_the_cache_grows(server):
    open_run, ended, deleted = (Bench(server, run_id) for run_id in ("open", "ended", "deleted"))
    cache = RunCache(open_run.store.listing.under_way)
    for bench in (open_run, ended, deleted):
        grow(cache, bench.run_id, 3 * MB)
    for bench in (ended, deleted):
        bench.append(Draft(Kind.RUN_ENDED, {"status": "complete"}))
    deleted.store.log.delete("deleted")
    cache.entry("next")
    assert [run_id for run_id in ("open", "ended", "deleted") if cache.get(run_id)] == ["open"]


def test_the_caches_of_tools_do_not_hold_on_to_a_bundle():
    files = {path: text.encode() for path, text in graph_files({"held": []}).items()}
    workflow = load_workflow(Bundle(files), Limits())
    assert discovered(workflow) is discovered(workflow)
    assert unmatched_guards(workflow) == ()
    bundle = weakref.ref(workflow.bundle)
    del workflow
    gc.collect()
    assert bundle() is None


def test_a_large_fold_that_is_dropped_is_freed_though_it_is_a_cycle():
    class Fold:
        def __init__(self):
            self.itself = self

    cache = RunCache(lambda _: set())
    grow(cache, "ended", 5 * MB)
    cache.get("ended").run = Fold()
    fold = weakref.ref(cache.get("ended").run)
    gc.collect()  # It is old now, so no ordinary collection is going to reach it.
    cache.drop_ended()
    assert fold() is None
