"""Keeps with a step what its code, its tools and its MCP servers print, without secrets and within a size limit."""

import os
import re
from collections import Counter
from collections.abc import Callable
from typing import IO

from awp_celery.limits import Limits
from awp_celery.runlog.event_data import StepPrinted
from awp_celery.runlog.values import encodable
from awp_celery.scratch_names import METERED_ADDRESS, without_scratch_folders
from awp_celery.steps.journal import digest_of
from awp_celery.store.step_store import StepStore

# One piece may take this share of an attempt's room. Its start is kept, and more of its end.
_PIECES_IN_THE_ROOM = 4
_START_SHARE = 0.25
# Each piece counts as at least this, which bounds the number of events.
_LEAST_PIECE_BYTES = 512
# So much more is read than is kept, so that no secret is cut in two before it is masked.
_SECRET_MARGIN_BYTES = 16 * 1024
_STEP_TOKEN = re.compile(r"(awp-token-)[0-9a-f]+")
_CUT = "\n[... cut ...]\n"
_FULL = "[The step has printed more than limits.printed_bytes. From here on, only what fails is kept.]"


class Printouts:
    """What one attempt prints. Each piece is a `step.printed` event, which a replay does not repeat."""

    def __init__(self, store: StepStore, limits: Limits, redact: Callable[[str], str]) -> None:
        self._store = store
        self._room = limits.printed_bytes
        self._redact = redact
        self._numbers: Counter[str] = Counter()
        self._is_full = False

    @property
    def piece_bytes(self) -> int:
        return self._room // _PIECES_IN_THE_ROOM

    def add(self, source: str, text: str, *, failed: bool = False) -> None:
        """Keep a piece. One that ends in a failure has room of its own, so that chatter cannot crowd it out."""
        if not text.strip() or (self._is_full and not failed):
            return
        shown = _within(encodable(self._redact(_without_endpoint(text))).rstrip(), self.piece_bytes)
        size = max(len(shown.encode()), min(_LEAST_PIECE_BYTES, self.piece_bytes))
        if self._log(source, shown, size, most=2 * self._room if failed else self._room):
            return
        if not self._is_full:
            self._is_full = True
            self._log(source, _FULL, size=0, most=2 * self._room)

    def _log(self, source: str, text: str, size: int, most: int) -> bool:
        digest = digest_of(source, text)
        self._numbers[digest] += 1
        event = StepPrinted(step=self._store.lease.step, source=source, text=text)
        return self._store.note_printed(f"{digest}.{self._numbers[digest]}", event, size, most)


class PrintedFile:
    """The file that takes what a subprocess prints. `keep` passes on what is new in it."""

    def __init__(self, printouts: Printouts, source: str, file: IO[bytes]) -> None:
        self._printouts = printouts
        self._source = source
        self._descriptor = file.fileno()
        self._kept_bytes = 0

    def keep(self, *, ended: bool = False, failed: bool = False) -> None:
        """Until the subprocess has `ended`, an unfinished line is left, since it may hold half of a secret."""
        start = self._kept_bytes
        end = os.fstat(self._descriptor).st_size
        if end <= start:
            return
        window = self._printouts.piece_bytes + _SECRET_MARGIN_BYTES
        data = os.pread(self._descriptor, min(end - start, window), start)
        if end - start > window:
            tail_start = max(start + window, end - window)
            data += os.pread(self._descriptor, end - tail_start, tail_start)
        unfinished = b"" if ended else data.rpartition(b"\n")[2]
        self._kept_bytes = end - len(unfinished)
        text = data.removesuffix(unfinished).decode(errors="replace")
        self._printouts.add(self._source, _with_relative_paths(text), failed=failed)


def _without_endpoint(text: str) -> str:
    """The text without the token and the address with which a running step's model calls can be made."""
    return _STEP_TOKEN.sub(r"\1...", METERED_ADDRESS.sub(r"\1...", text))


def _within(text: str, most_bytes: int) -> str:
    data = text.encode()
    if len(data) <= most_bytes:
        return text
    start_bytes = int(most_bytes * _START_SHARE)
    end_bytes = max(1, most_bytes - start_bytes - len(_CUT))
    return data[:start_bytes].decode(errors="ignore") + _CUT + data[-end_bytes:].decode(errors="ignore")


def _with_relative_paths(text: str) -> str:
    """The text, with the workflow's files and the run's named as their author knows them."""
    return without_scratch_folders(text).replace("/scratch/code/", "").replace("/scratch/files/", "")
