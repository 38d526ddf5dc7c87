"""Sends log records and tracebacks to standard error, from where the worker keeps them with the step."""

import logging
import sys
from contextlib import suppress
from pathlib import Path
from types import TracebackType

from awp_celery.scratch_names import METERED_ADDRESS

_OUR_FOLDER = f"{Path(__file__).parents[1]}/"
# The providers' libraries send through these, which log each request.
_HTTP_LOGGERS = ("httpx", "httpx2")


def show_log_records() -> None:
    """Show records from INFO up. The root logger gets no handler, so the code's own `basicConfig` still takes
    effect.
    """
    logging.root.setLevel(logging.INFO)
    if logging.lastResort:
        logging.lastResort.setLevel(logging.NOTSET)
        logging.lastResort.setFormatter(logging.Formatter("%(levelname)s %(name)s: %(message)s"))
    for name in _HTTP_LOGGERS:
        logging.getLogger(name).addFilter(_is_news)


def _is_news(record: logging.LogRecord) -> bool:
    """A request to the metered endpoint is not, since the run shows it as a model call."""
    return record.levelno > logging.INFO or not METERED_ADDRESS.search(record.getMessage())


def print_traceback(error: BaseException | None) -> None:
    """Print an exception's traceback, from where it enters the workflow's code."""
    if error is not None and sys.__stderr__:
        with suppress(Exception):  # The code may have closed the stream.
            print(traceback_text(error), end="", file=sys.__stderr__)


def traceback_text(error: BaseException) -> str:
    import traceback

    frames = error.__traceback__
    while frames and _is_ours(frames):
        frames = frames.tb_next
    return "".join(traceback.format_exception(type(error), error, frames))


def _is_ours(frames: TracebackType) -> bool:
    """Whether the first frame only leads up to the workflow's code: it is ours, the importer's or the event loop's."""
    name = frames.tb_frame.f_code.co_filename
    return name.startswith((_OUR_FOLDER, "<frozen ")) or "/asyncio/" in name
