"""Tells a command that waits when its run has no worker."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from awp_celery.cli.display import say
from awp_celery.errors import AwpError
from awp_celery.run_handle import RunHandle

_LOOK_SECONDS = 3


@contextmanager
def hint_if_unserved(handle: RunHandle) -> Iterator[None]:
    """While the block lasts, say so whenever a queue that the run needs comes to have no worker."""
    own = RunHandle(handle._client, handle.run_id)  # A handle is for one thread at a time.
    ended = threading.Event()
    told: set[str] = set()  # The queues that had no worker at the last look.

    def look() -> None:
        facts = own._refresh()
        unserved = own._unserved([facts, *own._open_descendants(facts)])
        for queue in unserved.keys() - told:
            say(unserved[queue])
        told.clear()
        told.update(unserved)

    def watch() -> None:
        with suppress(AwpError):  # The command meets the same error, and reports it.
            while not ended.wait(_LOOK_SECONDS):
                look()

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield
    finally:
        ended.set()
    watcher.join()
    if not (handle._facts and handle._facts.ending):
        look()  # A short wait may have ended before the first look.
