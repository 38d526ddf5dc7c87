import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import pytest
from celery import Celery
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest

from tests.support.fleet import Fleet
from tests.support.folders import OK


class Collector(BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"]))
        assert self.path == "/v1/traces"
        self.server.bodies.append(body)
        for batch in ExportTraceServiceRequest.FromString(body).resource_spans:
            self.server.spans += [_plain(span) for scope in batch.scope_spans for span in scope.spans]
        self.send_response(200)
        self.end_headers()

    def log_message(self, *_):
        pass


def _plain(span):
    return SimpleNamespace(
        name=span.name,
        trace=span.trace_id.hex(),
        id=span.span_id.hex(),
        parent=span.parent_span_id.hex(),
        failed=span.status.code == 2,
        has={each.key: getattr(each.value, each.value.WhichOneof("value")) for each in span.attributes},
    )


@pytest.fixture(scope="session")
def _observed(tmp_path_factory):
    with ThreadingHTTPServer(("127.0.0.1", 0), Collector) as collector:
        collector.bodies, collector.spans = [], []
        threading.Thread(target=collector.serve_forever, daemon=True).start()
        with Fleet(
            tmp_path_factory.mktemp("observed"),
            AWP_OTLP_ENDPOINT=f"http://127.0.0.1:{collector.server_port}",
            AWP_LOG_FORMAT="json",
            AWP_MODEL_RETRY_SECONDS="0.02",
            OTEL_BSP_SCHEDULE_DELAY="50",
        ) as fleet:
            fleet.collector = collector
            fleet.add_worker()
            fleet.add_worker("--pool", "prefork", "--concurrency", "2", "-Q", "far")
            for worker in fleet.workers:
                worker.ready()
            yield fleet
        collector.shutdown()


@pytest.fixture
def observed(_observed):
    """A fleet with spans and JSON logs. Its second worker is prefork, and takes from the queue `far`."""
    _observed.model.script = OK
    _observed.model.calls.clear()
    return _observed


@pytest.fixture
def send():
    """Sends awp.submit as a service does that has only Celery."""

    def send_to(fleet, *args, task_id=None, headers=None, **kwargs):
        with Celery(broker=fleet.server.url, set_as_current=False) as app:
            return app.send_task("awp.submit", args, kwargs, queue="awp", task_id=task_id, headers=headers).id

    return send_to
