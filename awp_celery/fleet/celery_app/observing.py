"""Turns on the telemetry that the settings ask for, and imports no other."""

import logging
from collections.abc import Mapping
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from awp_celery.errors import InvalidInput, how_to_install
from awp_celery.printable import plain
from awp_celery.settings import Settings

if TYPE_CHECKING:
    from awp_celery.telemetry.spans import Spans


def check_installed(settings: Settings) -> None:
    """Raise if the settings ask for spans and OpenTelemetry is not installed."""
    if settings.otlp_endpoint and not _has_opentelemetry():
        raise InvalidInput(
            "otlp_endpoint is set, and spans need OpenTelemetry.", remedy=how_to_install("otel")
        )


def _has_opentelemetry() -> bool:
    needed = ("opentelemetry", "opentelemetry.sdk", "opentelemetry.exporter.otlp.proto.http")
    try:
        return all(map(find_spec, needed))
    except ModuleNotFoundError:
        return False


def spans_for(settings: Settings) -> "Spans | None":
    if not settings.otlp_endpoint:
        return None
    check_installed(settings)
    from awp_celery.telemetry.spans import Spans

    return Spans(str(settings.otlp_endpoint))


def _keep_as_text(record: logging.LogRecord) -> bool:
    """A log filter that makes our records plain, and drops none.

    They may quote a model, whose text must not drive a terminal or pass for another record.
    """
    if record.name.startswith("awp_celery") and "is_plain" not in vars(record):
        record.msg = plain(record.getMessage()).replace("\n", "\n  ")
        record.args = ()
        if record.exc_info:
            record.exc_text = plain(logging.Formatter().formatException(record.exc_info))
        record.is_plain = True  # It may go through several handlers.
    return True


def format_logs(settings: Settings) -> None:
    """Once Celery has set up its loggers, have them write JSON lines or safe text, as the settings say."""
    from celery import current_task, signals

    def ids() -> Mapping[str, str | None]:
        if not current_task:
            return {}
        request = current_task.request
        return {"task_id": request.id, **getattr(request, "awp_ids", {})}

    def reformat(logger: Any, **_: Any) -> None:
        for handler in logger.handlers:
            if settings.log_format == "json":
                from awp_celery.telemetry.logs import JsonFormatter

                handler.setFormatter(JsonFormatter(ids))
            else:
                handler.addFilter(_keep_as_text)

    signals.after_setup_logger.connect(reformat, weak=False)
    signals.after_setup_task_logger.connect(reformat, weak=False)
