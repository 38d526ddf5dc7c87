"""Writes audit trails to files, and checks those files later."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from awp_celery.audit import Entry, broken_link, head
from awp_celery.cli.display import say, show
from awp_celery.client import Client
from awp_celery.errors import InvalidInput
from awp_celery.settings import expand_home

# The exit codes of `audit --verify`.
_DIFFERS = 1
_CUT_SHORT = 3


def as_lines(entries: Sequence[Entry]) -> str:
    return "".join(f"{json.dumps(entry)}\n" for entry in entries)


def summary(entries: Sequence[Entry]) -> str:
    return f"Audit trail: {len(entries):,} entries, head {head(entries)}"


def save(entries: Sequence[Entry], path: Path) -> None:
    """Write the trail to a file. A file that is there already is only ever extended."""
    path = expand_home(path)
    content = as_lines(entries).encode()
    try:
        if path.exists() and not content.startswith(path.read_bytes()):
            raise InvalidInput(f"{path} holds a different audit trail. Choose another folder.")
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)
    except OSError as error:
        raise InvalidInput(f"Cannot write {path}: {error.strerror}. Choose another folder.") from None
    say(f"Wrote {path}")


def verify(path: Path, run_id: str) -> int:
    """Check a saved trail against itself and then against the run's log, and give the exit code.

    The first check works after the run has expired too.
    """
    try:
        saved = [_parsed(line) for line in expand_home(path).read_bytes().splitlines() if line.strip()]
    except OSError as error:
        raise InvalidInput(f"Cannot read {path}: {error.strerror}. Give a file that `audit` wrote.") from None
    if fault := broken_link(saved):
        show(f"{path} is not intact. {fault}")
        return _DIFFERS
    show(f"{path} is an unbroken chain. {summary(saved)}")
    with Client() as client:
        derived = client.get(run_id)._trail()
    for number, entry in enumerate(saved, 1):
        if number > len(derived) or entry["hash"] != derived[number - 1]["hash"]:
            show(f"It differs from the log of run {run_id}, from entry {number} on.")
            return _DIFFERS
    if len(saved) < len(derived):
        show(
            f"It has only the first {len(saved):,} of {len(derived):,} entries: it was cut, or the run went on."
        )
        return _CUT_SHORT
    show(f"It matches the log of run {run_id}.")
    return 0


def _parsed(line: bytes) -> Any:
    try:
        return json.loads(line)
    except (ValueError, RecursionError):
        return None
