"""Log records as JSON lines."""

import json
import logging
from collections.abc import Callable, Mapping
from datetime import UTC, datetime

# A record from outside a task, as the reaper's are, can bring these in `extra`.
_IDS = ("run_id", "step_id")


class JsonFormatter(logging.Formatter):
    def __init__(self, ids: Callable[[], Mapping[str, object]]) -> None:
        """`ids` tells what the calling thread is working on."""
        super().__init__()
        self._ids = ids

    def format(self, record: logging.LogRecord) -> str:
        line: dict[str, object] = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage(),
            **self._ids(),
        }
        for name in _IDS:
            if hasattr(record, name):
                line[name] = getattr(record, name)
        if record.exc_info:
            line["exception"] = self.formatException(record.exc_info)
        known = {name: value for name, value in line.items() if value is not None}
        return json.dumps(known, default=str)
