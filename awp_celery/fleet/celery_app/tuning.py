"""Sets a worker's process up for many short steps. A program that only imports the app is left as it is."""

import gc
import os
import sys
from contextlib import suppress


def tune_process(**_: object) -> None:
    # What has been imported lasts for good, and a step makes few cycles: collecting often only costs time.
    gc.freeze()
    gc.set_threshold(10_000, 3, 3)
    _wake_without_preempting()


def _wake_without_preempting() -> None:
    """Ask Linux for batch scheduling, which new threads inherit.

    Otherwise a woken thread would push another off its core, only to wait for the GIL.
    """
    if sys.platform == "linux":
        with suppress(OSError):
            if os.sched_getscheduler(0) == os.SCHED_OTHER:  # Any other is the operator's choice.
                os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
