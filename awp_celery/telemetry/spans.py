"""OpenTelemetry spans of runs, steps and calls. They hold names, counts and reasons, never what was said.

A run lives in no process, so the ids of its span are derived from its log. Each worker hangs its steps on those
ids, and whoever ends the run sends the span.
"""

import hashlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from importlib.metadata import version
from typing import Any, TypeVar

from opentelemetry import trace
from opentelemetry.context import Context
from opentelemetry.exporter.otlp.proto.http.trace_exporter import OTLPSpanExporter
from opentelemetry.sdk.resources import Resource
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import BatchSpanProcessor
from opentelemetry.sdk.trace.id_generator import RandomIdGenerator
from opentelemetry.sdk.trace.sampling import Decision
from opentelemetry.trace import NonRecordingSpan, Span, SpanContext, SpanKind, StatusCode, TraceFlags, Tracer
from opentelemetry.trace.propagation.tracecontext import TraceContextTextMapPropagator

from awp_celery.engine.caps import MICRO
from awp_celery.llm.routing import Route
from awp_celery.llm.types import ModelError, Reply, Request
from awp_celery.runlog.events import Outcome, StepSpec
from awp_celery.runlog.fold import Facts

T = TypeVar("T")
ToolAnswer = TypeVar("ToolAnswer", bound=Mapping[str, object])

_W3C = TraceContextTextMapPropagator()
_FLUSH_MS = 5000
_TRACE_ID_BYTES = 16
_SPAN_ID_BYTES = 8

# The ids that the next span must have. OpenTelemetry takes ids only from its generator, so they reach it this way.

_dictated: ContextVar[SpanContext | None] = ContextVar("dictated", default=None)


class _Ids(RandomIdGenerator):
    """Gives the dictated ids while there are some, and random ones otherwise."""

    def generate_trace_id(self) -> int:
        ids = _dictated.get()
        return ids.trace_id if ids else super().generate_trace_id()

    def generate_span_id(self) -> int:
        ids = _dictated.get()
        return ids.span_id if ids else super().generate_span_id()


class Spans:
    """Makes and exports a process's spans. It has its own provider, so a program that we are part of keeps its own."""

    def __init__(self, endpoint: str) -> None:
        resource = Resource.create()
        if str(resource.attributes["service.name"]).startswith("unknown_service"):
            resource = resource.merge(Resource({"service.name": "awp-celery"}))
        self._provider = TracerProvider(resource=resource, id_generator=_Ids())
        url = endpoint.rstrip("/").removesuffix("/v1/traces") + "/v1/traces"
        self._provider.add_span_processor(BatchSpanProcessor(OTLPSpanExporter(endpoint=url)))
        self._tracer = self._provider.get_tracer("awp_celery", version("awp-celery"))

    def flush(self) -> None:
        self._provider.force_flush(_FLUSH_MS)

    def close(self) -> None:
        self._provider.shutdown()

    def step(self, facts: Facts, spec: StepSpec) -> "StepSpan":
        """The span of a step that is about to be worked on. It opens in `StepSpan.attempt`."""
        attributes = {
            **_run_attributes(facts),
            "awp.step.id": spec.id,
            "awp.step.role": spec.kind,
            "awp.step.generation": facts.steps[spec.id].generation,
        }
        parent = trace.set_span_in_context(NonRecordingSpan(self._ids_of(facts)), Context())
        return StepSpan(self._tracer, f"step {spec.node or spec.kind}", parent, attributes)

    def run_ended(self, facts: Facts) -> None:
        """Send the span of the run's whole opening, under the ids that its steps have hung their spans on."""
        assert facts.ending is not None
        start_ns = (facts.reopened_ms or facts.created_ms) * 10**6
        end_ns = facts.last.stamp * 1000
        token = _dictated.set(self._ids_of(facts))
        try:
            span = self._tracer.start_span(_run_name(facts), _caller(facts), start_time=start_ns)
        finally:
            _dictated.reset(token)
        span.set_attributes({**_run_attributes(facts), "awp.tokens": facts.used["tokens"]})
        if facts.cost_micro_usd is not None:
            span.set_attribute("awp.cost_usd", facts.cost_micro_usd / MICRO)
        _conclude(span, facts.ending.status, facts.ending.reason)
        span.end(end_ns)

    def _ids_of(self, facts: Facts) -> SpanContext:
        """The ids of the run's span, which every process derives alike. A run joins its caller's trace, if any."""
        caller = _caller(facts)
        seed = f"{facts.run_id}|{facts.created_ms}"
        callers_trace_id = trace.get_current_span(caller).get_span_context().trace_id
        trace_id = callers_trace_id or _derived(seed, _TRACE_ID_BYTES)
        span_id = _derived(f"{seed}|span {facts.opening}", _SPAN_ID_BYTES)
        # The standard samplers go by the caller's flag and the trace id, so all workers decide alike.
        sampling = self._provider.sampler.should_sample(caller, trace_id, _run_name(facts))
        is_sampled = sampling.decision is Decision.RECORD_AND_SAMPLE
        flags = TraceFlags.SAMPLED if is_sampled else TraceFlags.DEFAULT
        return SpanContext(trace_id, span_id, is_remote=True, trace_flags=TraceFlags(flags))


class StepSpan:
    """The span of a step under one lease, with the spans of its calls below it."""

    def __init__(self, tracer: Tracer, name: str, parent: Context, attributes: Mapping[str, Any]) -> None:
        self._tracer = tracer
        self._name = name
        self._parent = parent
        self._attributes = attributes
        self._span: Span = trace.INVALID_SPAN

    @property
    def traceparent(self) -> str | None:
        carrier: dict[str, str] = {}
        _W3C.inject(carrier, trace.set_span_in_context(self._span))
        return carrier.get("traceparent")

    def attempt(self, worker: str, work: Callable[[], T]) -> T:
        """Do the work inside the span. Its status stays `unsettled` if the step is parked, cancelled or taken over."""
        attributes = {**self._attributes, "awp.worker": worker, "awp.status": "unsettled"}
        with self._open(self._name, attributes, parent=self._parent) as self._span:
            return work()

    def conclude(self, outcome: Outcome) -> None:
        _conclude(self._span, outcome.status, outcome.reason)

    def model_call(
        self, target: Route, request: Request, output_tokens: int, send: Callable[[], Reply | ModelError]
    ) -> Reply | ModelError:
        attributes = {
            "gen_ai.operation.name": "chat",
            "gen_ai.provider.name": target.traits.name_in_spans or target.provider,
            "gen_ai.request.model": target.wire_model,
            "gen_ai.request.max_tokens": output_tokens,
            "gen_ai.request.temperature": request.temperature,
            "gen_ai.request.top_p": request.top_p,
        }
        with self._open(f"chat {target.wire_model}", attributes, SpanKind.CLIENT) as span:
            answer = send()
            if answer.usage:
                span.set_attribute("gen_ai.usage.input_tokens", answer.usage.input_tokens)
                span.set_attribute("gen_ai.usage.output_tokens", answer.usage.output_tokens)
            if isinstance(answer, ModelError):
                _fail(span, answer.kind)
            else:
                span.set_attribute("gen_ai.response.finish_reasons", [answer.ending])
            return answer

    def tool_call(self, name: str, call_id: str, run: Callable[[], ToolAnswer]) -> ToolAnswer:
        attributes = {
            "gen_ai.operation.name": "execute_tool",
            "gen_ai.tool.name": name,
            "gen_ai.tool.call.id": call_id,
        }
        with self._open(f"execute_tool {name}", attributes) as span:
            envelope = run()
            if not envelope["ok"]:
                _fail(span, str(envelope["status"]))
            return envelope

    @contextmanager
    def _open(
        self,
        name: str,
        attributes: Mapping[str, Any],
        kind: SpanKind = SpanKind.INTERNAL,
        parent: Context | None = None,
    ) -> Iterator[Span]:
        if parent is None and not trace.get_current_span().get_span_context().is_valid:
            parent = trace.set_span_in_context(self._span)  # We are on a thread that the step started.
        ids = {each: self._attributes[each] for each in ("awp.run.id", "awp.step.id")}
        given = {each: value for each, value in attributes.items() if value is not None}
        # Exceptions are not recorded, because their text may quote a prompt.
        with self._tracer.start_as_current_span(
            name, parent, kind, ids | given, record_exception=False, set_status_on_exception=False
        ) as span:
            yield span


def _derived(seed: str, size: int) -> int:
    return int.from_bytes(hashlib.sha256(seed.encode()).digest()[:size])


def _caller(facts: Facts) -> Context:
    return _W3C.extract({"traceparent": facts.spec.traceparent or ""}, Context())


def _run_name(facts: Facts) -> str:
    return f"run {facts.spec.workflow}"


def _run_attributes(facts: Facts) -> dict[str, str]:
    return {"awp.run.id": facts.run_id, "awp.workflow": facts.spec.workflow}


def _conclude(span: Span, status: str, reason: str | None) -> None:
    span.set_attribute("awp.status", status)
    if reason:
        span.set_attribute("awp.reason", str(reason))
    if status in ("failed", "partial"):
        _fail(span, reason or status)


def _fail(span: Span, kind: str) -> None:
    span.set_attribute("error.type", kind)
    span.set_status(StatusCode.ERROR, kind)
