"""What waits for a worker, by queue. The due index knows this even of task messages that the broker has lost."""

from collections import Counter

from awp_celery.runlog.fold import Facts
from awp_celery.store.keys import key
from awp_celery.store.store import Store

_SCAN_BATCH = 1000


def waiting_by_queue(store: Store) -> Counter[str]:
    """Count the steps that nobody has claimed, and the runs that have not begun."""
    server = store.connection.redis

    def fetch() -> list[tuple[str, list[bytes | None]]]:
        # A scan may give an entry more than once.
        entries = list({entry.decode() for entry, _ in server.zscan_iter(key("due"), count=_SCAN_BATCH)})
        pipeline = server.pipeline(transaction=False)
        for entry in entries:
            key_name = "step" if _is_step(entry) else "run"
            pipeline.hmget(key(key_name, entry), ["state", "queue", "seq"])
        return list(zip(entries, pipeline.execute(), strict=True))

    waiting: Counter[str] = Counter()
    for entry, (state, queue, last_seq) in store.connection.do(fetch):
        if state == b"queued" and queue:
            waiting[queue.decode()] += 1
        elif not _is_step(entry) and last_seq == b"1":
            created = store.log.read(entry, outlines=True).events[0]
            waiting[Facts.created(entry, created).spec.queue] += 1
    return waiting


def _is_step(entry: str) -> bool:
    """An entry of the due index is `<run>|<step>` for a step, and `<run>` for a run."""
    return "|" in entry
