"""Turns on the telemetry that the settings ask for, and imports no other."""

from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from awp_celery.errors import InvalidInput
from awp_celery.settings import Settings

if TYPE_CHECKING:
    from awp_celery.telemetry.spans import Spans


def check_installed(settings: Settings) -> None:
    needed = ("opentelemetry", "opentelemetry.sdk", "opentelemetry.exporter.otlp.proto.http")
    try:
        if not settings.otlp_endpoint or all(map(find_spec, needed)):
            return
    except ModuleNotFoundError:
        pass
    raise InvalidInput("otlp_endpoint is set, and spans need `pip install 'awp-celery[otel]'`. Install it.")


def spans_for(settings: Settings) -> "Spans | None":
    if not settings.otlp_endpoint:
        return None
    check_installed(settings)
    from awp_celery.telemetry.spans import Spans

    return Spans(str(settings.otlp_endpoint))


def format_logs(settings: Settings) -> None:
    if settings.log_format != "json":
        return
    from celery import current_task, signals

    from awp_celery.telemetry.logs import JsonFormatter

    def ids() -> dict[str, Any]:
        if not current_task:
            return {}
        request = current_task.request
        return {"task_id": request.id, **getattr(request, "awp_ids", {})}

    def reformat(logger: Any, **_: Any) -> None:
        for handler in logger.handlers:
            handler.setFormatter(JsonFormatter(ids))

    signals.after_setup_logger.connect(reformat, weak=False)
    signals.after_setup_task_logger.connect(reformat, weak=False)
