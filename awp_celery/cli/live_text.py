"""Shows on a terminal the last lines of what each model is writing."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console, ConsoleOptions, RenderResult
from rich.text import Text

from awp_celery.errors import AwpError
from awp_celery.printable import plain
from awp_celery.run_handle import RunHandle
from awp_celery.runlog.live import LiveText
from awp_celery.store.live_reading import GATHERING_SECONDS

_CALLS_SHOWN = 4
_LINES_SHOWN = 3
# A call's text is cut to this length once it is twice as long. Cutting it seldom keeps the lines from shifting.
_KEPT_CHARS = 800


class Tails:
    """The ends of the replies that are being written. Rich draws it anew whenever it turns the spinner."""

    def __init__(self) -> None:
        # By run, step and call, the oldest first.
        self._texts: dict[tuple[str, str, str], str] = {}
        self._lock = threading.Lock()

    @contextmanager
    def following(self, handle: RunHandle) -> Iterator[None]:
        """Keep up with the run on a thread, for as long as the block lasts."""
        reader, _ = handle._begin_watching()
        ended = threading.Event()

        def watch() -> None:
            try:
                while not (reader.is_over or ended.wait(GATHERING_SECONDS)):
                    reader.wait()
                    for news in reader.read():
                        self.take(news)
            except AwpError:
                pass  # The command meets the same error, and reports it.
            except Exception:
                if not ended.is_set():  # After that, the command may close the connection during a read.
                    raise

        threading.Thread(target=watch, daemon=True).start()
        try:
            yield
        finally:
            ended.set()

    def take(self, news: LiveText) -> None:
        call = (news.run_id, news.step, news.call)
        with self._lock:
            if news.kind != "text":
                self._texts.pop(call, None)
                return
            text = self._texts.get(call, "") + news.text
            self._texts[call] = text[-_KEPT_CHARS:] if len(text) > 2 * _KEPT_CHARS else text

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> RenderResult:
        with self._lock:
            shown = list(self._texts.items())[:_CALLS_SHOWN]
        for (_, step_id, _), text in shown:
            flowing = Text(plain(" ".join(text.split())), "dim")
            yield Text(plain(step_id), "cyan", no_wrap=True, overflow="ellipsis")
            yield from flowing.wrap(console, options.max_width, overflow="fold", no_wrap=False)[
                -_LINES_SHOWN:
            ]
