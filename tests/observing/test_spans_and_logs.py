import json
import secrets
import subprocess
import sys
from collections import Counter

import pytest
from opentelemetry import trace
from opentelemetry.trace import NonRecordingSpan, SpanContext, TraceFlags

from awp_celery.testing import Failure
from tests.observing.support import arrived
from tests.support.folders import NO_RETRIES, OK, graph_files
from tests.support.processes import until
from tests.support.service import Service
from tests.support.tools import by_agent, calling, with_tools

CALLER = "00f067aa0ba902b7"


def spans_of(fleet, trace_id, count):
    def found():
        spans = [span for span in fleet.collector.spans if span.trace == trace_id]
        return spans if len(spans) >= count else None

    return until(found, f"{count} spans")


def test_one_trace_joins_the_caller_two_workers_and_a_child_run(observed):
    writes = calling(("file.write", {"path": "note", "content": "confidential"}), then=OK)
    # The third call waits and resumes, so the step replays a model call and a tool call.
    observed.model.script = by_agent(
        first=lambda call: Failure(500) if len(observed.model.calls) == 2 else writes(call), inner=OK
    )
    nodes = {"first": {"queue": "far"}, "sub": {"agent": "", "subworkflow": "part", "depends_on": ["first"]}}
    inner = {f"part/{path}": text for path, text in graph_files({"inner": []}).items()}
    trace_id = secrets.token_hex(16)
    caller = SpanContext(int(trace_id, 16), int(CALLER, 16), False, TraceFlags(1))
    with trace.use_span(NonRecordingSpan(caller)):
        handle = observed.submit(
            graph_files(nodes, agents={"first": with_tools("file.*")}, files=inner),
            "A confidential task",
            model="m",
        )
    result = handle.result(60)
    logs = [handle, observed.client.get(result.steps[1].child_runs[0])]
    stays = sum(event.kind == "step.started" for each in logs for event in each.events())
    spans = spans_of(observed, trace_id, 2 + stays + 4 + 1)
    names = {CALLER: "caller"} | {span.id: span.name for span in spans}
    links = Counter((names[span.parent], span.name) for span in spans)

    assert links.pop(("run test-flow", "step sub")) == stays - 3
    assert links == {
        ("caller", "run test-flow"): 1,
        ("run test-flow", "step first"): 2,
        ("step first", "chat m"): 3,
        ("step first", "execute_tool file.write"): 1,
        ("step sub", "run test-flow"): 1,
        ("run test-flow", "step inner"): 1,
        ("step inner", "chat m"): 1,
    }
    chats = [span.has for span in spans if span.name == "chat m"]
    used = sum(chat.get(f"gen_ai.usage.{way}_tokens", 0) for chat in chats for way in ("input", "output"))
    assert used == result.usage.tokens - result.usage.estimated_tokens
    assert [span.has["error.type"] for span in spans if span.failed] == ["server_error"]
    assert len({span.has["awp.worker"] for span in spans if span.name.startswith("step")}) >= 2
    assert b"confidential" not in b"".join(observed.collector.bodies)


def test_a_message_brings_its_trace_and_an_unsampled_caller_gets_no_spans(observed, send):
    name = observed.client.deploy(observed.write(graph_files({"only": []})))
    quiet, by_keyword, by_header = (secrets.token_hex(16) for _ in range(3))
    arrived(observed, send(observed, workflow=name, task="Go", traceparent=f"00-{quiet}-{CALLER}-00")).result(
        60
    )
    send(observed, workflow=name, task="Go", traceparent=f"00-{by_keyword}-{CALLER}-01")
    send(observed, workflow=name, task="Go", headers={"traceparent": f"00-{by_header}-{CALLER}-01"})

    for trace_id in (by_keyword, by_header):
        assert [span.name for span in spans_of(observed, trace_id, 3) if span.parent == CALLER] == [
            "run test-flow"
        ]
    assert quiet not in {span.trace for span in observed.collector.spans}


def test_a_request_brings_its_trace(observed, tmp_path):
    body = {"workflow": observed.client.deploy(observed.write(graph_files({"only": []}))), "task": "Go"}
    by_field, by_header = (secrets.token_hex(16) for _ in range(2))
    with Service(tmp_path / "serve", AWP_REDIS_URL=observed.server.url) as service:
        service.http.post("/v1/runs", json=body | {"traceparent": f"00-{by_field}-{CALLER}-01"})
        service.http.post("/v1/runs", json=body, headers={"traceparent": f"00-{by_header}-{CALLER}-01"})

    for trace_id in (by_field, by_header):
        assert CALLER in {span.parent for span in spans_of(observed, trace_id, 3)}


def test_a_failure_shows_in_a_trace_of_its_own_and_in_the_json_log(observed):
    observed.model.script = "no JSON"
    run_id = observed.run(graph_files({"only": []}, execution=NO_RETRIES)).run_id
    (root,) = until(
        lambda: [
            span for span in observed.collector.spans if span.has["awp.run.id"] == run_id and not span.parent
        ]
    )
    (step,) = [span for span in spans_of(observed, root.trace, 3) if span.parent == root.id]
    lines = [json.loads(line) for line in observed.workers[0].log.splitlines() if line.startswith("{")]
    (warning,) = [line for line in lines if line["level"] == "warning" and line.get("run_id") == run_id]

    assert (root.failed, step.failed, step.has["error.type"]) == (True, True, "invalid_output")
    assert (warning["step_id"], "invalid_output" in warning["message"]) == ("only", True)


@pytest.mark.slow
def test_a_worker_imports_no_telemetry_unless_asked(fleet):
    code = """
import sys, awp_celery
from awp_celery.fleet.runner import Runner
from awp_celery.settings import load_settings
from awp_celery.store.store import Store
awp_celery.app, Runner(load_settings(), Store(load_settings(), print, patient=False))
# redis-py itself imports OpenTelemetry's metrics where they are installed.
ours = ("awp_celery.telemetry", "opentelemetry.sdk.trace", "opentelemetry.exporter", "prometheus")
print([name for name in sys.modules if name.startswith(ours)])
"""
    assert subprocess.check_output([sys.executable, "-c", code], env=fleet.env, text=True) == "[]\n"
