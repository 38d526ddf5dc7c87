"""Makes Ctrl-C cancel the run that a command is following."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import awp_celery
from awp_celery.cli.display import say


@contextmanager
def cancelling_on_ctrl_c(handle: "awp_celery.RunHandle") -> Iterator[None]:
    """Inside the block, the first Ctrl-C cancels the run, so that following it ends in the usual way.

    KeyboardInterrupt could land in an import or between a request and its reply, and leave the command unable to cancel
    the run or to print its result. Only a second Ctrl-C raises it.
    """
    usual_handler = signal.getsignal(signal.SIGINT)
    is_main_thread = threading.current_thread() is threading.main_thread()
    if usual_handler is not signal.default_int_handler or not is_main_thread:
        yield
        return

    canceller = threading.Thread(target=_cancel, args=[handle], daemon=True)

    def on_ctrl_c(*_: object) -> None:
        signal.signal(signal.SIGINT, usual_handler)
        canceller.start()

    signal.signal(signal.SIGINT, on_ctrl_c)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, usual_handler)
    if canceller.is_alive():
        canceller.join()


def _cancel(handle: "awp_celery.RunHandle") -> None:
    try:
        handle.cancel()
    except awp_celery.AwpError as error:
        say(f"The run was not cancelled. {error}")
