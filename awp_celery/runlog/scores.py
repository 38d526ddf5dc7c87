"""The part of the fold that keeps how a run's work was judged: by critics, by gates and by its evaluation."""

from dataclasses import dataclass, field

from awp_celery.runlog.event_data import FinalEval, MetricCritique, StepEval
from awp_celery.runlog.events import Event, Kind
from awp_celery.runlog.gates import MetricGate


@dataclass(slots=True)
class Scores:
    """What is judged again after a `retry` takes the place of its earlier verdict."""

    # By the delegate's step, oldest first.
    critiques: dict[str, MetricCritique] = field(default_factory=dict)
    # By turn, gate and delegate, oldest first.
    rejections: dict[tuple[object, ...], MetricGate] = field(default_factory=dict)
    # The latest evaluation of the final result.
    final: FinalEval | None = None
    # The evaluation's score of each delegate's result, by turn and name.
    of_delegates: dict[tuple[int, str], float] = field(default_factory=dict)

    def note(self, event: Event) -> None:
        if event.kind == Kind.METRIC_CRITIQUE:
            critique = event.read(MetricCritique)
            self.critiques[critique["work"]] = critique
        elif event.kind == Kind.METRIC_GATE:
            gate = event.read(MetricGate)
            if gate["verdict"] == "rejected":
                self.rejections[gate["iteration"], gate["gate"], event.data.get("worker_id")] = gate
        elif event.data["hook"] == "final_answer":
            self.final = event.read(FinalEval)
        else:
            scored = event.read(StepEval)
            if scored["score"] is not None:
                self.of_delegates[scored["iteration"], scored["worker_id"]] = scored["score"]
