"""What waits for a worker, by queue. The due index knows this even of messages that the broker has lost."""

from collections import Counter

from awp_celery.runlog.fold import Facts
from awp_celery.store.keys import key
from awp_celery.store.store import Store


def waiting_by_queue(store: Store) -> Counter[str]:
    """Counts steps that nobody has claimed, and runs that have not begun."""
    server = store.connection.redis

    def fetch() -> list[tuple[str, list[bytes | None]]]:
        entries = list({entry.decode() for entry, _ in server.zscan_iter(key("due"), count=1000)})
        rows = server.pipeline(transaction=False)
        for entry in entries:
            rows.hmget(key("step" if "|" in entry else "run", entry), ["state", "queue", "seq"])
        return list(zip(entries, rows.execute(), strict=True))

    waiting: Counter[str] = Counter()
    for entry, (state, queue, events) in store.connection.do(fetch):
        if state == b"queued" and queue:
            waiting[queue.decode()] += 1
        elif "|" not in entry and events == b"1":
            waiting[Facts.created(entry, store.log.read(entry).events[0]).spec.queue] += 1
    return waiting
