"""The whole fleet's metrics in Prometheus's text format. All are read from Redis, so any process can serve them."""

from collections import Counter
from collections.abc import Iterator
from itertools import accumulate

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector

from awp_celery.engine.caps import MICRO
from awp_celery.store.broker_keys import queue_depths
from awp_celery.store.room import memory_use, room_left
from awp_celery.store.store import Store
from awp_celery.store.tallies import Tallied

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

# By tally: the metric, its help, its labels after `workflow`, and how many of the tally make one unit.
_COUNTERS = {
    "runs": ("awp_runs", "Runs that ended, without child runs.", ["status"], 1),
    "steps": ("awp_steps", "Steps that ended.", ["role", "status"], 1),
    "takeovers": ("awp_takeovers", "Steps taken from a worker that stopped answering.", [], 1),
    "calls": ("awp_model_calls", "Model calls sent.", ["model", "outcome"], 1),
    "tokens": ("awp_tokens", "Tokens booked, estimates included.", ["model"], 1),
    "micro_usd": ("awp_cost_usd", "Dollars booked for models that have a price.", ["model"], MICRO),
}
# By tally: the metric, its help, and its one label after `workflow`.
_HISTOGRAMS = {
    "step_ms": ("awp_step_duration_seconds", "From scheduling a step to its end, waits included.", "role"),
    "queued_ms": ("awp_step_queued_seconds", "From sending a step to a worker claiming it.", "role"),
    "call_ms": ("awp_model_call_duration_seconds", "From sending a model call to its answer.", "model"),
}


def render(store: Store) -> bytes:
    return generate_latest(_Fleet(store))


class _Fleet(Collector):
    def __init__(self, store: Store) -> None:
        self._store = store

    def collect(self) -> Iterator[Metric]:
        tallied = self._store.tallies.read()
        yield from _gauges(self._store)
        yield from _memory(self._store)
        yield from _archive(self._store)
        yield from _counters(tallied)
        yield from _histograms(tallied)


def _gauges(store: Store) -> Iterator[Metric]:
    depth = GaugeMetricFamily("awp_queue_depth", "Messages that no worker has taken yet.", labels=["queue"])
    workers = GaugeMetricFamily("awp_workers", "Workers that take from the queue.", labels=["queue"])
    serving = Counter(queue for worker in store.presence.workers() for queue in worker.queues)
    for queue, waiting in queue_depths(store.connection, serving).items():
        depth.add_metric([queue], waiting)
        workers.add_metric([queue], serving[queue])
    yield from (depth, workers)


def _memory(store: Store) -> Iterator[Metric]:
    is_refusing = room_left(store.connection) != "free"
    yield GaugeMetricFamily("awp_redis_refuses_runs", "1 while Redis is too full for new runs.", is_refusing)
    if memory := memory_use(store.connection):
        yield GaugeMetricFamily("awp_redis_used_bytes", "What counts against maxmemory.", memory.used_bytes)
        yield GaugeMetricFamily("awp_redis_limit_bytes", "Its maxmemory, or 0 for none.", memory.limit_bytes)


def _archive(store: Store) -> Iterator[Metric]:
    state = store.connection.archive.state()
    if state.marker:  # Some worker has been given an archive.
        yield GaugeMetricFamily(
            "awp_archived_runs", "Runs in the archive, without child runs.", state.archived
        )
        yield GaugeMetricFamily("awp_archive_waiting_runs", "Ended runs that are due to move.", state.waiting)
    if state.marker or state.cause:
        is_failing = state.cause is not None
        yield GaugeMetricFamily("awp_archive_failing", "1 while a worker cannot use the archive.", is_failing)


def _counters(tallied: Tallied) -> Iterator[Metric]:
    for tally, (name, meaning, labels, per_unit) in _COUNTERS.items():
        family = CounterMetricFamily(name, meaning, labels=["workflow", *labels])
        counts = tallied.counts[tally]
        if tally == "takeovers":
            # Prometheus sees no increase in a series that begins at 1, so each workflow that has run gets a zero.
            zeros = {values[:1]: 0 for values in tallied.counts["queued_ms"]}
            counts = zeros | counts
        for values, count in counts.items():
            family.add_metric(values, count / per_unit)
        yield family


def _histograms(tallied: Tallied) -> Iterator[Metric]:
    """A tally counts each bucket alone and in milliseconds. Prometheus wants running totals, and seconds."""
    stored_bounds = [*map(str, tallied.bounds_ms), "+Inf"]
    shown_bounds = [*(str(bound / 1000) for bound in tallied.bounds_ms), "+Inf"]
    for tally, (name, meaning, label) in _HISTOGRAMS.items():
        family = HistogramMetricFamily(name, meaning, labels=["workflow", label])
        # Each count is under its labels' values, followed by a bucket's bound or by "sum".
        counts = tallied.counts[tally]
        for values in dict.fromkeys(key[:-1] for key in counts):
            totals = accumulate(counts.get((*values, bound), 0) for bound in stored_bounds)
            buckets = list(zip(shown_bounds, totals, strict=True))
            sum_seconds = counts.get((*values, "sum"), 0) / 1000
            family.add_metric(values, buckets, sum_seconds)
        yield family
